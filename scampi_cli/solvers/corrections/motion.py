"""A scene that moves during a scan: a fault whose correction is a shifted operator.

A shift s adds g·s to a reading, where g is the reading of the picture's negative gradient. A path
is a polynomial in time, or one jolt.

1. A quick picture's residual is tested for the mark of a path, and of any other change.
2. If there is one, Gauss and Newton's steps fit the path to the residual of a pilot, which never
   saw the reading that it predicts. Each step's pilot runs under the path so far.
3. The judge sets that path against a still scene, and the other corrections against none.

Under ordered patterns each frequency is read at one time only, so no shift can be told from them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ...sensing.scan import Scan
from ...sensing.suspicions import Doubt
from ..driver import advance
from ..fidelity.operator import FastOperator
from ..fidelity.plane import Plane
from ..methods.pilot import PENALTY, Pilot
from ..methods.tv import TvIteration
from ..monitor import Monitor
from ..options import Options
from ..robust import robust_deviation
from ..selection import judge
from ..spectra import binomial_blur
from .change import time_of_change
from .corrected import Corrected
from .paths import Path, likeliest_path

_LEAST_READINGS = 64
_SMALL = 96 * 96  # pixels: a larger scan has readings enough for a rougher test, and for one fold
_FIRST_STEPS, _ROUGH_STEPS = 30, 8  # of the quick picture
_WEIGHT, _THRESHOLD = 0.1, 0.3  # its TV's, for pixels of variance 1: it must keep only sure edges
_SMOOTHINGS = (1, 8)  # passes of a binomial filter, each of which adds a variance of ½
# χ² beyond the path's cost. Chance gives the first once in thirty, and the second once in 10⁵.
_SUSPECT, _PROVEN = -2.0, 16.0
_WORTH_FOLLOWING = 2e-4  # χ² for each reading: a path that explains less costs no visible error
_WORTH_REFINING = 80 * 80  # pixels: a twice finer scene gains some decibels, in four times the time
_CLIPPED = 4.0  # in standard deviations: an outlier must not steer the path
_SETTLING_ROUNDS, _MOST_ROUNDS, _SETTLED = 3, 14, 0.03  # the last in pixels
_STEP = 0.75  # of a full one, which overshoots, as the pilot's gradients are too faint
_SHARP_FROM = 4  # the round from which the picture is no longer smoothed
_FURTHEST = 0.25  # of the picture's side
_HANDICAP = 1.05  # on a residual: faults that were fitted to the same readings gain as much
_REPORTED_TIMES = 33
_FRAME_RATE = 0.05  # readings for each pixel, from which half of a scan makes a picture

Read = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class _Residual:
    """What a residual says of each reading, in units of its standard deviation."""

    scores: Array
    information: Array

    @classmethod
    def of(cls, operator: FastOperator, residual: Array, rows: Array) -> _Residual:
        """Only these `rows` count."""
        deviation = robust_deviation(residual[rows]) + 1e-300
        clipped = np.clip(residual / deviation, -_CLIPPED, _CLIPPED) * rows
        variance = float(np.mean(clipped[rows] ** 2)) + 1e-30
        return cls(
            operator.convert.adjoint(clipped / variance / deviation),
            operator.convert.diagonal(rows / variance / deviation / deviation),
        )

    def first_path(self, read: Read, picture: Array, smoothings: Sequence[int]) -> Path:
        """A picture's finest detail shows only shifts that are finer still, so it is smoothed."""
        paths = (self.path(read, picture, passes) for passes in smoothings)
        return max(paths, key=lambda path: path.evidence)

    def path(self, read: Read, picture: Array, passes: int, so_far: Array | None = None) -> Path:
        """`read` scans the picture under the path `so_far`, after so many passes of a blur."""
        picture = (picture - picture.mean()).astype(np.float32)
        sharp, smooth = (
            np.array(np.gradient(one)) for one in (picture, binomial_blur(picture, passes))
        )
        # Smoothing weakens the gradients, and steps would then overshoot.
        smooth *= inner(smooth, sharp) / (inner(smooth, smooth) + 1e-300)
        gradients = -np.array([read(one) for one in smooth], np.float64).T
        gradients -= np.average(gradients, axis=0, weights=self.information)
        curvatures = np.einsum("ti,tj->tij", self.information[:, None] * gradients, gradients)
        slopes = self.scores[:, None] * gradients
        if so_far is not None:
            slopes += np.einsum("tij,tj->ti", curvatures, so_far)
        return likeliest_path(curvatures, slopes)


class _Tracker:
    """A pilot, and the path under which it runs."""

    def __init__(self, scan: Scan, y: Array, monitor: Monitor) -> None:
        still = FastOperator.with_shorter_steps(scan.moving(np.zeros((y.size, 2))), PENALTY)
        self._scan, self.operator, self._rows = scan, still, still.convert(y)
        self._pilot = Pilot(still, monitor, *[1] * (still.pixels > _SMALL))
        self.held = np.isin(np.arange(still.rows), self._pilot.held) & still.testable
        self._deviation = robust_deviation(still.centred(self._rows)[self.held])

    def residual(self, y: Array | None = None) -> Array:
        """The pilot goes on under the path so far, perhaps with other readings."""
        rows = self._rows if y is None else self.operator.convert(y)
        pictures = self._pictures = self._pilot.pictures(rows, self._deviation)
        residual = rows - self._pilot.predictions(pictures, rows)
        self._picture, self._deviation = np.mean(pictures, 0), robust_deviation(residual[self.held])
        return residual

    def _under(self, shifts: Array) -> Scan:
        moving = self._scan.moving(shifts)
        self._pilot.go_on_with(FastOperator.with_shorter_steps(moving, PENALTY))
        return moving

    def _retimed(self, jolt: Array) -> Array:
        """A jolt is too large for a first-order test of each reading, so both ends are tried."""
        squares, times = [], np.arange(len(jolt))[:, None]
        for end in jolt[[0, -1]]:
            self._under(np.broadcast_to(end, jolt.shape))
            residual = self._rows - self._pilot.predictions(self._pictures, self._rows)
            squares.append(self.operator.convert.adjoint(residual * self.held) ** 2)
        return np.where(times <= np.argmin(np.cumsum(squares[0] - squares[1])), jolt[0], jolt[-1])

    def _next_shifts(self, path: Path, shifts: Array) -> Array:
        if path.is_jolt:
            shifts = self._retimed(path.shifts) if shifts.any() else path.shifts
        else:
            shifts = shifts + _STEP * (path.shifts - shifts)
        furthest = _FURTHEST * np.array(self.operator.shape)
        # The picture stays where it is, so the path keeps its mean.
        return np.clip(shifts - shifts.mean(axis=0), -furthest, furthest)

    def follow(self) -> tuple[Array, Array] | None:
        """The shifts, and the residual under them; or None, if the scene may as well be still."""
        best = still = [self.residual() for _ in range(_SETTLING_ROUNDS)][-1]
        held, kept = self.held, np.zeros((self._scan.y.shape[1], 2))
        evidence = _Residual.of(self.operator, still, held)
        path = evidence.first_path(self._scan.readings_of, self._picture, _SMOOTHINGS)
        strongest, shifts = path.evidence, kept
        for number in range(1, _MOST_ROUNDS * (strongest > 0)):
            shifts, before = self._next_shifts(path, shifts), shifts
            moving, residual = self._under(shifts), self.residual()
            if not np.isfinite(residual).all():
                break
            if np.sum(residual[held] ** 2) < np.sum(best[held] ** 2):
                best, kept = residual, shifts
            if np.sqrt(np.mean((shifts - before) ** 2)) < _SETTLED and number >= _SHARP_FROM:
                break
            evidence = _Residual.of(self.operator, residual, held)
            passes = max(_SHARP_FROM - number, 0)
            path = evidence.path(moving.readings_of, self._picture, passes, shifts)
            strongest = max(strongest, path.evidence)
        # Any path smooths the pilot, which may please the judge, so it must have shown itself too.
        lead = judge.advantage(best[held], still[held])
        if not (strongest > _PROVEN and lead > judge.CLEARLY_BETTER):
            return None
        self._under(kept)
        return kept, best


def _quick_fit(plane: Plane, monitor: Monitor) -> tuple[Array, Array]:
    """A picture and its residual, in the archive's units."""
    run, pixels = TvIteration([plane], [None], [_WEIGHT], True, _THRESHOLD), plane.operator.pixels
    advance(run, monitor, _ROUGH_STEPS if pixels > _SMALL else _FIRST_STEPS)
    (iterate,) = run.planes
    residual = (plane.y - iterate.predicted) * np.float64(plane.scale)
    return plane.restore(iterate.state.image[:pixels]), residual


def _reader(scan: Scan, operator: FastOperator) -> Read:
    """Through the kernels, where each row is one reading."""
    if not (convert := operator.convert).keeps_rows:
        return scan.readings_of
    lengths = convert.diagonal(np.ones(operator.rows)) + 1e-300
    return lambda picture: convert.adjoint(operator.forward(picture.ravel())) / lengths


def _first_look(
    scan: Scan, operator: FastOperator, y: Array, monitor: Monitor
) -> tuple[float | None, bool]:
    """From a quick picture: when the scene changed, if it did, and whether to fit a path."""
    if not (plane := Plane.normalised(operator, operator.convert(y))).scale:
        return None, False
    with monitor.stage("looking for motion", 0.03, _FIRST_STEPS):
        picture, residual = _quick_fit(plane, monitor)
    evidence = _Residual.of(operator, residual, operator.testable)
    if (moment := time_of_change(operator, evidence.scores)) is not None:
        return moment, True
    # In a large scan, a shift that needs more smoothing has already shown as a change.
    smoothings = _SMOOTHINGS[: 1 if operator.pixels > _SMALL else None]
    path = evidence.first_path(_reader(scan, operator), picture, smoothings)
    return None, path.evidence > _SUSPECT + _WORTH_FOLLOWING * y.size


def _changed(scan: Scan, moment: float, is_compensated: bool) -> Doubt:
    count = scan.y.shape[1]
    warning = (
        f"the scene moved or changed {'in a way that no shift explains, ' * is_compensated}at "
        f"about reading {round(moment * count)} of {count} ({moment:.0%} of the scan), so the "
        "picture mixes its states; scan it again at rest"
    )
    if count >= 2 * _FRAME_RATE * scan.shape[0] * scan.shape[1]:
        warning += f", or import it as frames with --per-frame {count // 2} or less"
    return Doubt("the scene changed", warning)


def _hidden(scan: Scan, operator: FastOperator) -> str | None:
    if len(scan.y) > 1 and scan.exposures_are != "colours":
        return "each frame or band is taken to be still"
    if not operator.shows_motion or operator.measured < _LEAST_READINGS:
        return "only a scan of many scrambled or random patterns shows it"
    return None


def correct_motion(corrected: Corrected, options: Options, monitor: Monitor) -> Corrected:
    """Under the scene's path, if it has one, and with the other corrections that then hold."""
    scan = corrected.scan
    if "motion" not in options.faults or "motion" in scan.impossible_faults:
        return corrected
    if why := _hidden(scan, operator := corrected.operators()):
        return replace(corrected, hidden={"motion": why})
    unit = float(np.abs(corrected.y).max()) or 1.0
    y = corrected.y.mean(axis=0) / unit
    moment, may_slide = _first_look(scan, operator, y, monitor)
    if not may_slide:
        return corrected
    with monitor.stage("following the motion", 0.4, 1000):
        tracker = _Tracker(scan, y, monitor)
        if found := tracker.follow():
            shifts, followed = found[0] - found[0][y.size // 2], found[1]
            if corrected.corrections:  # which the motion may have mimicked
                as_read = tracker.residual(scan.y.mean(axis=0) / unit)
                lead = judge.advantage(_HANDICAP * followed[tracker.held], as_read[tracker.held])
                if not lead > judge.CLEARLY_BETTER:
                    noise = replace(corrected.noise, weights=scan.noise.weights)
                    corrected, followed = Corrected.as_read(scan, noise, monitor), as_read
            moving = scan.moving(shifts, 1 + (operator.pixels <= _WORTH_REFINING))
            reported = shifts[np.linspace(0, y.size - 1, _REPORTED_TIMES).round().astype(int)]
            corrected = corrected.under(moving, monitor)
            corrected = corrected.noting({"motion": reported.round(3).tolist()})
            moment = time_of_change(
                tracker.operator, _Residual.of(tracker.operator, followed, tracker.held).scores
            )
    if moment is None:
        return corrected
    return replace(corrected, doubts=[_changed(scan, moment, bool(found)), *corrected.doubts])
