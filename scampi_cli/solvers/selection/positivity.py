"""Whether a scene with no value range is light, which cannot be negative."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...metrics import below_and_above_zero
from ...sensing.operators.base import Array
from ..fidelity.plane import Bounds
from ..monitor import Monitor
from ..result import Solution
from . import judge

LIGHT = (0.0, math.inf)
# Limits on the negative pixels' root mean square. The first three are against the largest likely
# error, and the others against the positive pixels'.
_WORTH_SOLVING, _WITHIN_ERROR, _BEYOND_ERROR = 0.06, 0.75, 3.0
_WORTH_CLIPPING, _WORTH_TRYING = 0.35, 0.6
_NEGLIGIBLE = 0.03  # of the held-out error
Solve = Callable[[Bounds], Solution]


def solve_as_light(draft: Solve, solve: Solve, keeps_bounds: bool, monitor: Monitor) -> Solution:
    """A free solve shows whether the scene may be light. If so, the bound is the milder candidate.

    A method that `keeps_bounds` runs again within it, and the judge decides. Another's picture is
    clipped, if all that lies below 0 could be error. `solve` finishes what `draft` began.
    """
    with monitor.stage("", 0.7):
        free = draft(None)
    below, above = below_and_above_zero(free.pixels)
    error = max(free.quality.rough_error or 0.0, 1e-5 * above)
    if not (keeps_bounds and _WORTH_SOLVING * error < below < _WORTH_TRYING * above):
        del free  # the last run needs its room
        free = solve(None)
        if below > min(_WITHIN_ERROR * error, _WORTH_CLIPPING * above):
            return free
        np.maximum(free.pixels, 0, out=free.pixels)
        return replace(free, bounds=LIGHT)
    residual = free.residual
    del free
    with monitor.stage("at or above 0", 1):
        is_light = _prefers_bound(draft(LIGHT).residual, residual, below > _BEYOND_ERROR * error)
        return solve(LIGHT if is_light else None)


def _prefers_bound(bounded: Array, free: Array, is_beyond_error: bool) -> bool:
    """From their held-out residuals."""
    if free.size != bounded.size or not free.size:
        return True
    if is_beyond_error:  # no error explains the negative pixels, so the free picture is the milder
        return judge.advantage(bounded, free) > judge.CLEARLY_BETTER
    return not judge.advantage(free * math.sqrt(1 + _NEGLIGIBLE), bounded) > judge.SURELY_BETTER
