"""Statistics that a few wild values do not sway."""

from __future__ import annotations

import numpy as np

from ..sensing.operators.base import Array

NORMAL_DEVIATIONS = 1.4826  # in a median absolute deviation
_MOST_ROWS = 8192
_RECURRING = 0.25  # of the readings: so few distinct ones, or so many zeros
_GAP = 0.02  # of the usual size: readings that come nearer to 0 show that its zeros are no rounding


def thinned(values: Array) -> Array:
    """Every few of very many, which is enough for a median. An odd step shuns a mosaic's period."""
    return values[:: len(values) // _MOST_ROWS | 1]


def robust_deviation(values: Array) -> float:
    """The standard deviation about 0, from the median size."""
    return NORMAL_DEVIATIONS * float(np.median(np.abs(thinned(values.ravel()))))


def student_cost(readings: Array, deviations: Array) -> float:
    """−2·log of their likelihood under Student's law, since a few are always far stronger."""
    return 4 * float(np.sum(np.log1p((readings / deviations) ** 2 / 3)))


def running_median(values: Array, window: int) -> Array:
    """Of blocks, joined by straight lines."""
    blocks = max(values.size // window, 1)
    size = values.size // blocks
    ranked = np.sort(values[: blocks * size].reshape(blocks, size))  # quicker than np.median
    medians = (ranked[:, (size - 1) // 2] + ranked[:, size // 2]) / 2
    return np.interp(np.arange(values.size), (np.arange(blocks) + 0.5) * size - 0.5, medians)


def digitiser_step(readings: Array) -> float:
    """The gap between their levels, if the digitiser is coarse; or else its dead zone about 0."""
    sample = thinned(readings.ravel())
    if (levels := np.unique(sample)).size < 2:
        return 0.0
    if levels.size < _RECURRING * sample.size and np.mean(sample == 0) < _RECURRING:
        return float(np.quantile(np.diff(levels), 0.25))
    sizes = np.abs(levels[levels != 0])
    has_dead_zone = np.mean(sample == 0) >= _RECURRING and sizes.min() > _GAP * np.median(sizes)
    return float(sizes.min()) if has_dead_zone else 0.0


def variation(image: Array) -> float:
    """Anisotropic total variation."""
    steps = (np.abs(np.diff(image, axis=axis)).sum(dtype=np.float64) for axis in (0, 1))
    return float(sum(steps)) + 1e-30
