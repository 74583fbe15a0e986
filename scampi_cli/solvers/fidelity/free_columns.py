"""A data step whose readings may also hold any multiple of some columns B.

    (z, θ) = argmin ‖y − Bθ − Fz‖²_W + λ‖z − v‖² + θᵀΛθ

The step is linear in the readings. So with R the fraction of the readings that it leaves,
θ = (BᵀWRB + Λ)⁻¹·BᵀW(y − Fz₀), where z₀ is the step that ignores B.

An inexact z₀ can make θ swing ever wider along a column that a picture nearly explains. A damping
μ adds μ‖B(θ − θ_last)‖²_W, which slows θ there and keeps the fixed point.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from .plane import Plane
from .steps import DataStep, settled_step

_UNSEEN = 1e-6  # of the best-determined mixture of columns: a picture explains a weaker one


class FreeColumns:
    """Wraps a `DataStep` of fixed λ. `ridge` is Λ, and `amounts` is θ after the last step."""

    def __init__(
        self,
        step: DataStep,
        plane: Plane,
        columns: Array,
        ridge: Array,
        penalty: float,
        correction: Array,
        predicted: Array,
        damping: float = 0.0,
    ) -> None:
        self._step, self._plane, self._predicted = step, plane, predicted
        self._correction, self.first_picture = correction[: plane.operator.size], step.first_picture
        self._pictures: Array | None = None
        if plane.operator.is_orthonormal:  # Fᵀ gives each picture back, so none is stored
            self._absorbed = columns * (plane.weights / (plane.weights + np.float32(penalty)))
            self._rows, self._picture = buffer(plane.operator.rows), buffer(plane.operator.size)
            self._adjoint = plane.operator.transform.plan_adjoint(self._rows, self._picture)
        else:
            alone = (replace(plane, y=buffer(one.size, one)) for one in columns)
            steps = [settled_step(one, penalty) for one in alone]
            self._pictures, self._absorbed = (np.array(part) for part in zip(*steps, strict=True))
        self._weighted = (columns * plane.weights).astype(np.float64)
        normal = self._weighted @ (columns - self._absorbed).T
        self._brake = damping * self._weighted @ columns.T if damping else np.zeros_like(normal)
        normal = (normal + normal.T) / 2 + ridge + self._brake
        self._inverse = np.linalg.pinv(normal, _UNSEEN, hermitian=True)
        self.amounts = np.zeros(len(columns))

    def __call__(self, penalty: float) -> None:
        self._step(penalty)
        descent = self._weighted @ (self._plane.y - self._predicted) + self._brake @ self.amounts
        self.amounts = self._inverse @ descent
        absorbed = self.amounts.astype(np.float32) @ self._absorbed
        self._predicted -= absorbed
        if self._pictures is None:
            self._rows[:] = absorbed
            self._adjoint()
            self._correction -= self._picture
        else:
            self._correction -= self.amounts.astype(np.float32) @ self._pictures
