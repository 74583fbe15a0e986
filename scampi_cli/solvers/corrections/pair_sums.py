"""The two halves of a pair light every pixel once, so their sum is a witness that costs nothing.

Its slow course is the lamp or the room's light, a jump marks a faulty half, and its scatter is
noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.noise.pairs import sums_are_steady
from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..row_variance import robust_deviation, row_variances
from .trend import running_median, smooth_course

_LEAST_PAIRS, _MEDIAN_WINDOW = 24, 9
_JUMP = 7.0  # in deviations
_LEAST_JUMP = 5e-3  # of the sum: real mirrors pass a little more light for some patterns
_DARK = 0.3  # of the usual sum: the light was off
_ROUNDING = 1e-7  # of the sum
_CHANGING, _LEAST_CHANGE = 10.0, 0.03  # the log of a Bayes factor, and a share of the gain
_CLEARLY_BETTER = 0.1  # in the log of the share that a pilot leaves unexplained


@dataclass(frozen=True, eq=False)
class PairSums:
    course: Array
    """The sums, smoothed."""
    is_changing: bool
    jumps: Array
    variance: float
    """Of their scatter, which bounds Δ from above."""


def sums_of(sums: Array, y: Array) -> PairSums | None:
    """None if there are too few sums, or they are not those of pairs."""
    level = float(np.quantile(np.abs(sums), 0.75))
    if sums.size < _LEAST_PAIRS or not level or not sums_are_steady(sums, y):
        return None
    sums = sums / level
    jumps = (np.abs(sums) < _DARK) & (np.abs(sums) < _DARK * np.abs(np.median(sums)))
    lit = np.flatnonzero(~jumps)
    steps = np.diff(sums[lit], 2) / 6**0.5
    deviation = robust_deviation(steps) or float(np.std(steps))  # whole counts may mostly be equal
    course = np.interp(np.arange(sums.size), lit, running_median(sums[lit], _MEDIAN_WINDOW))
    evidence, slack = 0.0, 3 * float(np.quantile(np.abs(np.diff(course)), 0.9)) * _MEDIAN_WINDOW
    for _ in range(2):
        jumps = np.abs(sums - course) > max(_JUMP * deviation, _LEAST_JUMP, slack)
        course, evidence = smooth_course(sums, ~jumps, max(deviation, _ROUNDING))
        slack = _JUMP * float(np.std((sums - course)[~jumps]))
    jumps = np.abs(sums - course) > max(_JUMP * deviation, _LEAST_JUMP, slack)
    steady = ~(jumps[2:] | jumps[1:-1] | jumps[:-2])
    scatter = np.diff(sums - course, 2)[steady] if steady.any() else np.zeros(1)
    variance = float(np.mean(scatter**2)) / 6 * level * level
    return PairSums(course * level, evidence > _CHANGING, jumps, variance)


def lamp_gain(
    sums: PairSums,
    y: Array,
    all_ones: int | None,
    operator: FastOperator,
    forced: bool,
    monitor: Monitor,
) -> Array | None:
    """Relative to the first pair. None if the sums are steady, or it is the room that changes."""
    course = sums.course
    # The all-ones pattern's negative half is all dark, so its pair shows both lamp and room.
    known = all_ones is not None and not sums.jumps[all_ones]
    room = float(course[all_ones] - abs(y[all_ones])) if known else 0.0
    gain = (course - room) / (course[0] - room)
    if not gain.min() > 0:
        return None
    if forced or not (sums.is_changing and np.ptp(gain) > _LEAST_CHANGE * gain.max()):
        return gain if forced else None
    usable = operator.testable & (
        operator.form.convert(sums.jumps.astype(float)) == 0
        if operator.form.convert.keeps_rows
        else True
    )
    gained = [np.where(sums.jumps, 0, readings) for readings in (y, y / gain)]
    as_read, divided = (_unexplained(operator, readings, usable, monitor) for readings in gained)
    if abs(as_read - divided) > _CLEARLY_BETTER:
        return gain if divided < as_read else None
    return gain if abs(room) < np.ptp(course) / 2 else None


def _unexplained(operator: FastOperator, readings: Array, usable: Array, monitor: Monitor) -> float:
    """The mean log of a pilot's error over the signal, row by row, so that no scale flatters."""
    y = operator.form.convert(readings / (np.abs(readings).max() or 1))
    signal, variances = (
        row_variances(operator, rows, usable, 1e-20)
        for rows in (operator.centred(y), Pilot(operator, monitor).residual(y))
    )
    return float(np.mean(np.log(variances / signal)[usable]))
