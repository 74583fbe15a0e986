"""A dense matrix, over the whole picture or repeated over its tiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .. import draws
from .arrays import slabs
from .base import Array, FastForm, Operator, Reordering, Shape, Transform, padded_places
from .correlation import has_uncorrelated_rows, look_random
from .stored import Stored, check_count
from .whitening import Whitening, factorise, whitener_of

_SAMPLED_ROWS = 32
_WORTH_FACTORISING = 3000  # on the shorter side: the cubic cost then passes that of iterating
_NEARLY_SQUARE = 0.7  # rows for each pixel: random patterns then need the slow, exact factorisation
_PRODUCTS_IN_SECOND = 1e10
_LOCAL = 30  # the kurtosis of a row's entries: Gaussians have 3, and one pixel in n has n
_BLIND_TO_MEAN = 1e-4  # of the largest entry: a row sum that this rounding could have made


def _tile_grid(shape: Shape, block: int) -> Shape:
    return -(-shape[0] // block), -(-shape[1] // block)


def check_columns(sides: tuple[int, ...], shape: Shape, block: int | None) -> None:
    """That a matrix with these sides has a column for each pixel."""
    tile = (block, block) if block else shape
    if sides[1] != (pixels := tile[0] * tile[1]):
        side = math.isqrt(sides[1])
        remedy = "each row must be one whole pattern"
        if sides[0] == pixels:
            remedy = "it looks transposed: save it with one pattern in each row"
        elif side**2 == sides[1]:
            remedy = f"it fits a {side}x{side} picture, or tiles with --block {side}"
        raise InputError(
            f"the matrix has {sides[1]} columns, but a {tile[0]}x{tile[1]} "
            f"{'tile' if block else 'picture'} has {pixels} pixels; {remedy}"
        )


def check_entries(entries: Array, what: str = "the matrix") -> None:
    if not np.isfinite(entries).all():
        raise InputError(f"{what} holds NaN or infinity; export it again")
    if not 1e-100 < max(-float(entries.min(initial=0)), float(entries.max(initial=0))) < 1e100:
        raise InputError(f"{what} is all zeros, or beyond 1e±100; check it or rescale it")


@dataclass(frozen=True, eq=False)
class MatrixOperator(Operator):
    """y = matrix · x; with `block`, for each tile in reading order, padded with zeros."""

    shape: Shape
    matrix: Array
    block: int | None = None

    key, names, format_version = "matrix", ("matrix", "tiles"), 1
    is_dense = is_users_own = True

    @property
    def kind(self) -> str:
        return "tiles" if self.block else "matrix"

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        if "permutation" in stored:
            raise InputError("'permutation' goes with 'rows', not with 'matrix'; remove one")
        block = stored.number("block") if "block" in stored else None
        if block is not None and block < 1:
            raise InputError(f"'block' is {block}; it must be 1 or more")
        if len(dimensions := stored.header("matrix").shape) == 2:
            limits.check_matrix(*dimensions)
        operator = cls.checked(shape, stored.read("matrix"), block)
        source = f"'matrix' on {operator.tiles} tiles gives" if block else "'matrix' has"
        check_count(count, operator.count, source)
        return operator

    def arrays(self) -> dict[str, ArrayLike]:
        return {"matrix": self.matrix, **({"block": self.block} if self.block else {})}

    @classmethod
    def checked(cls, shape: Shape, matrix: Array, block: int | None) -> MatrixOperator:
        """For a matrix from outside."""
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
            raise InputError(
                f"the matrix is {matrix.dtype} of shape {matrix.shape}; it must be a 2-D table "
                "of real numbers with one pattern in each row"
            )
        limits.check_matrix(*matrix.shape)
        check_columns(matrix.shape, shape, block)
        check_entries(matrix)
        return cls(shape, np.ascontiguousarray(matrix), block)

    @cached_property
    def _layout(self) -> Array:
        """For each tile, its elements' places in the flat picture. Padding follows the pixels."""
        pixels = self.shape[0] * self.shape[1]
        if self.block is None:
            return np.arange(pixels, dtype=np.int32)[None]
        down, across = _tile_grid(self.shape, self.block)
        places = padded_places(self.shape, (down * self.block, across * self.block))
        tiles = places.reshape(down, self.block, across, self.block).swapaxes(1, 2)
        return tiles.reshape(down * across, -1)

    @property
    def tiles(self) -> int:
        down, across = _tile_grid(self.shape, self.block) if self.block else (1, 1)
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
        for columns, slab in slabs(self.matrix):
            readings += np.einsum("tn,mn->tm", tiles[:, columns], slab)  # BLAS varies by threads
        return readings.ravel()

    def adjoint(self, values: Array) -> Array:
        readings = values.reshape(self.tiles, -1)
        return self._untile(np.hstack([readings @ slab for _, slab in slabs(self.matrix)]))

    def least_norm(self, y: Array) -> Array:
        readings = y.reshape(len(y), self.tiles, -1)
        tiles = np.zeros((len(y), *self._layout.shape))
        is_pixel = self._layout < self.shape[0] * self.shape[1]
        # Whole tiles share one inverse; so do those cut by the right edge, and by the bottom.
        for outline in {row.tobytes() for row in is_pixel}:
            seen = np.frombuffer(outline, bool)
            alike = np.flatnonzero((is_pixel == seen).all(axis=1))
            part = self.matrix if seen.all() else self.matrix[:, seen]
            whitener, _ = whitener_of(part)
            duals = readings[:, alike] @ whitener.T @ whitener
            solved = np.concatenate([duals @ slab for _, slab in slabs(part)], axis=-1)
            tiles[:, alike[:, None], np.flatnonzero(seen)] = solved
        return np.stack([self._untile(plane) for plane in tiles])

    def pattern(self, index: int) -> Array:
        tile, row = divmod(index, len(self.matrix))
        tiles = np.zeros(self._layout.shape, self.matrix.dtype)
        tiles[tile] = self.matrix[row]
        return self._untile(tiles)

    def transposed(self) -> MatrixOperator:
        """Tiles stay in reading order, and each is transposed."""
        height, width = (self.block, self.block) if self.block else self.shape
        patterns = self.matrix.reshape(-1, height, width).swapaxes(1, 2)
        matrix = np.ascontiguousarray(patterns).reshape(len(patterns), -1)
        return replace(self, shape=self.shape[::-1], matrix=matrix)

    def levels(self) -> frozenset[int] | None:
        found = set[int]()
        for row in self.matrix:
            counts = {level: np.count_nonzero(row == level) for level in (-1, 0, 1)}
            if sum(counts.values()) < row.size:
                return None
            found.update(level for level, count in counts.items() if count)
        return frozenset(found)

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.matrix.min() >= 0)

    def subset(self, readings: Array) -> Operator:
        if self.tiles > 1:
            raise InputError(
                "with --block every tile needs all of its readings; add those that lack"
            )
        return replace(self, matrix=self.matrix[readings])

    def unsigned(self, image: Array) -> Array:
        return replace(self, matrix=np.abs(self.matrix.astype(np.float32))).forward(image)

    @property
    def brightest(self) -> float:
        return max(abs(float(self.matrix.min())), abs(float(self.matrix.max())))

    def informative(self) -> Array:
        return np.tile(self.matrix.min(axis=1) != self.matrix.max(axis=1), self.tiles)

    def sees_mean(self) -> bool:
        return self._sees_mean

    @cached_property
    def _sees_mean(self) -> bool:
        return bool(
            np.abs(self.forward(np.ones(self.shape))).max() > _BLIND_TO_MEAN * self.brightest
        )

    def solver_bytes(self) -> int:
        return 12 * self.matrix.size + 24 * min(self.matrix.shape) ** 2

    @property
    def factorising_seconds(self) -> float:
        return self.matrix.size * min(self.matrix.shape) / _PRODUCTS_IN_SECOND

    def literal(self) -> FastForm:
        from ...kernels.dense import TiledMatrix

        every_tile, squares = range(self.tiles), np.square(self.matrix, dtype=np.float32)
        return FastForm(
            TiledMatrix([(self.matrix, every_tile)], self._layout),
            self._layout.size,
            Reordering(np.arange(self.count)),
            np.ones(self.count),
            is_random=None,
            roughness=lambda: self._roughness([(self.matrix, every_tile)]),
            squared=TiledMatrix([(squares, every_tile)], self._layout),
            tiles=self.tiles,
        )

    @cached_property
    def _can_be_whitened(self) -> bool:
        count, pixels = self.matrix.shape
        is_slow = count > max(_WORTH_FACTORISING, _NEARLY_SQUARE * pixels) and not self.block
        return has_uncorrelated_rows(self.matrix) and not (is_slow and look_random(self.matrix))

    @cached_property
    def _bits(self) -> tuple[Array, Array] | None:
        """Of a whole picture's matrix with two levels, and of its transpose."""
        from ...kernels.bit_matrix import packed

        is_high = self.matrix == self.matrix.max()
        if self.block or not (is_high | (self.matrix == self.matrix.min())).all():
            return None
        return packed(is_high), packed(is_high.T)

    def _scaled_products(self, factor: float) -> Transform:
        from ...kernels.bit_matrix import BitMatrix
        from ...kernels.dense import TiledMatrix

        if self._bits:
            low, high = (factor * float(one) for one in (self.matrix.min(), self.matrix.max()))
            return BitMatrix(self._bits, self.matrix.shape, low, high)
        scaled = np.empty(self.matrix.shape, np.float32)
        for columns, slab in slabs(self.matrix):
            scaled[:, columns] = slab * factor
        return TiledMatrix([(scaled, range(self.tiles))], self._layout)

    def fast_form(self, weights: Array | None = None) -> FastForm:
        if self._can_be_whitened:
            return self._whitened(weights)
        return replace(super().fast_form(weights), size=self._layout.size)

    @property
    def _is_worth_factorising(self) -> bool:
        return not self.block and min(self.matrix.shape) <= _WORTH_FACTORISING

    @property
    def _disjoint_energies(self) -> None:
        """Such rows can be whitened."""

    def entries(self) -> Array:
        return self.matrix

    def _whitened(self, weights: Array | None) -> FastForm:
        """Tiles whose readings are weighted alike share a factorisation."""
        from ...kernels.dense import TiledMatrix
        from ...kernels.short_matrix import ShortMatrix, suits

        if weights is None:
            groups = [(np.arange(self.tiles), *factorise(self.matrix))]
        else:
            kinds, kind_of = np.unique(weights.reshape(self.tiles, -1), axis=0, return_inverse=True)
            limits.check_memory(
                len(kinds) * self.solver_bytes(), "weighing each tile", "use smaller tiles"
            )
            groups = [
                (np.flatnonzero(kind_of.ravel() == number), *factorise(self.matrix, kind))
                for number, kind in enumerate(kinds)
            ]
        rank = max(len(rows) for *_, rows in groups)
        precisions, parts = np.zeros((self.tiles, rank)), []
        for tiles, _, values, rows in groups:
            precisions[tiles, : len(values)] = values
            lacking = rank - len(rows)
            parts.append(
                (np.pad(rows, ((0, lacking), (0, 0))) if lacking else rows, tiles.tolist())
            )

        squared, sampled = None, parts[0][0][:: 1 + rank // _SAMPLED_ROWS].astype(np.float64)
        is_local = bool(np.median(np.sum(sampled**4, axis=1)) * sampled.shape[1] > _LOCAL)
        if is_local:  # AMP cannot take its entries to be alike
            squared = TiledMatrix([(rows**2, tiles) for rows, tiles in parts], self._layout)
        is_short = self.block is None and suits(parts[0][0])
        return FastForm(
            ShortMatrix(parts[0][0]) if is_short else TiledMatrix(parts, self._layout),
            self._layout.size,
            Whitening([(tiles, whitener) for tiles, whitener, *_ in groups], self.tiles, rank),
            precisions.ravel(),
            is_random=None,
            roughness=lambda: self._roughness(parts),
            squared=squared,
            is_local=is_local,
            tiles=self.tiles,
        )

    def roughness(self) -> Array:
        energies = np.einsum("ij,ij->i", self.matrix, self.matrix, dtype=np.float64)
        steps = self._roughness([(self.matrix, range(self.tiles))])
        return steps / np.tile(energies + 1e-300, self.tiles)

    def _roughness(self, parts: Sequence[tuple[Array, Sequence[int]]]) -> Array:
        tile = (self.block, self.block) if self.block else self.shape
        roughness = np.zeros((2, self.tiles, len(parts[0][0])))
        for rows, tiles in parts:
            for axis in (0, 1):
                steps = (np.diff(row.reshape(tile).astype(float), axis=axis) for row in rows)
                roughness[axis, tiles] = [np.sum(step * step) for step in steps]
        return roughness.reshape(2, -1)


def gaussian(shape: Shape, count: int, seed: int) -> MatrixOperator:
    pixels = shape[0] * shape[1]
    limits.check_matrix(count, pixels)
    stream, matrix = draws.stream(seed, draws.MATRIX), np.empty((count, pixels), np.float32)
    for row in matrix:
        row[:] = stream.standard_normal(pixels) / np.sqrt(pixels)
    return MatrixOperator(shape, matrix)
