"""The subsampled Hadamard operator, and the orders in which its rows are shown."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .. import draws
from .base import (
    Array,
    FastForm,
    Operator,
    Reordering,
    Shape,
    Transform,
    next_power_of_two,
    padded_places,
    padded_shape,
)
from .stored import Stored, check_count

_SAMPLED_NEIGHBOURS = 4096
_LEAST_VARIETY = 0.4  # distinct values for each one drawn: a shuffle gives 0.63 or more


def fwht(values: Array) -> Array:
    """H values in float64. Plain NumPy, so that measuring needs no compiled code."""
    source = np.array(values, np.float64)
    target, half = np.empty_like(source), source.size // 2
    for _ in range(source.size.bit_length() - 1):
        np.add(source[0::2], source[1::2], out=target[:half])
        np.subtract(source[0::2], source[1::2], out=target[half:])
        source, target = target, source
    return source


def _signs(row: int, size: int) -> Array:
    """One row of H."""
    signs = np.ones(1, np.int8)
    for bit in range(size.bit_length() - 1):
        signs = np.concatenate([signs, -signs if row >> bit & 1 else signs])
    return signs


@dataclass(frozen=True, eq=False)
class HadamardOperator(Operator):
    """y = (H x[permutation])[rows] / √P, with x flattened by rows and zero-padded to length P."""

    shape: Shape
    rows: Array
    permutation: Array

    key, names, format_version = "rows", ("hadamard",), 1

    @property
    def count(self) -> int:
        return self.rows.size

    @property
    def size(self) -> int:
        return self.permutation.size

    @property
    def pattern_energy(self) -> float:
        return self.size

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        if "block" in stored:
            raise InputError("'block' goes with 'matrix', not with 'rows'; remove one")
        check_count(count, stored.size("rows"), "'rows' has")
        least, sides = next_power_of_two(shape[0] * shape[1]), "{}x{}".format(*shape)
        size = stored.size("permutation") if "permutation" in stored else least
        if size < least or size != next_power_of_two(size) or size > limits.TRANSFORM_LENGTH:
            raise InputError(
                f"'permutation' has {size} entries; for a 'shape' of {sides} it needs a "
                f"power of two from {least} to {limits.TRANSFORM_LENGTH}"
            )
        if count > size:
            raise InputError(
                f"'rows' has {count} entries, but this 'shape' has only {size} patterns"
            )
        remedy = "check 'shape', or use a larger machine"
        limits.check_memory(24 * size, f"a {sides} picture", remedy)
        rows = stored.distinct_indices("rows", size)
        if "permutation" in stored:
            return cls(shape, rows, stored.distinct_indices("permutation", size))
        return cls(shape, rows, np.arange(size, dtype=np.int32))

    def arrays(self) -> dict[str, ArrayLike]:
        return {"rows": self.rows, "permutation": self.permutation}

    def forward(self, image: Array) -> Array:
        extended = np.zeros(self.size)
        extended[: image.size] = image.ravel()
        return fwht(extended[self.permutation])[self.rows] / np.sqrt(self.size)

    def adjoint(self, values: Array) -> Array:
        spectrum = np.zeros(self.size)
        spectrum[self.rows] = values / np.sqrt(self.size)
        return self._unscramble(fwht(spectrum))

    def _unscramble(self, scrambled: Array) -> Array:
        extended = np.empty_like(scrambled)
        extended[self.permutation] = scrambled
        return extended[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def least_norm(self, y: Array) -> Array:
        if self.size > self.shape[0] * self.shape[1]:  # orthonormal only with the padding
            return super().least_norm(y)
        return np.stack([self.adjoint(plane) for plane in y])

    def transposed(self) -> HadamardOperator:
        height, width = self.shape
        places = np.arange(self.size, dtype=np.int32)
        places[: height * width] = places[: height * width].reshape(width, height).T.ravel()
        return HadamardOperator((width, height), self.rows, places[self.permutation])

    def pattern(self, index: int) -> Array:
        return self._unscramble(_signs(int(self.rows[index]), self.size))

    def levels(self) -> frozenset[int]:
        return frozenset((-1, 1))

    def informative(self) -> Array:
        return self.rows != 0

    def sees_mean(self) -> bool:
        return bool(self.rows.min() == 0 or self.forward(np.ones(self.shape)).any())

    def subset(self, readings: Array) -> Operator:
        return replace(self, rows=self.rows[readings])

    def identities(self) -> tuple[Array, float]:
        return self.rows, 1.0

    def unsigned(self, image: Array) -> Array:
        return np.full(self.count, image.sum())

    def solver_bytes(self) -> int:
        return 16 * self.size

    def _columns(self) -> Array:
        """The column of H that belongs to each pixel."""
        columns = np.empty(self.size, np.int32)
        columns[self.permutation] = np.arange(self.size, dtype=np.int32)
        return columns[: self.shape[0] * self.shape[1]]

    def roughness(self) -> Array:
        """Row i steps between columns a and b where H[i, a ^ b] is −1, so one transform counts."""
        grid = self._columns().reshape(self.shape)
        pairs = (grid[1:] ^ grid[:-1]).ravel(), (grid[:, 1:] ^ grid[:, :-1]).ravel()
        steps = [p.size - fwht(np.bincount(p, minlength=self.size))[self.rows] for p in pairs]
        return 2 * np.array(steps) / self.size

    def _is_scrambled(self) -> bool:
        """Neighbouring pixels' columns of H differ in a few ways in any order, or else in any."""
        pixels, width = self.shape[0] * self.shape[1], self.shape[1]
        columns = self._columns()
        for gap in {1, width} - {pixels}:
            run = columns[: min(pixels, _SAMPLED_NEIGHBOURS + gap)]
            differences = np.sort(run[gap:] ^ run[:-gap])
            if np.count_nonzero(np.diff(differences)) < _LEAST_VARIETY * differences.size:
                return False
        return pixels > 1

    def fast_form(self, weights: Array | None = None) -> FastForm:
        from ...kernels.dense import TiledMatrix
        from ...kernels.hadamard import SMALLEST, SubsampledHadamard

        # Sorted rows are read in one sweep. They are distinct, so placing them sorts them.
        order = np.full(self.size, -1, np.int32)
        order[self.rows] = np.arange(self.count, dtype=np.int32)
        order = order.compress(order >= 0)
        transform: Transform
        if self.size >= SMALLEST:
            transform = SubsampledHadamard(self.rows[order], self.permutation)
        else:
            matrix = np.array([_signs(int(row), self.size) for row in self.rows[order]])
            transform = TiledMatrix([(matrix / np.sqrt(self.size), [0])], self.permutation[None])
        alike = np.broadcast_to(np.float32(1), self.count)
        precisions = alike if weights is None else weights[order]
        return FastForm(
            transform, self.size, Reordering(order), precisions, self._is_scrambled(),
            lambda: self.roughness()[:, order],
        )  # fmt: skip


def scrambled(shape: Shape, count: int, seed: int) -> HadamardOperator:
    """The all-ones row, then random ones, on shuffled pixels."""
    size, rows = next_power_of_two(shape[0] * shape[1]), np.zeros(count, np.int32)
    rows[1:] = 1 + draws.stream(seed, draws.ROWS).permutation(size - 1)[: count - 1]
    permutation = draws.stream(seed, draws.PIXELS).permutation(size).astype(np.int32)
    return HadamardOperator(shape, rows, permutation)


def unscrambled(shape: Shape, rows: Array) -> HadamardOperator:
    return HadamardOperator(shape, rows, padded_places(shape, padded_shape(shape)).ravel())


def _by_sign_changes(size: int) -> Array:
    """Element s is the row of H with s sign changes: the Gray code of s, with its bits reversed."""
    rows = np.zeros(1, np.int32)
    while rows.size < size:
        rows = np.concatenate([rows, rows[::-1] + size // (2 * rows.size)])
    return rows


def natural(height: int, width: int) -> Array:
    """This and the orders below list every row of H for a padded picture."""
    return np.arange(height * width, dtype=np.int32)


def walsh(height: int, width: int) -> Array:
    return _by_sign_changes(height * width)


def sequency(height: int, width: int) -> Array:
    """Entry u·W + v has u sign changes down and v across."""
    return (_by_sign_changes(height)[:, None] * width + _by_sign_changes(width)).ravel()


def _ranked(rank: Array) -> Array:
    return sequency(*rank.shape)[np.argsort(rank.ravel(), kind="stable")]


def zigzag(height: int, width: int) -> Array:
    return _ranked(np.add.outer(np.arange(height), np.arange(width)))


def jpeg_zigzag(height: int, width: int) -> Array:
    down, across = np.ogrid[:height, :width]
    along = np.where((down + across) % 2, down, height - 1 - down)
    return _ranked((down + across) * height + along)


def cake_cutting(height: int, width: int) -> Array:
    return _ranked(np.multiply.outer(np.arange(height) + 1, np.arange(width) + 1))
