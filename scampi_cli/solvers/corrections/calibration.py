"""Calibrates the detector from the sums of pairs, which do not depend on the scene.

    imbalance(v + Σ θ·columns(v) − hum) = a constant + loss at the patterns' edges + noise

Every choice of faults competes with every other and with none, and each must pay for itself.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.showing import Showing
from ..robust import NORMAL_DEVIATIONS, robust_deviation, running_median, student_cost
from .coupling import COUPLING
from .fault import USUAL_COST
from .hum import Tones
from .lag import LAG
from .regression import Regression
from .saturation import SATURATION
from .term import Record, Term

TERMS = (COUPLING, LAG, SATURATION)
"""In the order of undoing: the light meets them the other way round."""
_COST_OF_EDGES = 30.0  # in χ²
_COST_OF_LAMP, _LAMP_DEGREE = 20.0, 3  # the latter of a polynomial in time
_MOST_ROUNDS, _SETTLED = 12, 0.02  # the latter in standard deviations of the noise
_SUBSTITUTIONS, _HUM_ROUNDS = 6, 2
_JUMP, _WINDOW = 6.0, 9  # in standard deviations; and sums in a running median
_MISFIT = 0.3  # of a fitted fault: what its linear model may miss before it has settled
_LEADING, _NEIGHBOURS = 3, 2  # sums: those near the all-ones pair, and those that a jump spoils
_ROUNDING = 1e-7  # of the largest value
_NOISE_SAMPLES = 1 << 16


@dataclass(frozen=True, eq=False)
class Calibration:
    """A detector's faults, and its (K, length) values without them."""

    showing: Showing
    values: Array
    residual: Array
    """The imbalance that remains, beyond what the patterns' edges explain."""
    cost: float = 0.0
    amounts: dict[Term, Array] = field(default_factory=dict)
    sizes: dict[str, float] = field(default_factory=dict)
    follows_patterns: bool = False
    frequencies: Sequence[float] = ()

    def noise_gains(self) -> tuple[float, float]:
        """A signed reading's variance: over that before calibrating, and over the residual's."""
        showing = self.showing
        noise = _white_noise(showing)
        linear = {term: one for term, one in self.amounts.items() if not term.is_implicit}
        passed = _undone(showing, noise, linear, starts_dark=False)
        signed = float(np.var(showing.signed(passed)))
        steps = np.diff(showing.imbalance(passed), 2)
        return signed / float(np.var(showing.signed(noise))), 6 * signed / float(np.var(steps))


def _white_noise(showing: Showing) -> Array:
    shape = -(-_NOISE_SAMPLES // showing.length), showing.length
    return np.random.RandomState(0).standard_normal(shape)


def _record(showing: Showing, values: Array, starts_dark: bool) -> Record:
    runs = values.reshape(len(values) * showing.runs, -1)
    dark = np.repeat(showing.dark_level(values), showing.runs, axis=0)
    # Otherwise a frame follows the one before, and the first follows patterns like its own.
    usual = np.median(runs[:, : 4 * _WINDOW], axis=1, keepdims=True)
    follows = np.r_[dark[:1], runs[:-1, -1:]] if len(values) > 1 and showing.runs == 1 else usual
    return Record(runs, dark, dark if starts_dark else follows)


def _undone(showing: Showing, read: Array, amounts: dict[Term, Array], starts_dark: bool) -> Array:
    """The dark level and the unstored values depend on the result, so a few rounds settle them."""
    values, read = read, read.copy()
    for _ in range(_SUBSTITUTIONS if amounts else 0):
        last = _record(showing, values, starts_dark)
        values = read
        for term, theta in amounts.items():
            record = replace(_record(showing, values, starts_dark), dark=last.dark)
            record = replace(record, before=last.dark) if starts_dark else record
            columns = term.columns(last if term.is_implicit else record)
            values = values + np.tensordot(theta, columns, 1).reshape(values.shape)
        read[:, showing.unstored] += showing.ideal_unstored(values) - values[:, showing.unstored]
    return values


def _level(rows: Array) -> Array:
    return np.array([running_median(plane, _WINDOW) for plane in rows])


def _bridged(rows: Array, dropped: Array) -> Array:
    """With straight lines across the dropped ones."""
    rows = rows.copy()
    for plane in np.flatnonzero(dropped.any(axis=1) & ~dropped.all(axis=1)):
        gaps, kept = np.flatnonzero(dropped[plane]), np.flatnonzero(~dropped[plane])
        for one in np.atleast_2d(rows[..., plane, :]):
            one[gaps] = np.interp(gaps, kept, one[kept])
    return rows


def jumps(residual: Array, slack: Array | float = 0.0) -> Array:
    """Which of the (K, rows) sums lie far off their running median, beyond `slack`."""
    rest = residual - _level(residual)
    noise = robust_deviation(rest) or float(rest.std())
    return np.abs(rest) > _JUMP * noise + slack + _ROUNDING


def _widened(flags: Array) -> Array:
    shifts = range(2 * _NEIGHBOURS + 1)
    padded = np.pad(flags, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)))
    return np.any([padded[:, at : at + flags.shape[1]] for at in shifts], axis=0)


class _Fit:
    """Gauss and Newton's iteration, which chooses the faults anew at each round."""

    def __init__(
        self, showing: Showing, roots: Array, costs: Mapping[str, float], starts_dark: bool
    ) -> None:
        self._showing, self._roots, self._starts_dark = showing, roots, starts_dark
        self._terms = [term for term in TERMS if term.name in costs]
        self._costs = [costs[term.name] for term in self._terms]
        down, across = showing.operator.roughness()[:, showing.distinct]
        # Fine patterns diffract light past the detector, so real sums fall with their edges.
        self._edges = np.array(
            [down + across, down**0.5 + across**0.5, (down + across) ** 2, down - across]
        )

        if showing.operator.expected_sums is not None:  # patterns on small cells have few edges
            self._edges = self._edges[:0]

    def _columns(self, read: Array, values: Array) -> list[Array]:
        """For each term, then for a fading lamp and for the edges: (columns, K, rows)."""
        showing, columns = self._showing, []
        rest = showing.imbalance(values)
        rest -= _level(rest)
        steady = showing.values(
            showing.signed(values), showing.sums(values) - rest[:, showing.of_reading]
        )
        for term in self._terms:
            record = _record(showing, steady if term.follows_noise else read, self._starts_dark)
            changes = (column.reshape(read.shape) for column in term.columns(record))
            columns.append(np.array(list(map(showing.imbalance, changes))))
        light = np.median(showing.sums(values), axis=1, keepdims=True)
        time = np.linspace(0, 1, rest.shape[1]) ** np.arange(1, _LAMP_DEGREE + 1)[:, None]
        return [*columns, time[:, None] * light, self._edges[:, None] * light]

    def _sizes(self, amounts: dict[Term, Array], read: Array, values: Array) -> dict[Term, float]:
        dark = _record(self._showing, values, True).dark
        return {
            term: term.size(
                theta,
                replace(
                    _record(self._showing, values if term.is_implicit else read, True), dark=dark
                ),
            )
            for term, theta in amounts.items()
        }

    def _choose(
        self, regression: Regression, groups: list[range], read: Array, values: Array
    ) -> tuple[float, Array]:
        fits = []
        *faults, lamp, edges = groups
        # Ordered patterns get finer with time, so the two mimic each other, and only one is fitted.
        backgrounds = (range(0), 0.0), (lamp, _COST_OF_LAMP), (edges, _COST_OF_EDGES)
        for has in itertools.product((False, True), repeat=len(faults)):
            for background, price in backgrounds:
                cost, fitted = regression.fit(
                    [*itertools.chain(*itertools.compress(faults, has)), *background]
                )
                fits.append((cost + price + sum(itertools.compress(self._costs, has)), fitted))
        fits.sort(key=lambda fit: fit[0])
        return next(
            (cost, fitted)
            for cost, fitted in fits
            if all(
                term.least < size < term.most
                for term, size in self._sizes(self._amounts(fitted, groups), read, values).items()
            )
        )

    def _amounts(self, fitted: Array, groups: list[range]) -> dict[Term, Array]:
        pairs = zip(self._terms, groups, strict=False)
        return {term: -fitted[group] for term, group in pairs if fitted[group].any()}

    def __call__(self, read: Array, hum: Array | float = 0.0) -> Calibration:
        showing, roots, values = self._showing, self._roots, read - hum
        dropped = jumps(roots * showing.imbalance(values))
        dropped[:, :_LEADING] = False
        faults = None
        for _ in range(_MOST_ROUNDS):
            parts = self._columns(read, values)
            cuts = np.cumsum([0, *map(len, parts)]).tolist()
            columns, groups = (
                np.concatenate(parts),
                list(itertools.starmap(range, itertools.pairwise(cuts))),
            )
            explained = 0.0 if faults is None else np.tensordot(faults, columns[: cuts[-3]], 1)
            target, spoilt = showing.imbalance(values) + explained, _widened(dropped)
            spoilt[:, :_LEADING] = dropped[:, :_LEADING]
            regression = Regression(
                roots * _bridged(target, spoilt), roots * _bridged(columns, spoilt), _ROUNDING**2
            )
            cost, fitted = self._choose(regression, groups, read, values)
            faults, amounts, last = fitted[: cuts[-3]], self._amounts(fitted, groups), values
            values = _undone(showing, read, amounts, self._starts_dark) - hum
            fault = np.tensordot(faults, columns[: cuts[-3]], 1)
            edges = np.tensordot(fitted[cuts[-2] :], columns[cuts[-2] :], 1)
            residual, before = showing.imbalance(values) - edges, dropped
            dropped = jumps(roots * residual, _MISFIT * np.abs(roots * (fault - _level(fault))))
            noise = robust_deviation(np.diff(residual)) + _ROUNDING
            if np.abs(values - last).max() < _SETTLED * noise and (dropped <= before).all():
                break
        sizes = {term.name: size for term, size in self._sizes(amounts, read, values).items()}
        # Undoing a lag raises the noise, so only the gain over no fault compares between fits.
        background = cuts[-3] + np.flatnonzero(fitted[cuts[-3] :])
        cost += USUAL_COST * dropped[:, :_LEADING].sum() - regression.fit(background.tolist())[0]
        return Calibration(showing, values, residual, cost, amounts, sizes, bool(edges.any()))


def _cost_in_differences(showing: Showing, values: Array, hum: Array) -> float:
    """In χ². A real tone shows in the differences too, and a pattern's own effect does not."""
    signed = showing.signed(values)
    scales = np.array([running_median(np.abs(one), 4 * _WINDOW) for one in signed]) + _ROUNDING
    scales *= NORMAL_DEVIATIONS
    return student_cost(signed - showing.signed(hum), scales) - student_cost(signed, scales)


def _without_hum(found: Calibration, fit: _Fit, read: Array, roots: Array) -> Calibration:
    showing = found.showing
    members = showing.members[showing.distinct]
    tones = Tones(members, showing.length, showing.period, roots * 2 / members.shape[1])
    if showing.operator.expected_sums is not None:
        tones = replace(tones, of_noise=tones.spectrum(showing.imbalance(_white_noise(showing))))

    def residual(calibration: Calibration) -> Array:
        rows = roots * calibration.residual
        return _bridged(rows, jumps(rows))

    values = found.values
    if not (
        frequencies := tones.find(
            residual(found), lambda hum: _cost_in_differences(showing, values, hum)
        )
    ):
        return found
    hum = np.zeros_like(read)
    for _ in range(_HUM_ROUNDS + (showing.operator.expected_sums is not None)):
        hum = tones.follow(residual(found) + tones.seen(hum), frequencies)[1]
        found = fit(read, hum)
    return replace(found, frequencies=frequencies)


def _misfit_at_start(found: Calibration, roots: Array) -> float:
    """In χ². Only the first sums show what the detector saw before the scan."""
    rest = (residual := roots * found.residual) - _level(residual)
    misfit = np.sum(rest[:, :_LEADING] ** 2) / (robust_deviation(rest) + _ROUNDING) ** 2
    return float(misfit) + _COST_OF_EDGES * found.follows_patterns


def calibrate(
    showings: Sequence[Showing],
    y: Array,
    sums: Array,
    weights: Array | None,
    costs: Mapping[str, float],
) -> Calibration:
    """Of (K, M) readings from one detector, in units that make the largest about 1.

    `showings` are the orders in which the values may have come, the likeliest first.
    """
    roots = np.ones(y.shape[1]) if weights is None else np.sqrt(weights.mean(axis=0))
    roots, tried = roots[showings[0].distinct], []
    for showing in showings:
        read = showing.values(y, sums)
        starts = []
        for starts_dark in (True, False):
            fit = _Fit(showing, roots, costs, starts_dark)
            starts.append((found := fit(read), fit, read))
            if not found.amounts and not jumps(roots * found.residual)[:, 0].any():
                break
        dark, lit = (_misfit_at_start(starts[at][0], roots) for at in (0, -1))
        tried.append(starts[-1] if lit < dark - USUAL_COST / 2 else starts[0])
    # Among equals, the first.
    least = min(found.cost for found, *_ in tried) + USUAL_COST / 2
    found, fit, read = next(one for one in tried if one[0].cost < least)
    return _without_hum(found, fit, read, roots) if "hum" in costs else found
