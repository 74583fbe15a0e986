"""A quick picture that predicts each row from the others, so that a fault cannot explain itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...kernels.total_variation import CURVATURE
from ...sensing.operators.base import Array
from ..driver import Starts, advance
from ..fidelity.operator import FastOperator
from ..fidelity.plane import Plane
from ..monitor import Monitor
from ..robust import robust_deviation
from .tv import TvIteration

_FOLDS = 6
_STEPS, _TURNS = 30, 2
_WEIGHT = 0.1  # of TV, in deviations of the residual: it should fill in, and hardly denoise
PENALTY = _WEIGHT / 2 * CURVATURE
"""The λ of its data steps."""


class Pilot:
    """Total variation, which converges with any patterns. Each call goes on from the last."""

    def __init__(self, operator: FastOperator, monitor: Monitor, folds: int = _FOLDS) -> None:
        """With fewer `folds`, only the rows that are `held` get predicted. One fold is for a large
        scan, whose figures are means over so many rows that a rougher picture serves.
        """
        self._operator, self._monitor = operator, monitor
        drawn = np.random.RandomState(0).permutation(np.flatnonzero(~operator.mean_rows))
        self._folds = [drawn[fold::_FOLDS] for fold in range(folds)]
        self.held = np.concatenate(self._folds)
        self._starts: list[Starts] = [[None]] * folds
        self._scale, self._steps = 0.0, _STEPS if folds > 1 else _STEPS // 2

    def go_on_with(self, operator: FastOperator) -> None:
        """One whose rows are much like the last one's."""
        self._operator = operator

    def residual(self, y: Array) -> Array:
        """Each row less its prediction from the others."""
        residual = self._operator.centred(y)
        for _ in range(_TURNS):
            pictures = self.pictures(y, robust_deviation(residual[self.held]))
            residual = y - self.predictions(pictures, y)
        return residual

    def pictures(self, y: Array, deviation: float) -> list[Array]:
        """One without each fold, in the archive's units. `deviation` is the last residual's."""
        operator = self._operator
        plane = Plane.normalised(operator, y)
        if not plane.scale:
            return [np.full(operator.shape, plane.offset)] * len(self._folds)
        self._scale = self._scale or plane.scale
        y = buffer(operator.rows, plane.y * (plane.scale / self._scale))
        plane, pictures = replace(plane, y=y, scale=self._scale), []
        error = min(max(deviation / self._scale, 1e-3), 1.0)
        for at, rows in enumerate(self._folds):
            run = TvIteration(
                [plane.without(rows)], self._starts[at], [_WEIGHT * error], True, error
            )
            advance(run, self._monitor, self._steps)
            self._starts[at] = [state := run.planes[0].state]
            pictures.append(plane.restore(state.image[: operator.pixels]))
        return pictures

    def predictions(self, pictures: list[Array], y: Array) -> Array:
        """Each row, from the picture that did not see it. A mean row predicts itself."""
        predicted, flat = y.copy(), self._operator.flat_response
        for picture, rows in zip(pictures, self._folds, strict=True):
            mean = picture.mean()  # float32 would round a bright, even scene away
            predicted[rows] = (
                self._operator.forward(picture.ravel() - mean)[rows] + mean * flat[rows]
            )
        return predicted
