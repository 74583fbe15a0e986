"""A picture with mirrored margins, and the sums onto which patches are averaged back."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .runtime.simd import LANES
from .runtime.tasks import Array, buffer, padded


class Canvas:
    def __init__(
        self, shape: tuple[int, int], margin: int, least_side: int = 1, planes: int = 1
    ) -> None:
        """Several planes share their weights."""
        self._stack = (planes,) if planes > 1 else ()
        margins = [max(margin, -(-(least_side - side) // 2)) for side in shape]
        self.height, self.width = (side + 2 * m for side, m in zip(shape, margins, strict=True))
        self.pitch = padded(self.width) + LANES
        if self.pitch % (2 * LANES) == 0:
            self.pitch += LANES  # an odd number of cache lines spreads the rows over the cache
        self._inside: Any = (
            ...,
            *(slice(m, m + side) for side, m in zip(shape, margins, strict=True)),
        )
        self._mirrors = []
        for side, m in zip(shape, margins, strict=True):
            sources = np.pad(np.arange(side), m, mode="symmetric") + m
            outside = np.r_[:m, m + side : side + 2 * m]
            self._mirrors.append((outside, sources[outside]))
        self.sums = self.layer()
        self.weights = buffer(self.height * self.pitch).reshape(self.height, self.pitch)

    def layer(self) -> Array:
        shape = (*self._stack, self.height, self.pitch)
        return buffer(math.prod(shape)).reshape(shape)

    def paint(self, image: Array, layer: Array) -> None:
        layer[self._inside] = image.reshape(layer[self._inside].shape)
        self._mirror(layer)

    def clear(self) -> None:
        self.sums.fill(0)
        self.weights.fill(0)

    def average(self, image: Array) -> None:
        sums = self.sums[self._inside]
        np.divide(sums, self.weights[self._inside], out=image.reshape(sums.shape))

    def _mirror(self, layer: Array) -> None:
        (rows, source_rows), (columns, source_columns) = self._mirrors
        layer[..., columns] = layer[..., source_columns]
        layer[..., rows, :] = layer[..., source_rows, :]
