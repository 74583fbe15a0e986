"""The subsampled Hadamard operator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .operator import Array, FastForm, Shape, Transform

_MOST_GRADIENT_STEPS = 400


def next_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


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
class HadamardOperator:
    """y = (H x[permutation])[rows] / √P, with x flattened by rows and zero-padded to length P."""

    shape: Shape
    rows: Array
    permutation: Array

    @property
    def count(self) -> int:
        return self.rows.size

    @property
    def size(self) -> int:
        return self.permutation.size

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
        padded = self.size > self.shape[0] * self.shape[1]
        return np.stack([self._conjugate_gradients(p) if padded else self.adjoint(p) for p in y])

    def _conjugate_gradients(self, y: Array) -> Array:
        """CGLS. Over the real pixels alone, the rows are no longer orthonormal."""
        scale = np.abs(y).max() or 1.0
        image, residual = np.zeros(self.shape), y / scale
        direction = self.adjoint(residual)
        slope = first_slope = np.sum(direction**2)
        for _ in range(_MOST_GRADIENT_STEPS):
            if slope <= 1e-20 * first_slope:
                break
            response = self.forward(direction)
            step = slope / np.sum(response**2)
            image += step * direction
            residual -= step * response
            gradient = self.adjoint(residual)
            slope, last_slope = np.sum(gradient**2), slope
            direction = gradient + slope / last_slope * direction
        return image * scale

    def pattern(self, index: int) -> Array:
        return self._unscramble(_signs(int(self.rows[index]), self.size))

    def informative(self) -> Array:
        return self.rows != 0

    def sees_mean(self) -> bool:
        return bool(self.rows.min() == 0 or self.forward(np.ones(self.shape)).any())

    def solver_bytes(self) -> int:
        return 16 * self.size

    def literal(self) -> FastForm:
        from ..kernels.dense import TiledMatrix
        from ..kernels.hadamard import SMALLEST, SubsampledHadamard

        # Sorted rows are read in one sweep. They are distinct, so placing them sorts them.
        order = np.full(self.size, -1, np.int32)
        order[self.rows] = np.arange(self.count, dtype=np.int32)
        order = order.compress(order >= 0)
        transform: Transform
        if self.size >= SMALLEST:
            transform = SubsampledHadamard(self.rows[order], self.permutation)
        else:
            matrix = np.array([_signs(int(row), self.size) for row in self.rows[order]])
            transform = TiledMatrix(matrix / np.sqrt(self.size), self.permutation[None])
        gains = np.broadcast_to(np.float32(1), self.count)
        return FastForm(transform, self.size, lambda y: y[order], gains)

    def orthonormal(self) -> FastForm:
        return self.literal()
