"""Haar's patterns, as the table of Mallat's pyramid holds them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from .base import (
    Array,
    FastForm,
    Operator,
    PlainTransform,
    Reordering,
    Shape,
    padded_places,
    padded_shape,
)
from .stored import Stored, check_count


def _levels(shape: Shape) -> list[Shape]:
    """The part of the table that each level fills, from fine to coarse."""
    (height, width), parts = shape, []
    while height * width > 1:
        parts.append((height, width))
        height, width = max(height // 2, 1), max(width // 2, 1)
    return parts


def _analyse(table: Array, sign: int = -1) -> Array:
    """In place, with sums and differences that are not normalised. Sign +1 gives |patterns|."""
    for height, width in _levels(table.shape):
        for part in (table[:height, :width], table[:height, :width].T):
            if half := len(part) // 2:
                first, second = part[0::2], part[1::2]
                part[:half], part[half:] = (
                    first + second,
                    first - second if sign < 0 else first + second,
                )
    return table


def _synthesise(table: Array, sign: int = -1) -> Array:
    """The adjoint of `_analyse`."""
    for height, width in reversed(_levels(table.shape)):
        for part in (table[:height, :width].T, table[:height, :width]):
            if half := len(part) // 2:
                sums, steps = part[:half], part[half:]
                part[0::2], part[1::2] = sums + steps, sums - steps if sign < 0 else sums + steps
    return table


def _cells(padded: Shape) -> Array:
    """(2, H, W): for each entry of the table, the height and the width of its pattern."""
    cells = np.empty((2, *padded), np.int32)
    cells[:, 0, 0] = padded
    for height, width in _levels(padded):
        cells[0, :height, :width] = padded[0] // max(height // 2, 1)
        cells[1, :height, :width] = padded[1] // max(width // 2, 1)
    return cells


@dataclass(frozen=True, eq=False)
class HaarOperator(Operator):
    """y = (the table of the zero-padded picture)[places] / √P, for patterns of 0 and ±1."""

    shape: Shape
    places: Array

    names, sweeps_scene = ("haar",), True

    @property
    def count(self) -> int:
        return self.places.size

    @property
    def pattern_energy(self) -> float:
        return math.prod(padded_shape(self.shape))

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        check_count(count, stored.size("places"), "'places' has")
        size = math.prod(padded_shape(shape))
        limits.check_memory(24 * size, "a {}x{} picture".format(*shape), "check 'shape'")
        return cls(shape, stored.distinct_indices("places", size))

    def arrays(self) -> dict[str, ArrayLike]:
        return {"places": self.places}

    def _shown(self, image: Array, sign: int) -> Array:
        table = np.zeros(padded_shape(self.shape))
        table[: self.shape[0], : self.shape[1]] = image
        return _analyse(table, sign).ravel()[self.places]

    def forward(self, image: Array) -> Array:
        return self._shown(image, -1) / math.sqrt(self.pattern_energy)

    def unsigned(self, image: Array) -> Array:
        return self._shown(image, 1)

    def adjoint(self, values: Array) -> Array:
        table = np.zeros(padded_shape(self.shape))
        table.flat[self.places] = values / math.sqrt(self.pattern_energy)
        return _synthesise(table)[: self.shape[0], : self.shape[1]]

    @cached_property
    def _sides(self) -> Array:
        return _cells(padded_shape(self.shape)).reshape(2, -1)[:, self.places].astype(np.float64)

    def least_norm(self, y: Array) -> Array:
        """Each pattern is weighed to unit length, or with padding the steps would be many."""
        factors = self.pattern_energy / self._sides.prod(axis=0)
        if self.shape == padded_shape(self.shape):
            return np.stack([self.adjoint(plane * factors) for plane in y])
        return np.stack([self._conjugate_gradients(plane, factors) for plane in y])

    @cached_property
    def expected_sums(self) -> Callable[[Array], Array] | None:
        """The coarser patterns give the light on a pattern's cell, if they were all measured."""
        areas, padded = self._sides.prod(axis=0), padded_shape(self.shape)
        if np.sum(areas > areas.min()) < np.sum(_cells(padded).prod(axis=0) > areas.min()):
            return None

        def sums(y: Array) -> Array:
            table = np.zeros(padded)
            table.flat[self.places] = y / areas
            return _analyse(_synthesise(table), 1).ravel()[self.places]

        return sums

    def transposed(self) -> Operator:
        height, width = padded_shape(self.shape)
        down, across = np.divmod(self.places, width)
        return HaarOperator(self.shape[::-1], across * height + down)

    def pattern(self, index: int) -> Array:
        table = np.zeros(padded_shape(self.shape), np.int8)
        table.flat[self.places[index]] = 1
        return _synthesise(table)[: self.shape[0], : self.shape[1]]

    def levels(self) -> frozenset[int]:
        return frozenset((-1, 0, 1))

    def informative(self) -> Array:
        return self.places != 0

    def sees_mean(self) -> bool:
        return bool(self.forward(np.ones(self.shape)).any())

    def subset(self, readings: Array) -> Operator:
        return replace(self, places=self.places[readings])

    def identities(self) -> tuple[Array, float]:
        return self.places, 1.0

    def solver_bytes(self) -> int:
        return 24 * int(self.pattern_energy)

    def _transform(self, sign: int) -> PlainTransform:
        padded, (height, width) = padded_shape(self.shape), self.shape
        table, places = np.zeros(padded, np.float32), self.places.astype(np.intp)
        scales = (self._sides.prod(axis=0) ** (-0.5 if sign < 0 else -1)).astype(np.float32)
        cells = None if padded == self.shape else padded_places((height, width), padded)

        def forward(image: Array, out: Array) -> None:
            table[:] = image.reshape(padded) if cells is None else image[cells]
            np.multiply(_analyse(table, sign).ravel()[places], scales, out=out)

        def adjoint(values: Array, out: Array) -> None:
            table.fill(0)
            table.ravel()[places] = values * scales
            out[slice(None) if cells is None else cells.ravel()] = _synthesise(table, sign).ravel()

        return PlainTransform(table.size, self.count, forward, adjoint)

    def roughness(self) -> Array:
        """A pattern steps by 1 at each of two sides, and by 2 where it is split."""
        padded = np.array(padded_shape(self.shape))[:, None]
        is_split = np.array(np.divmod(self.places, padded[1])) >= np.maximum(
            padded // self._sides, 1
        )
        return (2 * (self._sides < padded) + 4 * is_split) / self._sides

    def fast_form(self, weights: Array | None = None) -> FastForm:
        precisions = self._sides.prod(axis=0) / self.pattern_energy
        return FastForm(
            self._transform(-1),
            int(self.pattern_energy),
            Reordering(np.arange(self.count), precisions**-0.5),
            precisions if weights is None else precisions * weights,
            is_random=False,
            roughness=self.roughness,
            squared=self._transform(1),
        )


def first(shape: Shape, count: int, seed: int) -> HaarOperator:
    """From coarse to fine, and in reading order of the table within a level."""
    areas = _cells(padded_shape(shape)).astype(np.int64).prod(axis=0).ravel()
    return HaarOperator(shape, np.argsort(-areas, kind="stable")[:count].astype(np.int32))
