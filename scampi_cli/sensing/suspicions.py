"""Signs that the set-up was described wrongly: at import, and once there is a picture."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..metrics import below_and_above_zero
from .acquisition import Modulation
from .measurements import Measurements
from .noise.pairs import UNSTEADY, sums_are_steady
from .operators.base import Array, Operator
from .operators.products import interleaved

_LEAST_READINGS = 16  # from which it is no chance that none is negative
_MOST_WAVES, _BY_CHANCE, _IMAGINARY = (
    6,
    3.0,
    0.01,
)  # on a side; times chance; of the readings' energy
_BRIGHT, _BY_NOISE = 0.2, 0.05  # of the largest reading
_NEGATIVE = 3.0  # the negative pixels' root mean square over the positive ones'
_LOST_MEAN = 0.1  # the same ratio, from which light seems to be missing
_DISTINCT = 0.95  # of the patterns: projections repeat a few rays
_FULL_SCALES = frozenset(2**bits - 1 for bits in (10, 12, 14, 15, 16, 23, 24))
_ZERO_FILLED, _LEAST_ZEROS = 0.1, 16  # a fraction of the readings, and a count
_FINELY_GRADED = 0.01  # of the other readings' median: a coarser step could round some to 0


@dataclass(frozen=True)
class Doubt:
    """Why no error can be predicted, and what the user is told if it calls for a remedy."""

    reason: str
    warning: str | None = None


def _forgotten_halves(readings: Array) -> Iterator[str]:
    """Readings of signed patterns scatter around 0."""
    taken = readings[~np.isnan(readings)]
    taken = taken / (np.abs(taken).max() or 1)
    is_bright = taken.min() >= -_BY_NOISE * taken.max() and np.median(taken) > _BRIGHT * taken.max()
    if is_bright and readings.shape[1] >= _LEAST_READINGS:
        pairs = taken[: min(taken.size, readings.shape[1]) // 2 * 2].reshape(-1, 2)
        is_steady = np.std(pairs.sum(axis=1)) < np.std(np.diff(pairs)[1:]) / 2
        advice = (
            "--pairs is probably missing"
            if is_steady
            else "if the patterns were 0/1, give --pairs or --binary"
        )
        yield f"no reading is negative, or hardly so; {advice}"


def padded_order(measurements: Measurements) -> str | None:
    """As many readings as pixels: a lab's Hadamard matrix of order 12, 20 or 24 gives that."""
    pixels, meta = math.prod(measurements.shape), measurements.meta
    padded = round(measurements._operator.pattern_energy)
    is_in_order = meta.get("patterns") in ("natural", "walsh", "sequency")
    if is_in_order and measurements.y.shape[-1] == pixels < padded:
        return (
            f"these are {pixels} of {padded} padded patterns, and so no complete scan; if your "
            "Hadamard matrix has an order that is no power of two, give it with --matrix"
        )
    return None


def complex_scene(measurements: Measurements) -> str | None:
    """Whether the coarsest waves fit complex readings far better with complex amplitudes."""
    operator, y = measurements._operator, np.atleast_2d(measurements.y)[0]
    side = min(math.isqrt(y.size // 8), _MOST_WAVES, *operator.shape)
    down, across = (
        np.cos(np.outer(range(side), np.arange(n) + 0.5) * np.pi / n) for n in operator.shape
    )
    if not side or not y.any():
        return None
    waves = np.array([operator.forward(np.outer(one, other)) for one in down for other in across])
    turned, y = (
        interleaved(1j * waves.view(np.complex128)),
        y / np.linalg.norm(y / np.abs(y).max()) / np.abs(y).max(),
    )
    real, both = (
        float(np.sum((y - terms @ np.linalg.lstsq(terms, y, rcond=1e-6)[0]) ** 2))
        for terms in (waves.T, np.vstack([waves, turned]).T)
    )
    if real - both > _BY_CHANCE * real * len(waves) / y.size + _IMAGINARY:
        return (
            "these readings call for a complex scene, and only a real one is recovered; give "
            "--complex"
        )
    return None


def suspicions(readings: Array, measurements: Measurements, modulation: Modulation) -> list[str]:
    found, operator, sums = list[str](), measurements._operator, measurements._steady_sums
    if modulation == Modulation() and -1 in (operator.levels() or ()):
        found += _forgotten_halves(readings)
    if sums is not None and not sums_are_steady(
        sums[0], np.atleast_2d(measurements.y)[0], measurements.noise_variance
    ):
        found.append(UNSTEADY)
    if not operator.sees_mean() and not np.isnan(readings[0, 0]):
        found.append(
            "the all-ones pattern is not among the patterns; if indices count from 1, "
            "give --one-based"
        )
    return found + list(filter(None, [padded_order(measurements)]))


def _blind_spots(operator: Operator) -> Iterator[Doubt]:
    """Random probes show both: an unseen pixel gets no light back, and repeats read in step."""
    if not operator.is_users_own or operator.tiles > 1:
        return
    random = np.random.RandomState(0)
    first, second = (operator.forward(random.standard_normal(operator.shape)) for _ in range(2))
    is_lit = np.abs(second) > 1e-9 * np.abs(second).max()
    angles = np.sort(np.arctan(first[is_lit] / second[is_lit]))
    distinct = 1 + np.count_nonzero(np.diff(angles) > 1e-11)
    if distinct < _DISTINCT * min(angles.size, math.prod(operator.shape)):
        yield Doubt(
            "patterns are repeated",
            f"only {distinct} of the {angles.size} patterns differ in more than their brightness, "
            "so the others measured nothing new; check the matrix",
        )
    light = np.abs(operator.adjoint(random.standard_normal(operator.count)))
    if (unseen := light <= 1e-13 * light.max()).any():
        yield Doubt(
            "part of the picture was never seen",
            f"no pattern sees {unseen.sum()} of the {unseen.size} pixels, so they were not "
            "measured and are only filled in; check --shape and the matrix",
        )


def _mean_is_saturated(measurements: Measurements, pixels: Array) -> bool:
    operator, y = measurements._operator, np.atleast_2d(measurements.y)
    varying = operator.informative()
    if varying.all() or not varying.any() or operator.tiles > 1 or measurements._shown is not None:
        return False
    all_ones = y[:, ~varying].max(axis=1)
    as_read = all_ones * math.sqrt(operator.pattern_energy)
    whole = np.abs(as_read - np.rint(as_read)) < 1e-6
    is_full_scale = any(value in _FULL_SCALES for value in np.rint(as_read[whole]))
    # Readings may also have been scaled to fill the range.
    if is_full_scale and measurements.value_range is None:
        below, above = below_and_above_zero(pixels)
        is_full_scale = below > _LOST_MEAN * above
    # A flat scene or a lone star reads the same under many patterns, but not under just a few.
    ties = np.count_nonzero(y[:, varying] == all_ones[:, None], axis=1)
    is_tied = ((ties > 0) & (all_ones == y.max(axis=1)) & (all_ones > 0)).any()
    is_clipped = (
        is_tied and measurements.noise_variance != 0 and np.unique(y[0]).size > y[0].size / 4
    )
    return bool(is_full_scale or is_clipped)


def _unmeasured_zeros(measurements: Measurements) -> int:
    """Exact zeros among finely graded readings, under patterns that are not empty."""
    y = np.abs(np.atleast_2d(measurements.y))
    zeros, others = (y == 0).all(axis=0), y[y > 0]
    least = max(_ZERO_FILLED * zeros.size, _LEAST_ZEROS)
    if measurements.noise_variance == 0 or not others.size or zeros.sum() <= least:
        return 0
    operator = measurements._operator_of(0)
    zeros &= operator.forward(np.random.RandomState(0).standard_normal(operator.scene_shape)) != 0
    is_graded = (
        others.min() < _FINELY_GRADED * np.median(others)
        and np.unique(others).size > others.size / 2
    )
    return int(zeros.sum()) if is_graded and zeros.sum() > least else 0


def _is_negative(measurements: Measurements, pixels: Array, y: Array) -> bool:
    bounds, first = measurements.value_range, measurements._operator_of(0)
    if bounds is not None:  # they have clipped the evidence, and a matrix is slow to invert
        is_lit = 2 * np.count_nonzero(pixels > bounds[0]) > pixels.size and pixels.mean() > 0
        if bounds[0] < 0 or is_lit or np.dot(first.forward(np.ones(first.scene_shape)), y[0]) >= 0:
            return False
        pixels = first.least_norm(y[:1])
    below, above = below_and_above_zero(pixels)
    return below > _NEGATIVE * above and pixels.size > 1


def after_solving(measurements: Measurements, pixels: Array, y: Array) -> list[Doubt]:
    """`pixels` were solved from `y`, which are the readings less their faults."""
    found, sees_mean = (
        list(_blind_spots(measurements._operator)),
        measurements._operator.sees_mean(),
    )
    if not sees_mean:
        warning = "the all-ones pattern was not measured, so the picture's mean is unknown"
        found.insert(0, Doubt("the mean is unknown", warning))
    if _mean_is_saturated(measurements, pixels):
        warning = (
            "the all-ones reading seems saturated, so the picture's mean is lost and may be too "
            "low; scan again with less light or gain"
        )
        found.append(Doubt("the mean is unknown", warning))
    # A sensor's zeros are its black.
    if measurements._operator.is_in_time and (zeros := _unmeasured_zeros(measurements)):
        warning = (
            f"{zeros} readings are exactly 0, and look unmeasured; leave them empty in a table "
            "and import it with --spectrum, or list the others with --indices"
        )
        found.append(Doubt("some readings seem unmeasured", warning))
    first = pixels.reshape(len(y), *measurements._operator.scene_shape)[0]
    if wrong := padded_order(measurements) or measurements._operator.misfit(y[0], first):
        found.append(Doubt("the set-up seems wrong", wrong))
    if sees_mean and not measurements._is_complex and _is_negative(measurements, pixels, y):
        warning = (
            "the picture is negative: if the signal falls as the light rises, or pairs come "
            "negative half first, import with --invert"
        )
        found.append(Doubt("the picture is negative", warning))
    return found
