"""Tries each set-up on the readings, and puts the best first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..files.lab.import_options import ImportOptions
from ..files.lab.importer import Importer, Recording
from ..files.lab.readings import Source
from ..files.lab.shown import PatternFiles, naming
from ..kernels.runtime.thread_pool import one_blas_thread, threads
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array
from ..solvers.assessment.plausibility import CONVINCING, Plausibility, plausibility
from ..solvers.fast_operator import FastOperator
from . import guesses

_FINALISTS, _LISTED = 24, 6
_DRAWS = 4
_ODDITIES = ("skip", "abba", "halves", "one_based", "layout", "partial")
_ODD = 0.6  # in the score times √M, for each oddity: a near tie goes to the plainer set-up
_ORDERED_NATS = 25.0
_ALIKE = 0.9999  # the correlation of two pictures that are one


@dataclass(frozen=True, eq=False)
class Candidate:
    options: ImportOptions
    plausibility: Plausibility

    @property
    def score(self) -> float:
        oddities = len(self.options.given().keys() & _ODDITIES)
        height, width = self.options.shape or (1, 1)
        oddities += abs(height.bit_length() - width.bit_length()) + 2 * (
            self.options.patterns == "raster"
        )
        return self.plausibility.score - _ODD * oddities / max(self.plausibility.rows, 1) ** 0.5

    @property
    def is_convincing(self) -> bool:
        """Fourier's waves are smooth under any sign, but their steps have passed a test already."""
        found = self.plausibility
        is_ordered = self.options.steps is not None and found.order * found.rows > _ORDERED_NATS
        return found.significance > CONVINCING or is_ordered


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

    def _tried(self, options: ImportOptions, draws: int) -> Candidate | None:
        try:
            made = self.measurements(options)
        except InputError as error:
            if "--partial" in str(error) and not options.partial and options.skip == 0:
                return self._tried(replace(options, partial=True), draws)
            self._refusal = self._refusal or error
            return None
        operator = made._operator_of(0)
        fast = FastOperator(operator.shape, operator.fast_form())
        return Candidate(options, plausibility(fast, np.atleast_2d(made.y)[0], draws))

    def _ranked(
        self, set_ups: Sequence[ImportOptions], draws: int, advance: Callable[[], object]
    ) -> list[Candidate]:
        found = list[Candidate]()
        for options in set_ups:
            found += filter(None, [self._tried(options, draws)])
            advance()
        return sorted(found, key=lambda one: -one.score)

    def candidates(self, advance: Callable[[], object]) -> list[Candidate]:
        with np.errstate(all="ignore"), threads(1), one_blas_thread:
            leaders = self._ranked(self._set_ups, 1, advance)[:_FINALISTS]
            finalists = self._ranked([one.options for one in leaders], _DRAWS, advance)
        if not finalists and self._refusal:
            raise self._refusal
        return self._merged(finalists)

    def _merged(self, finalists: Sequence[Candidate]) -> list[Candidate]:
        """Of set-ups that give one picture, enlarged or transposed, the plainest stands for all."""
        groups: list[tuple[Array, list[Candidate]]] = []
        for candidate in finalists:
            made = self.measurements(candidate.options)
            picture = made._operator_of(0).adjoint(
                np.atleast_2d(made.y)[0] / (np.abs(made.y).max() or 1)
            )
            if group := next(
                (group for other, group in groups if _are_alike(picture, other)), None
            ):
                group.append(candidate)
            elif len(groups) < _LISTED:
                groups.append((picture, [candidate]))
        return [
            replace(group[0], options=min((one.options for one in group), key=_plainness))
            for _, group in groups
        ]


def _plainness(options: ImportOptions) -> tuple[object, ...]:
    height, width = options.shape or (0, 0)
    return len(options.given()), height != width, height * width, max(height, width), height


def _are_alike(first: Array, second: Array) -> bool:
    for other in (second, second.T):
        common = np.gcd(first.shape, other.shape)
        parts = [
            one.reshape(common[0], -1, common[1], one.shape[1] // common[1]).mean(axis=(1, 3))
            for one in (first, other)
        ]
        shared = np.mean((parts[0] - first.mean()) * (parts[1] - other.mean()))
        if shared > _ALIKE * first.std() * other.std():
            return True
    return False
