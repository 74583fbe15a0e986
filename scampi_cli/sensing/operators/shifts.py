"""All the shifts along a path, as mixtures of a few small kernels: S(t)·x = Σᵣ uᵣ(t)·(kᵣ ∗ x)."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ...kernels.runtime.tasks import Task, buffer, chunks_of
from ...kernels.shifted_sum import BLOCK, shifted_sum
from .base import Array, Shape

_STEPS_IN_PIXEL = 32  # shifts that are nearer than this share a kernel
_LEFT_OUT = 3e-3  # of the kernels' energy: less than interpolation itself misses
_TAPS = np.arange(-1, 3)


def _cubic(fractions: Array) -> Array:
    """Keys's weights on the four nearest pixels."""
    apart = np.abs(fractions[:, None] - _TAPS)
    near, far = (1.5 * apart - 2.5) * apart**2 + 1, ((2.5 - 0.5 * apart) * apart - 4) * apart + 2
    return np.where(apart < 1, near, far)


def _distinct(points: Array) -> tuple[Array, Array]:
    """Of (..., 2) points: the (N, 2) different ones, and where each of them is among those."""
    distinct, places = np.unique(points @ [1, 1j], return_inverse=True)
    return np.stack([distinct.real, distinct.imag], axis=1), places.reshape(points.shape[:-1])


def _kernels(shifts: Array) -> tuple[Array, Array, Array]:
    """The (T, 2) places of the taps, the (R, T) kernels k, and each shift's shares u of them."""
    whole, fractions = np.divmod(shifts, 1)
    square = np.stack(np.meshgrid(_TAPS, _TAPS, indexing="ij"), axis=-1)
    taps, columns = _distinct(whole[:, None, None] + square)
    table = np.zeros((len(shifts), len(taps)))
    weights = _cubic(fractions[:, 0])[:, :, None] * _cubic(fractions[:, 1])[:, None]
    table[np.arange(len(shifts))[:, None, None], columns] = weights
    # The first kernel has all of the light, so that a flat scene reads exactly as it should.
    table -= (mean := table.mean(axis=0))
    powers, axes = np.linalg.eigh(table.T @ table / len(table))
    axes = axes[:, np.cumsum(powers) > _LEFT_OUT].T
    return taps, np.vstack([mean, axes]), np.vstack([np.ones(len(table)), axes @ table.T])


def _filter(source: Array, out: Array, offsets: Array, weights: Array, kept: float) -> Task:
    return shifted_sum.bind(
        chunks_of(out.size), count=out.size, reach=int(offsets.max()), taps=offsets.size,
        offsets=offsets.astype(np.int32), weights=np.ascontiguousarray(weights, np.float32),
        source=source, out=out, kept=kept,
    )  # fmt: skip


class Shifts:
    """Applies one kernel at a time, and takes the scene's mean under each of the patterns' pixels.

    A finer scene is split into lattices of the patterns' size, so that only what is read is formed.
    Each lattice has margins, and all lie in one flat array, where a tap is then just an offset.
    """

    def __init__(self, shape: Shape, path: Array, fineness: int) -> None:
        shifts, self.steps = _distinct(np.rint(path * _STEPS_IN_PIXEL))
        """For each reading, its column of `shares`."""
        taps, kernels, shares = _kernels(shifts * fineness / _STEPS_IN_PIXEL)
        self.shares = shares.astype(np.float32)
        within = np.array(list(np.ndindex(fineness, fineness)))
        reads, columns = _distinct(within[:, None] - taps)
        weights = np.zeros((len(kernels), len(reads)))
        for own in columns:
            weights[:, own] += kernels / len(within)
        moves, phases = np.divmod(reads.astype(int), fineness)
        lattices, margins = phases @ [fineness, 1], np.abs(moves).max(axis=0)

        self._shape, self._fineness, self._margins = shape, fineness, margins
        height, width = self._padded = (shape + 2 * margins).tolist()
        offsets, reach = (moves + margins) @ [width, 1], int(2 * margins @ [width, 1])
        pitch = chunks_of(height * width, BLOCK) * BLOCK
        scene, moved = buffer(len(within) * pitch + reach), buffer(reach + pitch)
        self._lattices = scene[: len(within) * pitch].reshape(len(within), pitch)
        self._moved = moved[reach:]
        self._seen = self._moved[: shape[0] * width].reshape(-1, width)[:, : shape[1]]
        self._forward = [
            _filter(scene, self._moved, lattices * pitch + offsets, own, 0) for own in weights
        ]
        self._adjoint = [
            [
                _filter(moved, self._lattices[at], reach - offsets[is_own], own[is_own], 1)
                for at in range(len(within))
                for is_own in [lattices == at]
            ]
            for own in weights
        ]

    @property
    def _interleaved(self) -> Array:
        """The lattices as a view of the fine picture: (row, its part, column, its part)."""
        lattices = self._lattices[:, : self._padded[0] * self._padded[1]]
        return lattices.reshape(self._fineness, self._fineness, *self._padded).transpose(2, 0, 3, 1)

    def each_of(self, image: Array) -> Iterator[Array]:
        """kᵣ ∗ x, each in the place of the last."""
        picture, widths = image.reshape(self._fineness * self._shape[0], -1), self._margins[:, None]
        padded = np.pad(picture, self._fineness * widths, "edge")
        self._interleaved[:] = padded.reshape(self._interleaved.shape)
        for at, apply in enumerate(self._forward):
            apply()
            if at:
                self._moved -= self._seen.mean()
            yield self._seen

    def sum_of(self, images: Callable[[int], Array]) -> Array:
        """The adjoint, of the picture that `images` gives for each kernel."""
        self._lattices[:] = self._moved[:] = 0
        for at, tasks in enumerate(self._adjoint):
            image = images(at).reshape(self._shape)
            np.subtract(image, image.mean() if at else 0, out=self._seen, casting="same_kind")
            for add in tasks:
                add()
        total = np.array(self._interleaved).reshape(self._fineness * self._padded[0], -1)
        for margin, side in self._fineness * np.array([self._margins, self._shape]).T:
            total[margin] += total[:margin].sum(axis=0)
            total[margin + side - 1] += total[margin + side :].sum(axis=0)
            total = total[margin : margin + side].T
        return total
