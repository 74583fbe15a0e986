"""The data step from a stored factorisation, F = U·diag(s)·V.

    z − v = Vᵀ·(s / (s² + λ))·Uᵀ(y − Fv)

One factorisation serves every λ and every fold. A row that is left out is given the value that the
fit itself predicts, so that it has no effect: Woodbury's identity, on those rows alone.
"""

from __future__ import annotations

import math

import numpy as np

from ...sensing.operators.base import Array
from .iterative import LEAST_PENALTY, smooth_picture_of
from .plane import Plane


class FactorisedStep:
    """An exact `DataStep` for a dense matrix."""

    def __init__(self, plane: Plane, point: Array, correction: Array, predicted: Array) -> None:
        operator = plane.operator
        assert operator.form.svd is not None
        svd = self._svd = operator.form.svd()
        self._plane, self._point, self._correction = plane, point[: operator.pixels], correction
        self._predicted, self._penalty, used = predicted, math.nan, plane.weights > 0
        self._unit = float(np.max(plane.weights / svd.roots**2))
        self._least_penalty = LEAST_PENALTY * float(np.sort(svd.values)[-2:][0]) ** 2
        self._along = (svd.roots * used * plane.y) @ svd.left
        self._left_out = svd.left[~used]

    def _prepare(self, penalty: float) -> None:
        squares = self._svd.values**2
        self._penalty = penalty
        self._gains = squares / (squares + max(penalty / self._unit, self._least_penalty))
        scaled = self._left_out * np.sqrt(self._gains)
        unfitted = (1 + 1e-12) * np.eye(len(scaled)) - scaled @ scaled.T
        self._fill_in = np.linalg.inv(unfitted)

    def __call__(self, penalty: float) -> None:
        if penalty != self._penalty:
            self._prepare(penalty)
        svd, left_out = self._svd, self._left_out
        seen = svd.values * (svd.right @ self._point)
        removed = self._gains * (self._along - seen)
        if left_out.size:
            filled_in = self._fill_in @ (left_out @ (seen + removed))
            removed += self._gains * (filled_in @ left_out)
        change = self._correction[: self._point.size]
        np.matmul((removed / svd.values).astype(np.float32), svd.right, out=change)
        self._predicted[:] = self._plane.operator.forward(self._point + change)

    def first_picture(self) -> Array:
        """The linear estimate."""
        return smooth_picture_of(self._plane)
