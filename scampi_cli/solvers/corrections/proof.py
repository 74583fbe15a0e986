"""Which of the suspected faults the picture proves. In doubt, the readings stay as they are."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...sensing.operators.base import Array
from .artefacts import UNLIT, Pictures
from .dark_runs import SHORTEST_RUN, stretches
from .fault import USUAL_COST
from .residual import Residual
from .spread_faults import Spread

# At the usual cost. Scenes are less even than a Laplace law, so this is far more than chance needs.
_AGAINST = 3  # the factor by which each like reading of the scene raises the evidence needed
_MOST_ALIKE = 64  # of those readings count, so that the power cannot overflow
_NATS, _NATS_EACH = 40.0, 2.5  # for a fault, and for each of its columns
_ALONE = 3  # times that, where the readings themselves show nothing
_SHOWS, _GLARES = 10.0, 400.0  # χ² in the readings
_PROMINENT, _PROMINENT_ALONE = 100.0, 3000.0  # χ² of an offset's point of light
_FAINT = 0.02  # of the picture's mean: a fainter outlier matters only if it glares
_BATCH, _WORK = 64, 1 << 24  # events; and the most that are judged, times a step's cost
_ROUNDS = 4  # over a batch, at most: each costs a transform for every suspect that is left
_MOSTLY_PROVEN = 0.75  # of those: the rest then need only stand out
_LEVEL = 0.25  # of a run's squared errors: the variance of readings that are stuck
_STANDS_OUT = 30.0  # χ²
RECURRING = 3  # outliers: after so many, another is likelier than a target that looks like one


def _is_evident(pictures: Pictures, artefact: Array, chi_square: float, needed: float) -> bool:
    """The readings may give up to half of the evidence. Without them, the picture needs more."""
    nats = pictures.evidence(artefact)
    if nats + min(chi_square / 4, needed / 2) <= needed:
        return False
    return chi_square > _SHOWS or nats > _ALONE * needed or pictures.darkening(artefact) > UNLIT


def proves_spread(
    pictures: Pictures,
    artefact: Array,
    fault: Spread,
    linear: Residual,
    cost: float,
    is_rare: bool = True,
) -> bool:
    """Whether the picture proves an offset, a drift or a hum. A rare fault may be a target."""
    chi_square, strictness = linear.chi_square(fault.readings), cost / USUAL_COST
    needed = strictness * (_NATS + _NATS_EACH * len(fault.columns))
    if len(fault.columns) > 1 or fault.has_prior:
        return (
            _is_evident(pictures, artefact, chi_square, needed)
            and not pictures.is_needed(artefact)
            and not (is_rare and pictures.could_be_target(artefact))
        )
    # One pixel is lit by all Hadamard patterns, so there an offset is a single point of light.
    # It adds little to the total variation, and must stand out of its surroundings.
    prominence = _PROMINENT if chi_square > strictness * _SHOWS else _PROMINENT_ALONE
    return pictures.prominence(artefact) > strictness * prominence and (
        chi_square > strictness * _SHOWS or pictures.evidence(artefact) > needed
    )


class OutlierProof:
    """Which of the readings that have `errors` are outliers.

    Each that is proven, or `known` before, makes the next likelier. Each that stands out as far and
    proves to be the scene's own makes it less likely, since fringes and codes have many.
    """

    def __init__(
        self,
        pictures: Pictures,
        artefact_of: Callable[[Array], Array],
        errors: Array,
        linear: Residual,
        cost: float,
        dark: Array,
        known: int = 0,
    ) -> None:
        """`dark` marks the runs that hold only noise."""
        operator = self._operator = linear.operator
        self._pictures, self._artefact_of, self._errors = pictures, artefact_of, errors
        self._readings, self._dark = linear.readings + errors, dark
        self._known, self._nats = known, _NATS * cost / USUAL_COST
        information = operator.convert.diagonal(operator.testable / linear.variances)
        self._chi_squares, self._proven = errors**2 * information, np.zeros(errors.size, bool)
        self._sizes = list[float]()
        """The largest error of each event that is proven."""
        self._own = list[float]()
        """χ² of the scene's own readings that stand out."""

    def proven(self, rows_overlap: bool = False, most: int | None = None) -> Array:
        """Events are judged in batches, for as long as that proves some. `most` stops it sooner.

        Runs and large errors are in the first batch.
        """
        events = sorted(self._events(), key=lambda own: (-own.size, -abs(self._errors[own[0]])))
        most, judged = most or max(_BATCH, _WORK // self._operator.step_cost), 0
        while batch := events[judged : min(judged + _BATCH, most)]:
            judged += len(batch)
            if not self._judge(batch):
                break
        for places in events[judged:] if len(self._sizes) > _MOSTLY_PROVEN * judged else ():
            self._proven[places] = self._chi_squares[places].mean() > _STANDS_OUT
        if rows_overlap:
            self._judge_together()
        return self._proven

    def _artefact(self, places: Array) -> Array:
        return self._artefact_of(np.bincount(places, self._errors[places], self._errors.size))

    def _events(self) -> Iterator[Array]:
        """Each suspect's place alone, but together those of a run that is stuck at one level.

        A scene's strong readings come in runs too, and without them all it would seem simpler.
        """
        for start, stop in stretches(self._errors != 0):
            places = np.arange(start, stop)
            is_stuck = places.size >= SHORTEST_RUN and (
                self._dark[places].mean() > 0.5
                or self._readings[places].var() < _LEVEL * np.mean(self._errors[places] ** 2)
            )
            yield from [places] if is_stuck else places[:, None]

    def _judge(self, events: list[Array]) -> bool:
        """In rounds, since those that are proven no longer hide the others. Whether any was."""
        before = len(self._sizes)
        for places in () if self._operator.patterns_are_white else events:
            chi_square = float(self._chi_squares[places].mean())
            if chi_square > _SHOWS and self._pictures.is_needed(self._artefact(places)):
                self._own.append(chi_square)
        # The largest may be the target itself, which is plain only once the others are out.
        events = events[RECURRING - 1 :] + events[: RECURRING - 1]
        for _ in range(_ROUNDS):
            count = len(self._sizes)
            for places in events:
                if not self._proven[places[0]] and self._is_outlier(
                    places, artefact := self._artefact(places)
                ):
                    self._proven[places] = True
                    self._sizes.append(float(np.abs(self._errors[places]).max()))
                    self._pictures.remove(artefact)
            if len(self._sizes) == count:
                break
        return len(self._sizes) > before

    def _is_outlier(self, places: Array, artefact: Array) -> bool:
        pictures, chi_square = self._pictures, float(self._chi_squares[places].sum())
        count = self._known + len(self._sizes)
        alike = sum(own > chi_square / 2 for own in self._own)
        needed = max(float(_AGAINST) ** min(alike, _MOST_ALIKE) / (1 + count), 0.5) * self._nats
        # Where the scene's own readings stand out as far, standing out is no evidence.
        shown = chi_square / places.size**0.5 if alike <= count else 0.0
        shown += 2 * _SHOWS * bool(self._known)  # spikes elsewhere speak for one that cannot show
        is_visible = np.abs(artefact).max() > _FAINT * pictures.level or chi_square > _GLARES
        if not (is_visible and _is_evident(pictures, artefact, shown, needed)):
            return False
        size = np.abs(self._errors[places]).max()
        is_rare = self._known + sum(other > size / 2 for other in self._sizes) < RECURRING
        return self._operator.patterns_are_white or not (
            pictures.is_needed(artefact, is_run=places.size > 1)
            or pictures.could_be_target(artefact, places.size, is_rare)
        )

    def _judge_together(self) -> None:
        """Faults of rays that cross hide each other, so those that glare are also judged as one."""
        errors, pictures = self._errors, self._pictures
        if np.count_nonzero(together := (self._chi_squares > _GLARES) & ~self._proven) < RECURRING:
            return
        artefact = self._artefact_of(errors * together)
        needed = self._nats + _NATS_EACH * np.count_nonzero(together)
        if pictures.evidence(artefact) > needed and pictures.own_darkening(artefact) > 2 * UNLIT:
            is_large = np.abs(errors) > np.abs(errors[together]).min() / 2
            self._proven |= (self._chi_squares > _STANDS_OUT) & is_large
