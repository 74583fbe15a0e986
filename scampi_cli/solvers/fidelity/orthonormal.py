"""The data step for orthonormal rows: z − v = Fᵀ·(w / (w + λ))·(y − Fv)."""

from __future__ import annotations

import math

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ..problem import Plane


class OrthonormalStep:
    """A `DataStep` in one forward and one adjoint transform."""

    def __init__(self, plane: Plane, point: Array, correction: Array, predicted: Array) -> None:
        transform, self._residual = plane.operator.form.transform, buffer(plane.operator.rows)
        self._plane, self._predicted, self._stiffness = plane, predicted, math.nan
        self._free: Array | None = None
        self._forward = transform.plan_forward(point, predicted)
        self._adjoint = transform.plan_adjoint(self._residual, correction)

    def _gains_for(self, stiffness: float) -> Array:
        """The fraction of each row's residual that the step removes."""
        if stiffness != self._stiffness:
            weights, self._stiffness = self._plane.weights, stiffness
            self._gains = weights / (weights + np.float32(min(stiffness + 1e-30, 1e30)))
        return self._gains

    def set_free(self, terms: Array, stiffness: float) -> None:
        """Let any multiple of these (terms, rows) be added to Fz at no cost."""
        root = np.sqrt(self._gains_for(stiffness))
        _, sizes, free = np.linalg.svd(terms * root, full_matrices=False)
        self._free = (free[sizes > 1e-9 * sizes[0]] * root).astype(np.float32)

    def __call__(self, stiffness: float) -> None:
        self._forward()
        residual, free = np.subtract(self._plane.y, self._predicted, out=self._residual), self._free
        if free is None:
            residual *= self._gains_for(stiffness)
        else:
            np.subtract(
                self._gains_for(stiffness) * residual, (free @ residual) @ free, out=residual
            )
        self._predicted += self._residual
        self._adjoint()

    def first_picture(self) -> Array:
        """The back-projection."""
        plane = self._plane
        return plane.operator.adjoint(plane.y * (plane.shares * ~plane.operator.mean_rows))
