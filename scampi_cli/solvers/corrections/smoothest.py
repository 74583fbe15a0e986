"""The picture of least total variation, where the readings may also hold some given faults.

    minimise ‖y − Bθ − Fx‖² + λ·TV(x) over x and θ

What remains of y is then the slope of TV along each row. That is bounded however strong the scene's
own readings are, and steep along a pattern that a spike has back-projected into the picture.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ..driver import Starts, advance
from ..fast_operator import FastOperator
from ..fidelity.orthonormal import OrthonormalStep
from ..methods.tv import TvIteration
from ..monitor import Monitor
from ..problem import Plane

_WEIGHT, _THRESHOLD = 0.01, 0.1  # for pixels of variance 1: it should fill in, and hardly denoise


class Smoothest:
    """Each call goes on from the last."""

    def __init__(self, operator: FastOperator, y: Array, monitor: Monitor) -> None:
        """`y` is a first estimate of the rows without their faults."""
        self._operator, self._monitor = operator, monitor
        plane = Plane.normalised(operator, y, None, None)
        self._plane = plane if plane.scale else replace(plane, scale=abs(plane.offset) or 1.0)
        self._starts: Starts = [None]
        self.picture = self._plane.restore(operator.adjoint(plane.y * plane.shares))

    def residual(self, y: Array, missing: Array, terms: Array, steps: int) -> Array:
        """y − Fx, when the `missing` rows and any multiple of the `terms` cost nothing."""
        operator, plane = self._operator, self._plane
        mean = plane.offset * operator.flat_response.astype(np.float64)
        plane = replace(plane, y=buffer(operator.rows, (y - mean) / plane.scale)).without(missing)
        run = TvIteration([plane], self._starts, [_WEIGHT], True, _THRESHOLD)
        (iterate,) = run.planes
        if self._starts[0] is None:
            iterate.state.image[: operator.pixels] = (
                self.picture.ravel() - plane.offset
            ) / plane.scale
        if len(terms):
            assert isinstance(iterate.data_step, OrthonormalStep)
            iterate.data_step.set_free(terms, iterate.stiffness)
        advance(run, self._monitor, steps)
        self._starts, self.picture = (
            [iterate.state],
            plane.restore(iterate.state.image[: operator.pixels]),
        )
        return y - mean - plane.scale * iterate.predicted.astype(np.float64)
