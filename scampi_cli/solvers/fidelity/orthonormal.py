"""The data step for orthonormal rows: z − v = Fᵀ·(w / (w + λ))·(y − Fv)."""

from __future__ import annotations

import math

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import conjugate_gradients
from .iterative import smooth_picture_of
from .plane import Plane

_MOST_STEPS, _FEW_STEPS = 300, 8
_NEARLY_COMPLETE = 0.7  # rows for each pixel, from which noiseless readings may fix the picture
_SOLVED = 1e-13  # for each row: the squared gradient that float32 leaves


class OrthonormalStep:
    """A `DataStep` in one forward and one adjoint transform."""

    def __init__(self, plane: Plane, point: Array, correction: Array, predicted: Array) -> None:
        transform, self._residual = plane.operator.transform, buffer(plane.operator.rows)
        self._plane, self._predicted, self._penalty = plane, predicted, math.nan
        self._forward = transform.plan_forward(point, predicted)
        self._adjoint = transform.plan_adjoint(self._residual, correction)

    def _gains_for(self, penalty: float) -> Array:
        """The fraction of each row's residual that the step removes."""
        if penalty != self._penalty:
            weights, self._penalty = self._plane.weights, penalty
            self._gains = weights / (weights + np.float32(min(penalty + 1e-30, 1e30)))
        return self._gains

    def __call__(self, penalty: float) -> None:
        self._forward()
        np.subtract(self._plane.y, self._predicted, out=self._residual)
        self._residual *= self._gains_for(penalty)
        self._predicted += self._residual
        self._adjoint()

    def first_picture(self) -> Array:
        """The back-projection, unless it has gaps that a prior would take for a pattern."""
        plane = self._plane
        if smooth_scene := plane.operator.form.smooth_scene:
            return smooth_scene(plane.y, plane.weights > 0)
        if plane.operator.has_gaps:
            return smooth_picture_of(plane)
        return plane.operator.adjoint(plane.y * (plane.shares * ~plane.operator.mean_rows))


def smallest_change(plane: Plane, rows: Array) -> Array:
    """The flat picture of least length whose readings are these, on the rows that have a weight."""
    operator, used = plane.operator, plane.weights > 0
    rows, response = (rows * used).astype(np.float32), np.zeros(0)
    if operator.size == operator.pixels:
        return operator.adjoint(rows)

    # Over the real pixels alone the rows are not orthonormal, so this takes conjugate gradients.
    def normal(change: Array) -> Array:
        nonlocal response
        return operator.adjoint(response := operator.forward(change) * used)

    def gradient_after(step: float) -> Array:
        return operator.adjoint(np.subtract(rows, step * response, out=rows))

    # Few steps regularise: only noiseless readings that fix the picture are fitted to the end.
    if plane.noise:
        steps = 1 if operator.is_random else _FEW_STEPS
    else:
        is_fixed = operator.rows > _NEARLY_COMPLETE * operator.pixels or not operator.is_random
        steps = _MOST_STEPS if is_fixed else _FEW_STEPS
    enough = _SOLVED * operator.rows
    return conjugate_gradients(
        normal, operator.adjoint(rows), steps, atol=enough, on_step=gradient_after
    )
