"""A dense matrix, over the whole picture or repeated over its tiles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import limits
from ..errors import InputError
from .operator import Array, FastForm, Shape

_SLAB_ENTRIES = 1 << 22
_NEGLIGIBLE_GAIN = 1e-12  # of the largest: what rounding the entries to float32 can leave


def tile_grid(shape: Shape, block: int) -> Shape:
    return -(-shape[0] // block), -(-shape[1] // block)


def _slabs(matrix: Array) -> Iterator[tuple[slice, Array]]:
    """The columns in float64, a few at a time, so that a large matrix is never copied whole."""
    step = max(1, _SLAB_ENTRIES // len(matrix))
    for start in range(0, matrix.shape[1], step):
        columns = slice(start, start + step)
        yield columns, matrix[:, columns].astype(np.float64, copy=False)


def _whitener(matrix: Array) -> tuple[Array, Array]:
    """(W, gains): the rows of W·matrix are orthonormal, and W Wᵀ = diag(1 / gains)."""
    tall = matrix.shape[0] > matrix.shape[1]
    gram = np.zeros((min(matrix.shape),) * 2)
    for _, slab in _slabs(matrix.T if tall else matrix):
        gram += slab @ slab.T
    gains = np.diag(gram)
    if np.abs(gram - np.diag(gains)).max() <= 1e-6 * gains.min():
        vectors = np.eye(len(gram))  # orthogonal already: keep the rows, and so their order
    else:
        gains, vectors = np.linalg.eigh(gram)
    kept = gains > _NEGLIGIBLE_GAIN * gains.max()
    gains, vectors = gains[kept], vectors[:, kept]
    return (matrix @ vectors / gains if tall else vectors / np.sqrt(gains)).T, gains


@dataclass(frozen=True, eq=False)
class MatrixOperator:
    """y = matrix · x; with `block`, for each tile in reading order, padded with zeros."""

    shape: Shape
    matrix: Array
    block: int | None = None

    @classmethod
    def checked(cls, shape: Shape, matrix: Array, block: int | None) -> MatrixOperator:
        """For a matrix from outside."""
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
            raise InputError(
                f"the matrix is {matrix.dtype} of shape {matrix.shape}; it must be a 2-D table "
                "of real numbers with one pattern in each row"
            )
        limits.check_matrix(*matrix.shape)
        tile = (block, block) if block else shape
        if matrix.shape[1] != (pixels := tile[0] * tile[1]):
            side = math.isqrt(matrix.shape[1])
            remedy = "each row must be one whole pattern"
            if len(matrix) == pixels:
                remedy = "it looks transposed: save it with one pattern in each row"
            elif side**2 == matrix.shape[1]:
                remedy = f"it fits a {side}x{side} picture, or tiles with --block {side}"
            raise InputError(
                f"the matrix has {matrix.shape[1]} columns, but a {tile[0]}x{tile[1]} "
                f"{'tile' if block else 'picture'} has {pixels} pixels; {remedy}"
            )
        if not np.isfinite(matrix).all():
            raise InputError("the matrix holds NaN or infinity; export it again")
        if not 1e-100 < max(abs(float(matrix.min())), abs(float(matrix.max()))) < 1e100:
            raise InputError("the matrix is all zeros, or beyond 1e±100; check it or rescale it")
        return cls(shape, np.ascontiguousarray(matrix), block)

    @cached_property
    def _layout(self) -> Array:
        """For each tile, its elements' places in the flat picture. Padding follows the pixels."""
        pixels = self.shape[0] * self.shape[1]
        if self.block is None:
            return np.arange(pixels, dtype=np.int32)[None]
        down, across = tile_grid(self.shape, self.block)
        places = padded_places(self.shape, (down * self.block, across * self.block))
        tiles = places.reshape(down, self.block, across, self.block).swapaxes(1, 2)
        return tiles.reshape(down * across, -1)

    @property
    def tiles(self) -> int:
        down, across = tile_grid(self.shape, self.block) if self.block else (1, 1)
        return down * across

    @property
    def count(self) -> int:
        return self.tiles * len(self.matrix)

    def _untile(self, tiles: Array) -> Array:
        extended = np.empty(self._layout.size, tiles.dtype)
        extended[self._layout] = tiles
        return extended[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def forward(self, image: Array) -> Array:
        extended = np.zeros(self._layout.size)
        extended[: image.size] = image.ravel()
        tiles, readings = extended[self._layout], np.zeros((self.tiles, len(self.matrix)))
        for columns, slab in _slabs(self.matrix):
            readings += np.einsum("tn,mn->tm", tiles[:, columns], slab)  # BLAS varies by threads
        return readings.ravel()

    def adjoint(self, values: Array) -> Array:
        readings = values.reshape(self.tiles, -1)
        return self._untile(np.hstack([readings @ slab for _, slab in _slabs(self.matrix)]))

    def least_norm(self, y: Array) -> Array:
        readings = y.reshape(len(y), self.tiles, -1)
        tiles = np.zeros((len(y), *self._layout.shape))
        is_pixel = self._layout < self.shape[0] * self.shape[1]
        # Whole tiles share one inverse; so do those cut by the right edge, and by the bottom.
        for outline in {row.tobytes() for row in is_pixel}:
            seen = np.frombuffer(outline, bool)
            alike = np.flatnonzero((is_pixel == seen).all(axis=1))
            part = self.matrix if seen.all() else self.matrix[:, seen]
            whitener, _ = _whitener(part)
            duals = readings[:, alike] @ whitener.T @ whitener
            solved = np.concatenate([duals @ slab for _, slab in _slabs(part)], axis=-1)
            tiles[:, alike[:, None], np.flatnonzero(seen)] = solved
        return np.stack([self._untile(plane) for plane in tiles])

    def pattern(self, index: int) -> Array:
        tile, row = divmod(index, len(self.matrix))
        tiles = np.zeros(self._layout.shape, self.matrix.dtype)
        tiles[tile] = self.matrix[row]
        return self._untile(tiles)

    def informative(self) -> Array:
        return np.tile(self.matrix.min(axis=1) != self.matrix.max(axis=1), self.tiles)

    def sees_mean(self) -> bool:
        largest = max(abs(float(self.matrix.min())), abs(float(self.matrix.max())))
        return bool(np.abs(self.forward(np.ones(self.shape))).max() > 1e-4 * largest)

    def solver_bytes(self) -> int:
        return 12 * self.matrix.size + 24 * min(self.matrix.shape) ** 2

    def literal(self) -> FastForm:
        from ..kernels.dense import TiledMatrix

        transform = TiledMatrix(self.matrix, self._layout)
        squared = TiledMatrix(np.square(self.matrix, dtype=np.float32), self._layout)
        return FastForm(
            transform, self._layout.size, lambda y: y, np.ones(self.count), squared, self.tiles
        )

    def orthonormal(self) -> FastForm:
        from ..kernels.dense import TiledMatrix

        whitener, gains = _whitener(self.matrix)
        rows = np.empty((len(gains), self.matrix.shape[1]), np.float32)
        for columns, slab in _slabs(self.matrix):
            rows[:, columns] = whitener @ slab
        return FastForm(
            TiledMatrix(rows, self._layout),
            self._layout.size,
            lambda y: np.einsum("tm,rm->tr", y.reshape(self.tiles, -1), whitener).ravel(),
            np.tile(gains, self.tiles),
            tiles=self.tiles,
        )


def padded_places(shape: Shape, padded: Shape) -> Array:
    """For each cell of a grid that pads `shape`, its place: the pixels first, then the padding."""
    pixels = shape[0] * shape[1]
    places = np.full(padded, -1, np.int32)
    places[: shape[0], : shape[1]] = np.arange(pixels, dtype=np.int32).reshape(shape)
    places[places < 0] = np.arange(pixels, places.size, dtype=np.int32)
    return places
