"""Tries each set-up on the readings, and lets the most plausible compete on left-out ones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..files.lab.import_options import ImportOptions
from ..files.lab.importer import Importer, Recording
from ..files.lab.readings import Source
from ..files.lab.shown import PatternFiles, naming
from ..kernels.runtime.thread_pool import one_blas_thread, threads
from ..sensing.acquisition import TooFewReadings
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array
from ..sensing.scan import Scan
from ..solvers.corrections.detector import without_faults
from ..solvers.fidelity.operator import FastOperator
from ..solvers.fidelity.plausibility import Plausibility, plausibility
from . import evidence, guesses

_FINALISTS, _OF_EACH_MANNER, _LISTED = 24, 3, 6
_MOST_FRAMES = 8
_ODDITIES = ("skip", "abba", "halves", "one_based", "layout", "partial")
_ODD = 0.3  # in the score times √M, for each oddity: a near tie goes to the plainer set-up
_OF_PLAUSIBILITY = 0.6  # in nats
_ALIKE, _SAME_SCENE = 0.9999, 0.97  # the correlation of two pictures that are one, or nearly
_LEAST_SAVED, _SURELY = 0.085, 4.0  # nats for each left-out reading; and in standard errors
_LEAD = 0.04  # in nats: a set-up that is partly right saves nearly as many
# These go line by line, so a wrong width or pairing still gives a smooth, folded picture.
_BY_LINES, _LEAD_BY_LINES = ("natural", "sequency", "walsh", "raster"), 0.12
_SMOOTH, _ORDERED = 2.0, 25.0  # T·√M, which the luckiest wrong set-up keeps below 1.5; and nats


@dataclass(frozen=True, eq=False)
class Candidate:
    options: ImportOptions
    plausibility: Plausibility
    of_manner: float
    """Nats saved for each value, by its pairs or steps."""
    of_patterns: Array | None = None
    """Nats saved for each left-out reading, by its picture."""
    is_convincing: bool = False

    @property
    def saved(self) -> float:
        return 0.0 if self.of_patterns is None else float(self.of_patterns.mean())

    @property
    def _values_each(self) -> float:
        return (
            1.5 if self.options.steps == 3 else 1 + bool(self.options.pairs or self.options.steps)
        )

    @property
    def score(self) -> float:
        """About the nats saved for each value."""
        oddities = len(self.options.given().keys() & _ODDITIES)
        height, width = self.options.shape or (1, 1)
        oddities += abs(height.bit_length() - width.bit_length())
        own = self.saved + _OF_PLAUSIBILITY * self.plausibility.score
        own -= _ODD * oddities / max(self.plausibility.rows, 1) ** 0.5
        return self.of_manner + own / self._values_each

    def stands_out_from(self, rival: Candidate | None) -> bool:
        if self.of_patterns is None:
            return False
        chance = float(self.of_patterns.std()) / math.sqrt(self.of_patterns.size)
        lead = (self.score - rival.score) * self._values_each if rival else math.inf
        found = self.plausibility
        # Fourier's waves are smooth under any sign.
        is_picture = found.significance > _SMOOTH or (
            self.options.steps is not None and found.order * found.rows > _ORDERED
        )
        predicts = self.saved > max(_LEAST_SAVED, _SURELY * chance)
        needed = _LEAD_BY_LINES if self.options.patterns in _BY_LINES else _LEAD
        return is_picture and predicts and lead > max(needed, chance)


class Identification:
    def __init__(self, source: Source, known: ImportOptions) -> None:
        self._files = PatternFiles()
        self.recording: Recording = Importer(known, self._files).record(source)
        with naming(source):
            Importer(known, self._files).readings(self.recording)
            manners = guesses.manners(known, self._files, self.recording)
            every = (
                one
                for manner, count in manners
                for one in guesses.set_ups(manner, count, self._files)
            )
            self._set_ups = list({tuple(one.words()): one for one in every}.values())
        self._refusal: InputError | None = None
        self._calibrated: dict[object, Array] = {}

    @property
    def steps(self) -> int:
        return len(self._set_ups) + min(len(self._set_ups), _FINALISTS)

    def measurements(self, options: ImportOptions) -> Measurements:
        options.check_complete()
        return Importer(options, self._files).measurements(self.recording)[0]

    def picture(self, candidate: Candidate) -> Array:
        """The plain inverse of the first plane."""
        made = self.measurements(candidate.options)
        return made._operator_of(0).least_norm(np.atleast_2d(made.y)[:1])[0]

    def _readings(self, made: Measurements, options: ImportOptions) -> Array:
        """Of one plane, less the faults that the sums show under any patterns."""
        y = np.atleast_2d(made.y)
        if len(y) > 1 or made._pair_sums is None:
            # Several frames of one scene have less noise together.
            return y[: _MOST_FRAMES if made._shown is None else 1].mean(axis=0)
        unit = math.sqrt(made._operator.pattern_energy)
        key = (
            options.modulation,
            options.steps,
            options.skip,
            options.invert,
            y.size,
            made._operator.kind,
        )
        if key not in self._calibrated:
            paired = replace(made, meta={"pairing": options.modulation.pairing})
            self._calibrated[key] = unit * without_faults(Scan(paired))
        return self._calibrated[key] / unit

    def _tried(self, options: ImportOptions, is_finalist: bool) -> Candidate | None:
        try:
            made = self.measurements(options)
        except InputError as error:
            is_short = any(isinstance(one, TooFewReadings) for one in (error, error.__cause__))
            if is_short and not options.partial and options.skip == 0:
                return self._tried(replace(options, partial=True), is_finalist)
            self._refusal = self._refusal or error
            return None
        operator, y = made._operator_of(0), self._readings(made, options)
        fast = FastOperator(operator.shape, operator.fast_form())
        return Candidate(
            options,
            plausibility(fast, y, 4 if is_finalist else 1),
            evidence.of_showing(made, options.modulation.pairing),
            evidence.of_patterns(fast, y) if is_finalist else None,
        )

    def _ranked(
        self, set_ups: Sequence[ImportOptions], is_final: bool, advance: Callable[[], object]
    ) -> list[Candidate]:
        found = list[Candidate]()
        for options in set_ups:
            found += filter(None, [self._tried(options, is_final)])
            advance()
        return sorted(found, key=lambda one: -one.score)

    def candidates(self, advance: Callable[[], object]) -> list[Candidate]:
        with np.errstate(all="ignore"), threads(1), one_blas_thread:
            leaders = _leaders(self._ranked(self._set_ups, False, advance))
            finalists = self._ranked([one.options for one in leaders], True, advance)
        if not finalists and self._refusal:
            raise self._refusal
        groups = self._grouped(finalists)
        listed = [
            replace(group[0], options=min((one.options for one in group), key=_plainness))
            for group in groups
        ]
        if listed:
            rival = next(
                (one for one in listed[1:] if not self._is_a_version(one, listed[0])), None
            )
            listed[0] = replace(listed[0], is_convincing=groups[0][0].stands_out_from(rival))
        return listed

    def _back_projection(self, options: ImportOptions) -> Array:
        made = self.measurements(options)
        return made._operator_of(0).adjoint(np.atleast_2d(made.y)[0] / (np.abs(made.y).max() or 1))

    def _is_a_version(self, one: Candidate, other: Candidate) -> bool:
        """Whether the two show one scene, perhaps mirrored or with a few readings lost."""
        first, second = (self._back_projection(each.options) for each in (one, other))
        return any(
            _likeness(first, np.flip(second, axes)) > _SAME_SCENE for axes in ((), 0, 1, (0, 1))
        )

    def _grouped(self, finalists: Sequence[Candidate]) -> list[list[Candidate]]:
        """The set-ups that give one picture, enlarged or transposed."""
        groups: list[tuple[Array, list[Candidate]]] = []
        for candidate in finalists:
            picture = self._back_projection(candidate.options)
            if group := next(
                (own for other, own in groups if _likeness(picture, other) > _ALIKE), None
            ):
                group.append(candidate)
            elif len(groups) < _LISTED:
                groups.append((picture, [candidate]))
        return [group for _, group in groups]


def _leaders(ranked: Sequence[Candidate]) -> list[Candidate]:
    """The best few of each manner and family come first: their scores compare only roughly."""
    seen, ranks = Counter[object](), []
    for one in ranked:
        kind = one.options.modulation, one.options.steps, one.options.patterns in ("raster", "haar")
        seen[kind] += 1
        ranks.append(seen[kind] > _OF_EACH_MANNER)
    order = sorted(range(len(ranked)), key=lambda at: at >= _FINALISTS // 2 and ranks[at])
    return [ranked[at] for at in order[:_FINALISTS]]


def _plainness(options: ImportOptions) -> tuple[object, ...]:
    height, width = options.shape or (0, 0)
    return len(options.given()), height != width, height * width, max(height, width), height


def _likeness(first: Array, second: Array) -> float:
    """Their correlation at a common size, with the second as it is or transposed."""
    found = []
    for other in (second, second.T):
        common = np.gcd(first.shape, other.shape)
        parts = [
            one.reshape(common[0], -1, common[1], one.shape[1] // common[1]).mean(axis=(1, 3))
            for one in (first, other)
        ]
        shared = np.mean((parts[0] - first.mean()) * (parts[1] - other.mean()))
        found.append(float(shared / (first.std() * other.std() + 1e-300)))
    return max(found)
