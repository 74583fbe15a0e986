"""Hestenes and Stiefel's method, for every linear system that Scampi solves by iteration."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .arrays import Array

_ROUNDING = 30  # in units of the last place: what a transform and its adjoint leave
# Widening a long float32 array takes most of a dot product's time, so short runs are summed first.
_LONG, _RUN, _FLOAT32_HOLDS = 1 << 15, 256, 1e-25


def inner(left: Array, right: Array) -> float:
    """A dot product, added up in float64. np.dot would make it depend on BLAS's thread count."""
    left, right, total = left.reshape(-1), right.reshape(-1), 0.0
    if left.dtype == right.dtype == np.float32 and left.size >= _LONG:
        whole = left.size - left.size % _RUN
        runs = np.einsum(
            "ij,ij->i", left[:whole].reshape(-1, _RUN), right[:whole].reshape(-1, _RUN)
        )
        if _FLOAT32_HOLDS < abs(head := float(runs.sum(dtype=np.float64))) < 1 / _FLOAT32_HOLDS:
            left, right, total = left[whole:], right[whole:], head
    return total + float(np.einsum("i,i", left, right, dtype=np.float64))


def conjugate_gradients(
    normal: Callable[[Array], Array],
    gradient: Array,
    steps: int,
    *,
    inverse_diagonal: Array | float = 1.0,
    rtol: float = 0.0,
    atol: float = 0.0,
    on_step: Callable[[float], Array | None] | None = None,
) -> Array:
    """The x with normal(x) = gradient, from 0. `gradient` is left as what remains of it.

    The tolerances bound its preconditioned square. `on_step` gets the length of each step along
    the direction that `normal` saw last. It may return the gradient, computed anew: on a singular
    system the updated one gathers rounding errors in the null space, and long runs diverge.
    """
    solution, direction = np.zeros_like(gradient), inverse_diagonal * gradient
    slope = inner(gradient, direction)
    solved = max(rtol * slope, atol)
    rounding, longest = _ROUNDING * float(np.finfo(gradient.dtype).eps), math.inf
    for _ in range(steps):
        if not slope > solved:
            break
        response = normal(direction)
        if not (curvature := inner(direction, response)) > 0:
            break
        step = slope / curvature
        if step > (longest := min(longest, step / rounding)):  # along what only rounding made
            break
        solution += step * direction
        gradient -= step * response
        if on_step and (anew := on_step(step)) is not None:
            gradient[:] = anew
        scaled = inverse_diagonal * gradient
        slope, last_slope = inner(gradient, scaled), slope
        direction = scaled + slope / last_slope * direction
    return solution
