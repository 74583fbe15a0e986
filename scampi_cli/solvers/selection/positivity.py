"""Whether a scene with no value range is light, which cannot be negative."""

from __future__ import annotations

import math

import numpy as np

from ...metrics import root_mean_square
from ...sensing.measurements import Measurements
from ..result import Solution

LIGHT = (0.0, math.inf)
# The negative pixels' root mean square over the whole picture, against the largest likely error.
_MOST_NEGATIVE, _WORTH_SOLVING = 0.75, 0.06
_MOST_OF_PICTURE = 0.35  # against the positive pixels', whatever error is expected
_CLEARLY_WORSE, _NEGLIGIBLE = 3.0, 0.1  # in standard errors, and as a share of the held-out error
_DARK_NOISE = 0.1  # of the brightest reading: how far below 0 noise may take a dark one


def is_picture_of_light(measurements: Measurements) -> bool:
    """Whether a sensor took it. A lensless camera's free solve is too poor to show the bound."""
    operator, y = measurements._operator, measurements.y
    return not operator.is_in_time and operator.sees_mean() and y.min() > -_DARK_NOISE * y.max()


def _negative_share(solution: Solution) -> float:
    negative = root_mean_square(np.minimum(solution.pixels, 0))
    if negative > _MOST_OF_PICTURE * root_mean_square(np.maximum(solution.pixels, 0)):
        return math.inf
    rounding = 1e-5 * root_mean_square(solution.pixels)
    return negative and negative / max(solution.quality.rough_error or 0.0, rounding)


def is_plausible(free: Solution) -> bool:
    """If the scene is light, then all that lies below 0 is error, and cannot exceed the error."""
    return _negative_share(free) < _MOST_NEGATIVE


def matters(free: Solution) -> bool:
    """Whether enough lies below 0 to be worth a bounded solve."""
    return _negative_share(free) > _WORTH_SOLVING


def is_confirmed(bounded: Solution, free: Solution) -> bool:
    """Unless the bound makes the held-out readings harder to predict."""
    if bounded.residual is None or free.residual is None or not free.residual.any():
        return True
    if bounded.residual.size != free.residual.size:
        return True
    unit = root_mean_square(free.residual)
    losses = (bounded.residual / unit) ** 2 - (free.residual / unit) ** 2
    return bool(losses.mean() <= _CLEARLY_WORSE * losses.std() / losses.size**0.5 + _NEGLIGIBLE)
