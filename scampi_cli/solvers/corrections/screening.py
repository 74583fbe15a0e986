"""The one loop for the faults that the readings themselves must show, on any operator.

    y = A x + offset + drift(i) + hum(i) + errors of a few readings + noise

1. Each fault looks for itself in a residual, weighed by each row's expected power.
2. At first that is the linear estimate's residual, which is cheap. Then it is what remains after a
   joint fit of a picture and of the faults so far, which also gives their sizes.
3. A scene can mimic a fault, so each must last be proven in the picture (`proof.py`).
4. Where rows overlap, the judge also sets the whole correction against doing nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.gaussian_prior import with_gaussian_prior
from ..fidelity.linear import linear_residual, linear_response, plain_picture
from ..fidelity.operator import FastOperator
from ..fidelity.plane import Plane
from ..monitor import Monitor
from ..robust import digitiser_step
from .artefacts import Pictures
from .dark_runs import dark_run, with_whole_runs
from .fault import Faults
from .held_out import predicts_better
from .joint_fit import JointFit
from .outliers import ROUNDED, OutlierFit, jumps_in_order
from .proof import RECURRING, OutlierProof, proves_spread
from .residual import LEAST_ROWS, Residual
from .spread_faults import FINDERS, Spread

_ROUNDS = 5
_FIRST_STEPS, _NEXT_STEPS, _LAST_STEPS = 60, 30, 90  # of the joint fit
_CHEAP = 128 * 128  # a `step_cost`: above it, a fault must show before there is a joint fit
_DEAR = 1000 * 1000  # above this one, even the rounds in the linear residual take seconds
_FIRST_JUDGED = 3  # the largest outliers that may show it
_SUSPECT, _PAST_CHANCE = 4.5, 0.4  # in standard deviations
_MOST_SUSPECTS = 0.7  # of the readings: the rest must be enough to show that they are wrong
_LIKE_A_SPIKE = 0.4  # of the median of those that were found
_MOST_HIDING = 48  # readings: each costs a transform
_FAINT = 0.15  # of the linear residual's energy
_SUSPECTED = 0.4  # of a fault's cost: the χ² at which it is looked into
_PRIOR = 0.25  # of the linear residual's precision: the joint fit may go twice its standard error
_UNPREDICTED = 0.4  # of a reading's variance: about what filling it in leaves
_BANDS, _COLOURED, _SURELY_COLOURED = 8, 0.1, 25.0  # of a spectrum; nats for each wave, and in all


def screen(
    operator: FastOperator, y: Array, spoilt: Array, costs: Mapping[str, float], monitor: Monitor
) -> Faults:
    """The faults of one exposure. `spoilt` marks known outliers, and `costs` names the faults."""
    unit, sound = float(np.abs(y).max()) or 1.0, Faults(np.zeros(y.size, bool))
    if not (costs or spoilt.any()) or np.count_nonzero(operator.testable) < LEAST_ROWS:
        return sound
    loop = _Loop(operator, y / unit, spoilt, costs, monitor)
    if not loop.plane.scale:
        return sound
    if operator.step_cost > _DEAR:  # the worst fault shows in one round, if there is any
        loop.look_in_linear_residual(rounds=1)
        if not (loop.plane.scale and loop.shows_any()):
            return sound
        loop = _Loop(operator, y / unit, spoilt, costs, monitor)
    loop.look_in_linear_residual()
    if not loop.plane.scale or (operator.step_cost > _CHEAP and not loop.shows_any()):
        return sound
    if loop.plane.rows_predict_each_other and not loop.suspects_any:
        return sound
    loop.look_in_joint_residual()
    loop.keep_proven()
    loop.look_among_strongest()
    if loop.plane.rows_predict_each_other:
        loop.keep_if_better_predicted(spoilt)
    return loop.faults().times(unit)


class _Loop:
    def __init__(
        self,
        operator: FastOperator,
        y: Array,
        spoilt: Array,
        costs: Mapping[str, float],
        monitor: Monitor,
    ) -> None:
        self._operator, self._y, self._costs, self._monitor = operator, y, costs, monitor
        self._convert, self._step = operator.convert, digitiser_step(y)
        self._sure, self._outliers, self._runs = spoilt, spoilt, np.zeros(y.size, bool)
        self._errors, self._spread = np.zeros(y.size), dict[str, Spread]()
        if spoilt.any():
            alike = OutlierFit(self._convert, operator.testable.astype(float))
            self._errors = alike.errors(operator.centred(self._corrected()), spoilt)
        self._refit_linearly()

    def _corrected(self) -> Array:
        spread = sum(one.readings for one in self._spread.values())
        return self._convert(self._y - self._errors - spread)

    def _missing(self) -> Array:
        """The outliers' rows. Where rows mix the readings, each outlier is a column instead."""
        if self._convert.keeps_rows and self._outliers.any():
            return self._convert(self._outliers.astype(float)) != 0
        return np.zeros(self._operator.rows, bool)

    def _refit_linearly(self) -> None:
        operator = self._operator
        plane = Plane.normalised(operator, self._corrected())
        plane = self.plane = with_gaussian_prior(plane, self._monitor)
        rounding = self._step**2 / 6 / operator.typical_precision / (operator.weights + 1e-30)
        rows = plane.scale * linear_residual(plane)
        self._residual = self._linear = Residual(
            operator, self._y - self._errors, rows, self._missing(), rounding
        )

    def _refit_jointly(self, steps: int, holds_spread: bool = False) -> None:
        free = {} if holds_spread else self._spread
        spread, missing = list(free.values()), self._missing()
        lone = [] if self._convert.keeps_rows else np.flatnonzero(self._outliers).tolist()
        blocks = [*(one.columns for one in spread), *(np.eye(1, self._y.size, at) for at in lone)]
        basis = np.concatenate([np.zeros((0, self._y.size)), *blocks])
        columns = self._convert(basis) if blocks else np.zeros((0, missing.size))
        has_prior = np.array([one.has_prior for one in spread for _ in one.columns])
        bounded = columns[: has_prior.size] * has_prior[:, None]
        prior = np.pad(_PRIOR * (bounded * self._linear.precisions) @ bounded.T, (0, len(lone)))
        amounts, rows = self._joint(self._corrected(), missing, columns, prior, steps)
        for name, one in free.items():
            own, amounts = np.split(amounts, [len(one.columns)])
            self._spread[name] = replace(one, readings=one.readings + own @ one.columns)
        self._errors[lone] += amounts
        if missing.any():
            fit = OutlierFit(self._convert, missing.astype(float))
            self._errors += fit.errors(rows, self._outliers)
        self._residual = Residual(self._operator, self._y - self._errors, rows * ~missing, missing)

    def _finds(self, name: str) -> bool:
        """Whether the residual holds more of this fault. If so, it is taken out."""
        if name == "outliers":
            return self._finds_outliers()
        known = self._spread.get(name)
        # A drift has a level too, which nothing fixes.
        is_free = name == "offset" and known is None and "drift" in self._spread
        needed = 0.0 if is_free else _SUSPECTED * max(self._costs[name], 1.0 * bool(known))
        more = FINDERS[name](self._residual, needed, known)
        if more is None or self._is_too_faint(more.readings):
            return False
        self._spread[name] = known.plus(more) if known else more
        return True

    def _is_too_faint(self, readings: Array) -> bool:
        """Where the judge will want a clear gain, a faint first fault is not worth its fits."""
        if self.suspects_any or not self.plane.rows_predict_each_other:
            return False
        return self._linear.chi_square(readings) < _FAINT * self._operator.measured

    def _finds_outliers(self) -> bool:
        residual = self._residual
        fit = OutlierFit(self._convert, residual.precisions)
        by_chance = math.sqrt(2 * math.log(self._y.size))  # the largest of so many Gaussians
        found, errors = fit.find(residual.rows, max(_SUSPECT, by_chance + _PAST_CHANCE))
        # Rows that predict each other have shown any run by now. A coarse digitiser makes runs too.
        if residual is self._linear and not (self.plane.rows_predict_each_other or self._step):
            run = dark_run(residual, self._y, ~self._runs)
            self._runs, known = self._runs | run, found | self._outliers
            if (more := (with_whole_runs(known, self._y) | run) & ~known).any():
                errors = fit.errors(residual.rows, found := found | more)
        return self._suspect(found, errors)

    def _suspect(self, found: Array, errors: Array) -> bool:
        found = found & ~self._outliers
        if np.mean(found | self._outliers) > _MOST_SUSPECTS or self._is_too_faint(errors * found):
            return False
        self._outliers, self._errors = self._outliers | found, self._errors + errors * found
        return bool(found.any())

    @property
    def _names(self) -> list[str]:
        return [name for name in ("outliers", *FINDERS) if name in self._costs]

    def _try_jumps(self) -> None:
        """Scenes have sharp features too, and smoothing those leaves a larger residual."""
        before = self._outliers, self._errors, self.plane, self._linear
        if self._suspect(*jumps_in_order(self._y)):
            self._refit_linearly()
            if np.sum(self._linear.rows**2) > np.sum(before[-1].rows ** 2):
                self._outliers, self._errors, self.plane, self._linear = before
                self._residual = self._linear

    def look_in_linear_residual(self, rounds: int = _ROUNDS) -> None:
        """One fault at a time, since a large one hides the others."""
        if "outliers" in self._costs:
            self._try_jumps()
        for left in reversed(range(rounds)):
            before = self._linear
            for name in self._names:
                # Tones can mimic any fault that repeats, so they wait for the others.
                if (name != "hum" or self._linear is before or not left) and self._finds(name):
                    self._refit_linearly()
            if self._linear is before:
                break

    @property
    def suspects_any(self) -> bool:
        """Whether anything has been found so far."""
        return bool(self._spread or self._outliers.any())

    def shows_any(self) -> bool:
        """Whether the plain picture proves a fault. Most large scans are sound, and stop here."""
        if self._sure.any() or not self.suspects_any:
            return bool(self._sure.any())
        plain = plain_picture(self.plane)
        return any(self._is_proven(name, plain) for name in self._spread) or bool(
            self._proven_outliers(plain, _FIRST_JUDGED).any()
        )

    def look_in_joint_residual(self) -> None:
        """All the faults at once."""
        self._joint = JointFit(self.plane, self._monitor)
        self._refit_jointly(_FIRST_STEPS)
        for _ in range(_ROUNDS):
            if not sum(map(self._finds, self._names)):
                break
            self._refit_jointly(_NEXT_STEPS)

    def keep_proven(self) -> None:
        """What is dropped goes back into the picture, and the rest is fitted again.

        A suspect that goes back is still far from the other readings. So the spread faults are then
        held, or they would bend toward it.
        """
        holds_spread = False
        while self.suspects_any:
            self._refit_jointly(_LAST_STEPS, holds_spread)
            joint_residual, picture = self._residual, self._joint.picture
            self._refit_linearly()
            self._residual, suspects = joint_residual, self._outliers
            if failed := self._unproven(picture):
                self._spread = {
                    name: one for name, one in self._spread.items() if name not in failed
                }
                continue
            self._sure = self._outliers = self._sure | self._proven_outliers(picture)
            self._errors *= self._outliers
            if (suspects == self._outliers).all():
                break
            holds_spread = True

    def keep_if_better_predicted(self, spoilt: Array) -> None:
        """Doing nothing is the milder candidate. What was known to be `spoilt` stays out."""
        if not (self._spread or (self._outliers & ~spoilt).any()):
            return
        as_read = self._convert(self._y - self._errors * spoilt)
        rivals = self._corrected(), as_read
        if not predicts_better(self._operator, *rivals, self._missing(), self._monitor):
            self._spread, self._outliers, self._errors = {}, spoilt, self._errors * spoilt

    def _hiding_places(self) -> tuple[Array, float]:
        """Once spikes recur: the readings too strong to show one, and the square of a spike."""
        spikes = self._errors[self._outliers & ~self._runs]
        if self._operator.fills_gaps or spikes.size < RECURRING:
            return np.zeros(self._y.size, bool), 0.0
        square, information = float(np.median(spikes**2)), self._linear.information
        return (information > 0) & (square * information < _SUSPECT**2), square

    def look_among_strongest(self) -> None:
        """Only the picture can show a spike there, so its size is read from the picture too."""
        hiding, square = self._hiding_places()
        places = np.flatnonzero(hiding & ~self._outliers)[:_MOST_HIDING]
        if not (places.size and "outliers" in self._costs):
            return
        pictures = Pictures(self._joint.picture, plain_picture(self.plane), self._operator.measured)
        errors = np.zeros(hiding.size)
        for at in places:
            amount = pictures.amount_of(pattern := self._artefact(np.eye(1, hiding.size, at)[0]))
            errors[at] = amount * pictures.is_minor(amount * pattern)
        errors *= errors**2 > _LIKE_A_SPIKE**2 * square
        if errors.any():
            self._suspect(self._proof(pictures, errors, RECURRING).proven(), errors)

    def _artefact(self, readings: Array) -> Array:
        return linear_response(self.plane, self._convert(readings))

    def _pictures(self, fitted: Array, artefact: Array) -> Pictures:
        plain = plain_picture(self.plane) + artefact
        return Pictures(fitted + artefact, plain, self._operator.measured)

    def _unproven(self, fitted: Array) -> list[str]:
        """Of the faults that are spread. Two of them may also add up to one star of the scene."""
        if len(self._spread.keys() - {"offset"}) > 1:
            together = self._artefact(np.sum([o.readings for o in self._spread.values()], axis=0))
            if self._pictures(fitted, together).could_be_target(together):
                return [name for name in self._spread if self._costs[name]]
        free = {"offset"} if "drift" in self._spread else set()  # a drift has a level too
        return [
            name for name in self._spread if not (name in free or self._is_proven(name, fitted))
        ]

    def _is_proven(self, name: str, fitted: Array) -> bool:
        if not self._costs[name]:
            return True
        artefact = self._artefact((fault := self._spread[name]).readings)
        pictures = self._pictures(fitted, artefact)
        # A detector that has a level is likely to drift as well.
        follows = name == "drift" and "offset" in self._spread and self._is_proven("offset", fitted)
        cost = self._costs[name]
        return proves_spread(pictures, artefact, fault, self._linear, cost, is_rare=not follows)

    def _proven_outliers(self, fitted: Array, most: int | None = None) -> Array:
        errors = self._errors * (~self._sure & (np.abs(self._errors) > ROUNDED * self._step))
        errors = np.where(self._runs & ~self._sure, self._errors, errors)
        if not errors.any():
            return errors != 0
        proof = self._proof(self._pictures(fitted, self._artefact(errors)), errors)
        return proof.proven(self.plane.rows_predict_each_other, most)

    def _proof(self, pictures: Pictures, errors: Array, known: int = 0) -> OutlierProof:
        cost = self._costs["outliers"]
        return OutlierProof(pictures, self._artefact, errors, self._linear, cost, self._runs, known)

    def faults(self) -> Faults:
        """Those that were kept."""
        parts = {name: one.readings for name, one in self._spread.items()}
        parts |= {"outliers": self._errors} if self._outliers.any() else {}
        tones = self._spread["hum"].frequencies if "hum" in parts else ()
        return Faults(self._outliers, parts, tones, self._uncertainty(), self._is_coloured())

    def _uncertainty(self) -> float:
        """The length of the error that the faults' estimates leave in rows that stay in the fit."""
        operator, variances = self._operator, self._linear.variances
        if operator.fills_gaps:  # held-out rows are then like all the others, and show that error
            return 0.0
        energy = _UNPREDICTED * float(variances @ self._missing())
        # A spike may still hide. The root of their expected count gives a rare one the weight
        # that it has at the range's high end.
        hiding, square = self._hiding_places()
        energy += square * min(math.sqrt(hiding.sum() * self._outliers.mean()), 1)
        if self._spread:
            basis = np.concatenate([one.columns for one in self._spread.values()])
            columns = np.linalg.qr(self._convert(basis).T)[0]
            energy += float(np.trace(np.linalg.pinv(columns.T @ (columns / variances[:, None]))))
        return math.sqrt(energy)

    def _is_coloured(self) -> bool:
        """Random patterns leave a white residual, so any other is a fault that nothing models."""
        if not (
            self._operator.offers_vamp and self._operator.fills_gaps and self._convert.keeps_rows
        ):
            return False
        powers = np.abs(np.fft.rfft(self._residual.scores)[1:]) ** 2
        bands = np.array([one.mean() for one in np.array_split(powers, _BANDS)]) + 1e-300
        unevenness = math.log(bands.mean()) - float(np.mean(np.log(bands)))
        return unevenness > _COLOURED and unevenness * powers.size > _SURELY_COLOURED
