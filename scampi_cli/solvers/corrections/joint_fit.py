"""The picture of least total variation, where the readings may also hold some given faults.

    minimise ‖y − Bθ − Fx‖² + λ·TV(x) over x and θ

What remains of y is then the slope of TV along each row. It is in proportion to what the other rows
fail to predict of that row, and is bounded however strong the scene's own readings are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ..driver import Starts, advance
from ..fidelity.free_columns import FreeColumns
from ..fidelity.plane import Plane
from ..methods.tv import TvIteration
from ..monitor import Monitor
from ..robust import variation

_THRESHOLD = 0.1  # for pixels of variance 1
_DAMPINGS = (0.0, 0.03, 1.0)  # each is taken up only when the last one has diverged
_FIRST_STEPS, _BLOWN_UP = 10, 10.0  # a misfit that grows so much after these steps has diverged


class JointFit:
    """Each call goes on from the last."""

    def __init__(self, plane: Plane, monitor: Monitor) -> None:
        """`plane` has a first estimate of the readings without their faults."""
        self._plane, self._monitor = plane, monitor
        self._starts: Starts = [None]
        self._dampings: Sequence[float] = _DAMPINGS
        self.picture = np.zeros(plane.operator.shape)

    def __call__(
        self, rows: Array, missing: Array, columns: Array, prior: Array, steps: int
    ) -> tuple[Array, Array]:
        """θ and y − Bθ − Fx. The `missing` rows count for nothing, and `prior` is θ's precision."""
        while (fitted := self._fit(rows, missing, columns, prior, steps)) is None:
            self._dampings = self._dampings[1:]
        return fitted

    def _fit(
        self, rows: Array, missing: Array, columns: Array, prior: Array, steps: int
    ) -> tuple[Array, Array] | None:
        """None, if it diverged and a stronger damping is left to try."""
        plane, operator = self._plane, self._plane.operator
        rows = (rows - plane.offset * operator.flat_response.astype(np.float64)) / plane.scale
        plane = replace(plane, y=buffer(operator.rows, rows)).without(missing)
        run = TvIteration([plane], self._starts, [plane.filling_weight], True, _THRESHOLD)
        (iterate,), lengths = run.planes, np.linalg.norm(columns, axis=1) + 1e-300
        image = iterate.state.image[: operator.pixels]
        if self._starts[0] is None:
            image[:] = iterate.data_step.first_picture()
        if len(columns):
            # The gradients' Laplace law has the scale TV / M, which turns nats into this objective.
            nat = (
                plane.filling_weight * variation(image.reshape(operator.shape)) / operator.measured
            )
            units = plane.scale / lengths
            free = iterate.data_step = FreeColumns(
                iterate.data_step, plane, (columns / lengths[:, None]).astype(np.float32),
                nat / 2 * prior * np.outer(units, units),
                iterate.penalty, iterate.correction, iterate.predicted, self._dampings[0],
            )  # fmt: skip
        misfits = list[float]()
        for count in (_FIRST_STEPS, steps - _FIRST_STEPS):
            advance(run, self._monitor, count)
            amounts = free.amounts / lengths if len(columns) else lengths
            residual = rows - iterate.predicted - amounts @ columns
            misfits.append(float(plane.weights @ residual**2))
        if not misfits[1] <= _BLOWN_UP * misfits[0] and len(self._dampings) > 1:
            return None
        self._starts, self.picture = [iterate.state], plane.restore(image)
        return plane.scale * amounts, plane.scale * residual
