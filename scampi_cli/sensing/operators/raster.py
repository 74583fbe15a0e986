"""One pixel at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .base import (
    Array,
    FastForm,
    Operator,
    PlainTransform,
    Reordering,
    Shape,
)
from .stored import Stored, check_count


@dataclass(frozen=True, eq=False)
class RasterOperator(Operator):
    """y = x[places], with x flattened by rows."""

    shape: Shape
    places: Array

    names, reads_pixels, sweeps_scene = ("raster",), True, True

    @property
    def count(self) -> int:
        return self.places.size

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        check_count(count, stored.size("places"), "'places' has")
        return cls(shape, stored.distinct_indices("places", math.prod(shape)))

    def arrays(self) -> dict[str, ArrayLike]:
        return {"places": self.places}

    def forward(self, image: Array) -> Array:
        return image.ravel()[self.places].astype(np.float64)

    unsigned = forward

    def adjoint(self, values: Array) -> Array:
        return np.bincount(self.places, values, math.prod(self.shape)).reshape(self.shape)

    def transposed(self) -> Operator:
        rows, columns = np.divmod(self.places, self.shape[1])
        return RasterOperator(self.shape[::-1], columns * self.shape[0] + rows)

    def pattern(self, index: int) -> Array:
        return np.eye(1, math.prod(self.shape), int(self.places[index]), np.int8).reshape(
            self.shape
        )

    def levels(self) -> frozenset[int]:
        return frozenset((0, 1))

    @property
    def is_nonnegative(self) -> bool:
        return True

    def informative(self) -> Array:
        return np.ones(self.count, bool)

    def sees_mean(self) -> bool:
        return True

    def subset(self, readings: Array) -> Operator:
        return replace(self, places=self.places[readings])

    def identities(self) -> tuple[Array, float]:
        return self.places, 1.0

    def solver_bytes(self) -> int:
        return 8 * self.count

    def _is_spread(self) -> bool:
        """Whether the gaps are no wider than random pixels would leave."""
        side = math.ceil(3 * math.sqrt(math.prod(self.shape) / self.count))
        rows, columns = (part // side for part in np.divmod(self.places, self.shape[1]))
        down, across = (max(length // side, 1) for length in self.shape)
        cells = np.minimum(rows, down - 1) * across + np.minimum(columns, across - 1)
        return bool(np.mean(np.bincount(cells, minlength=down * across) > 0) > 0.97)

    def fast_form(self, weights: Array | None = None) -> FastForm:
        places = self.places.astype(np.intp)

        def scatter(values: Array, out: Array) -> None:
            out.fill(0)
            out[places] = values

        transform = PlainTransform(
            math.prod(self.shape),
            self.count,
            lambda image, out: np.take(image, places, out=out, mode="clip"),
            scatter,
        )
        return FastForm(
            transform,
            math.prod(self.shape),
            Reordering(np.arange(self.count)),
            np.ones(self.count) if weights is None else weights,
            is_random=self._is_spread(),
            roughness=lambda: np.full((2, self.count), 2.0),
            squared=transform,
            is_local=True,
        )


def first(shape: Shape, count: int, seed: int) -> RasterOperator:
    return RasterOperator(shape, np.arange(count, dtype=np.int32))
