"""What the sums of pairs show once the detector is calibrated.

Their slow course is the lamp or the room's light, a jump marks a faulty half, and their scatter is
noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.operator import FastOperator
from ..fidelity.row_power import reading_deviations, row_variances
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..robust import robust_deviation, running_median
from .fault import USUAL_COST
from .trend import smooth_course

_MEDIAN_WINDOW = 9
_JUMP = 7.0  # in standard deviations
_LEAST_JUMP = 5e-3  # of the sum: real mirrors pass a little more light for some patterns
_DARK = 0.3  # of the usual sum: the light was off
_ROUNDING = 1e-7  # of the sum
_UNEVEN = 1.4  # the mean square over what the median implies
_SLOWER, _COLOURED = 4, 1.05  # a gap between sums; and the power there over that of neighbours
_PLAUSIBLE = 4.0  # in standard deviations of a reading
_LEAST_CHANGE = 0.03  # of the gain: real sums vary so much with the patterns
_CLEARLY_BETTER = 0.1  # in the log of the fraction that a pilot leaves unexplained


@dataclass(frozen=True, eq=False)
class PairSums:
    """One plane's sums, taken apart. Each array has an entry for every reading."""

    course: Array
    evidence: float
    """The log of that course's Bayes factor against a constant."""
    jumps: Array
    """How far each sum lies off the course, and 0 where noise explains that."""
    is_dark: Array
    variance: float
    """Of their scatter."""
    is_only_noise: bool


def take_apart(sums: Array, of_reading: Array, light: float) -> PairSums:
    """`of_reading` says which sum each reading has, and `light` is the largest reading."""
    level = max(float(np.quantile(np.abs(sums), 0.75)), light) or 1.0
    sums = sums / level
    usual = abs(float(np.median(sums)))
    jumps = is_dark = (np.abs(sums) < _DARK * usual) & (usual > _DARK)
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
    # Where the patterns leak into their sums, the coarse ones scatter far more than noise.
    variance, typical = float(np.mean(scatter**2)), _UNEVEN * robust_deviation(scatter) ** 2
    return PairSums(
        level * course[of_reading],
        evidence,
        level * ((sums - course) * jumps)[of_reading],
        (is_dark & jumps)[of_reading],
        min(variance, typical or variance) / 6 * level * level,
        not 0 < typical < variance and _is_white((sums - course)[~jumps]),
    )


def _is_white(scatter: Array) -> bool:
    """Sums hold slower noise than differences do, so they overstate Δ if it falls with speed."""
    if scatter.size <= 4 * _SLOWER:
        return True
    quick, slow = (
        np.mean((scatter[2 * gap :] - 2 * scatter[gap:-gap] + scatter[: -2 * gap]) ** 2)
        for gap in (1, _SLOWER)
    )
    return bool(slow <= quick * (_COLOURED + 3 * (4 / scatter.size) ** 0.5))


def spoilt_readings(sums: PairSums, y: Array, operator: FastOperator) -> Array:
    """Those whose sum jumps, if filling them in is likely to leave less error than the jump."""
    sizes = np.abs(sums.jumps)
    if operator.fills_gaps or not operator.convert.keeps_rows or not sizes.any():
        return sizes > 0
    usual = reading_deviations(operator, y * (sizes == 0), sizes == 0)
    explains_it = np.abs(y) < 2 * sizes + _PLAUSIBLE * usual
    return sums.is_dark | ((sizes > usual) & explains_it)


def lamp_gain(
    sums: PairSums,
    y: Array,
    all_ones: Array,
    operator: FastOperator,
    cost: float,
    monitor: Monitor,
) -> Array | None:
    """Relative to the first pair. None if the sums are steady, or it is the room that changes."""
    course, jumps = sums.course, sums.jumps != 0
    # The all-ones pattern's negative half is all dark, so its pair shows both lamp and room.
    known = all_ones.size and not jumps[all_ones[0]]
    room = float(course[all_ones[0]] - abs(y[all_ones[0]])) if known else 0.0
    gain = (course - room) / (course[0] - room)
    if not gain.min() > 0:
        return None
    change = float(np.ptp(gain) / gain.max())
    if 2 * sums.evidence < cost or change < _LEAST_CHANGE * cost / USUAL_COST:
        return None
    usable = operator.testable & (
        operator.convert(jumps.astype(float)) == 0 if operator.convert.keeps_rows else True
    )
    gained = [np.where(jumps, 0, readings) for readings in (y, y / gain)]
    as_read, divided = (_unexplained(operator, readings, usable, monitor) for readings in gained)
    if abs(as_read - divided) > _CLEARLY_BETTER:
        return gain if divided < as_read else None
    # Room light that changes is rarely 0 at the start, and rarely changes by much of the lamp's.
    return gain if known and abs(room) < change * np.ptp(course) + sums.variance**0.5 else None


def _unexplained(operator: FastOperator, readings: Array, usable: Array, monitor: Monitor) -> float:
    """The mean log of a pilot's error over the signal, row by row, so that no scale flatters."""
    y = operator.convert(readings / (np.abs(readings).max() or 1))
    signal, variances = (
        row_variances(operator, rows, usable, 1e-20)
        for rows in (operator.centred(y), Pilot(operator, monitor).residual(y))
    )
    return float(np.mean(np.log(variances / signal)[usable]))
