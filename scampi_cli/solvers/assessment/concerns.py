"""What the user must be told: the warnings, and whether the predicted quality can stand."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...metrics import root_mean_square
from ...sensing.measurements import Measurements
from ...sensing.noise.pairs import UNSTEADY, sums_are_steady
from ...sensing.suspicions import padded_order
from ..corrections.planes import Corrected
from ..result import Quality, Solution
from ..row_variance import digitiser_step

_Concern = tuple[str, str]
"""A warning, and the reason why it leaves no prediction."""

_NEGATIVE = 3.0  # the negative pixels' root mean square over the positive ones'
_LOST_MEAN = 0.1  # the same ratio, from which light seems to be missing
_UNSEEN_AT_MOST = 1.6  # times the error that correcting is expected to leave
_BEST_PROMISE = 3e-4  # of the picture's span, or 70 dB: too few such scans were fitted
_WIDEST = 4.3  # the range's high end over its low one: a wider range says too little
_PREDICTED = 0.5  # of the held-out readings' variance
_DISTINCT = 0.95  # of the patterns: projections repeat a few rays
_FULL_SCALES = frozenset(2**bits - 1 for bits in (10, 12, 14, 15, 16, 23, 24))
_ZERO_FILLED, _LEAST_ZEROS = 0.1, 16  # a share of the readings, and a count
_FINELY_GRADED = 0.01  # of the other readings' median: a coarser step could round some to 0


def _unseen_mean(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    if not measurements._operator.sees_mean():
        warning = "the all-ones pattern was not measured, so the picture's mean is unknown"
        yield warning, "the mean is unknown"


def _blind_spots(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    """Random probes show both: an unseen pixel gets no light back, and repeats read in step."""
    operator, random = measurements._operator, np.random.RandomState(0)
    if not operator.is_users_own or operator.tiles > 1:
        return
    first, second = (operator.forward(random.standard_normal(operator.shape)) for _ in range(2))
    is_lit = np.abs(second) > 1e-9 * np.abs(second).max()
    angles = np.sort(np.arctan(first[is_lit] / second[is_lit]))
    distinct = 1 + np.count_nonzero(np.diff(angles) > 1e-11)
    if distinct < min(_DISTINCT * angles.size, _DISTINCT * math.prod(operator.shape)):
        warning = (
            f"only {distinct} of the {angles.size} patterns differ in more than their brightness, "
            "so the others measured nothing new; check the matrix"
        )
        yield warning, "patterns are repeated"
    light = np.abs(operator.adjoint(random.standard_normal(operator.count)))
    unseen = light <= 1e-13 * light.max()
    if unseen.any():
        warning = (
            f"no pattern sees {unseen.sum()} of the {unseen.size} pixels, so they were not "
            "measured and are only filled in; check --shape and the matrix"
        )
        yield warning, "part of the picture was never seen"


def _saturated_mean(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    operator, y = measurements._operator, np.atleast_2d(measurements.y)
    varying = operator.informative()
    if varying.all() or not varying.any() or operator.tiles > 1 or measurements._shown is not None:
        return
    all_ones = y[:, ~varying].max(axis=1)
    as_read = all_ones * math.sqrt(operator.pattern_energy)
    whole = np.abs(as_read - np.rint(as_read)) < 1e-6
    is_full_scale = any(value in _FULL_SCALES for value in np.rint(as_read[whole]))
    if measurements.value_range is None:  # readings may also have been scaled to fill the range
        below, above = (
            root_mean_square(part(solution.pixels, 0)) for part in (np.minimum, np.maximum)
        )
        is_full_scale &= below > _LOST_MEAN * above
    # A flat scene or a lone star reads the same under many patterns, but not under just a few.
    ties = np.count_nonzero(y[:, varying] == all_ones[:, None], axis=1)
    is_noisy = measurements.noise_variance != 0 and np.unique(y[0]).size > y.shape[1] / 4
    is_clipped = is_noisy and ((ties > 0) & (all_ones == y.max(axis=1)) & (all_ones > 0)).any()
    if is_full_scale or is_clipped:
        warning = (
            "the all-ones reading seems saturated, so the picture's mean is lost and may be too "
            "low; scan again with less light or gain"
        )
        yield warning, "the mean is unknown"


def _negative(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    bounds, operator = measurements.value_range, measurements._operator
    if (bounds and bounds[0] < 0) or not operator.sees_mean():
        return
    pixels, first = solution.pixels, measurements._operator_of(0)
    if bounds is not None:  # they have clipped the evidence, and a matrix is slow to invert
        if 2 * np.count_nonzero(pixels > bounds[0]) > pixels.size and pixels.mean() > 0:
            return
        if np.dot(first.forward(np.ones(first.shape)), corrected.y[0]) >= 0:
            return
        pixels = first.least_norm(corrected.y[:1])
    below, above = (root_mean_square(part(pixels, 0)) for part in (np.minimum, np.maximum))
    if below > _NEGATIVE * above and pixels.size > 1:
        warning = (
            "the picture is negative: if the signal falls as the light rises, or pairs come "
            "negative half first, import with --invert"
        )
        yield warning, "the picture is negative"


def _wrong_pairs(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    is_unsteady = corrected.is_unsteady
    if is_unsteady is None and (sums := measurements._steady_sums) is not None:
        planes = zip(sums, np.atleast_2d(measurements.y), strict=True)
        is_unsteady = bool(
            np.mean([sums_are_steady(*one, measurements.noise_variance) for one in planes]) < 0.5
        )
    if is_unsteady:
        yield UNSTEADY, "the pairs seem wrong"


def _zero_filled(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    """Exact zeros among finely graded, noisy readings, where a simulation was not declared."""
    y = np.abs(np.atleast_2d(measurements.y))
    zeros, others = (y == 0).all(axis=0), y[y > 0]
    if "source" not in measurements.meta or measurements.noise_variance == 0 or not others.size:
        return
    is_graded = (
        others.min() < _FINELY_GRADED * np.median(others)
        and np.unique(others).size > others.size / 2
    )
    if zeros.sum() > max(_ZERO_FILLED * zeros.size, _LEAST_ZEROS) and is_graded:
        warning = (
            f"{zeros.sum()} readings are exactly 0, and look unmeasured; leave them empty in a "
            "table and import it with --spectrum, or list the others with --indices"
        )
        yield warning, "some readings seem unmeasured"


def _padded_order(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    if warning := padded_order(measurements):
        yield warning, "the set-up seems wrong"


def _wrong_order(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    if (solution.quality.explained or 0) > _PREDICTED:  # a texture is rough, but it repeats
        return
    if corrected.likeness == "dim":
        warning = "the readings hold little but their noise; scan with more light, or for longer"
        yield warning, "nothing stands out of the noise"
    if corrected.likeness == "noise":
        warning = (
            "the picture is as rough as noise: there may be too little light, or other patterns "
            "were shown; `scampi identify` can help"
        )
        yield warning, "nothing stands out of the noise"
    if corrected.likeness == "scattered":
        warning = (
            "the picture is as rough as noise: the patterns, their order or the shape probably do "
            "not match the readings; `scampi identify` can help"
        )
        yield warning, "the set-up seems wrong"


def _mostly_faults(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> Iterator[_Concern]:
    if corrected.mostly_faults:
        warning = (
            f"{len(corrected.corrections['outliers'])} of the {corrected.y.size} readings "
            "are faulty; look at --diagnostics, and scan again"
        )
        yield warning, "too many readings are faulty"


_CHECKS: tuple[Callable[[Measurements, Corrected, Solution], Iterator[_Concern]], ...] = (
    _unseen_mean, _blind_spots, _saturated_mean, _wrong_pairs, _zero_filled, _padded_order,
    _mostly_faults, _wrong_order, _negative,
)  # fmt: skip


def verdict(
    measurements: Measurements, corrected: Corrected, solution: Solution
) -> tuple[list[str], Quality]:
    """All the warnings, and the quality with no prediction where one of them undermines it."""
    concerns = [
        concern for check in _CHECKS for concern in check(measurements, corrected, solution)
    ]
    quality = solution.quality
    warnings = [*(warning for warning, _ in concerns), *solution.warnings]
    warnings += filter(None, [quality.warning])
    if concerns:
        return warnings, Quality(quality.explained, reason=concerns[0][1])
    if any(one.has_pattern for one in corrected.faults):
        warnings.append(
            "the residuals follow the order of measurement in a way that no correction explains, "
            "such as a slow detector; look at --diagnostics, or scan in --pairs"
        )
    rounding = digitiser_step(np.atleast_2d(measurements.y)[0]) / 12**0.5
    if (
        quality.error_range
        and measurements.noise_variance is None
        and quality.noise**0.5 < rounding
    ):
        reason = "the readings are rounded so coarsely that their noise does not show"
        return warnings, Quality(quality.explained, reason=reason)
    if quality.rms_error is not None and quality.error_range:
        (low, high), unseen = quality.error_range, corrected.uncertainty
        high, error = (
            math.hypot(high, _UNSEEN_AT_MOST * unseen),
            math.hypot(quality.rms_error, unseen),
        )
        if high > _WIDEST * low:
            reason = "the readings leave the error uncertain by over 12 dB"
            return warnings, Quality(quality.explained, reason=reason)
        factor = max(_BEST_PROMISE * float(np.ptp(solution.pixels)) / high, 1.0) if high else 1.0
        quality = replace(
            quality, rms_error=factor * error, error_range=(factor * low, factor * high)
        )
    return warnings, quality
