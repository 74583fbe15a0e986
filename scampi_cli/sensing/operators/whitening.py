"""The stored factorisation of a user's matrix: orthonormal rows with independent noise."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, slabs

_CACHED_ROWS = 64
_WORTH_THREADS = 1 << 20  # entries
_NEGLIGIBLE = 1e-12  # of the largest eigenvalue: what rounding the entries to float32 can leave
_SINGLE_CONDITION = 100  # of the eigenvalues: the rows then stay orthonormal to 1e-6
_ORTHOGONAL = 1e-6  # of the least squared length: the same rounding, in an inner product


def factorise(matrix: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """(W, precisions, W·matrix in float32), as in `whitener_of`.

    The weights apply to the matrix's own rows, so a reading of weight 0 never reaches W·y.
    """
    from .random_patterns import factorise_quickly

    if weights is not None:
        used, roots = weights > 0, np.sqrt(weights[weights > 0])
        if not matrix[used].any():
            return np.zeros((0, len(matrix))), np.zeros(0), matrix[:0].astype(np.float32)
        part, precisions, rows = factorise(roots[:, None] * matrix[used])
        whitener = np.zeros((len(part), len(matrix)))
        whitener[:, used] = part * roots
        return whitener, precisions, rows
    return factorise_quickly(matrix) or factorise_exactly(matrix)


def factorise_exactly(matrix: Array) -> tuple[Array, Array, Array]:
    """As `factorise`, along the singular vectors."""
    whitener, precisions = whitener_of(matrix)
    with _threads_for(matrix):
        return whitener, precisions, _whitened(whitener, precisions, matrix)


def _threads_for(matrix: Array) -> AbstractContextManager[object]:
    from ...kernels.runtime.thread_pool import one_blas_thread

    return one_blas_thread.lifted() if matrix.size > _WORTH_THREADS else nullcontext()


def whitener_of(matrix: Array) -> tuple[Array, Array]:
    """(W, precisions): the rows of W·matrix are orthonormal, and W·y has independent noise."""
    tall = matrix.shape[0] > matrix.shape[1]
    gram = np.zeros((min(matrix.shape),) * 2)
    with _threads_for(matrix):
        for _, slab in slabs(matrix.T if tall else matrix):
            gram += slab @ slab.T
        values = np.diag(gram)
        if np.abs(gram - np.diag(values)).max() <= _ORTHOGONAL * values.min():
            vectors = np.eye(len(gram))  # keep the rows, and so their order
        else:
            values, vectors = np.linalg.eigh(gram)
            _straighten(values, vectors)
        kept = values > _NEGLIGIBLE * values.max()
        values, vectors = values[kept], vectors[:, kept]
        return (matrix @ vectors / values if tall else vectors / np.sqrt(values)).T, values


def _whitened(whitener: Array, precisions: Array, matrix: Array) -> Array:
    """W·matrix, multiplied in single precision if it is well enough conditioned for that."""
    out = np.empty((len(whitener), matrix.shape[1]), np.float32)
    if precisions.size and precisions.max() < _SINGLE_CONDITION * precisions.min():
        unit = float(precisions.max()) ** 0.5
        narrow = (whitener * unit).astype(np.float32)
        for columns, slab in slabs(matrix):
            out[:, columns] = narrow @ (slab / unit).astype(np.float32)
    else:
        for columns, slab in slabs(matrix):
            out[:, columns] = whitener @ slab
    return out


def _straighten(values: Array, vectors: Array) -> None:
    """Among equal eigenvalues any basis serves, so take the one nearest to the matrix's own rows.

    Hadamard patterns shown as 0 and 1 then keep their frequencies.
    """
    cuts = [0, *(1 + np.flatnonzero(np.diff(values) > _ORTHOGONAL * np.abs(values[1:]))), None]
    for start, stop in itertools.pairwise(cuts):
        equal = vectors[:, start:stop]
        if equal.shape[1] > 1 and values[start] > _NEGLIGIBLE * values[-1]:
            nearest = np.argsort(np.round(np.sum(equal**2, axis=1), 6), kind="stable")
            equal[:] = equal @ np.linalg.qr(equal[nearest[::-1][: equal.shape[1]]].T)[0]


@dataclass(frozen=True, eq=False)
class Whitening:
    """The `RowMap` of a matrix."""

    groups: Sequence[tuple[Array, Array]]
    """Tiles, and the whitener that they share."""
    tiles: int
    rank: int

    @cached_property
    def keeps_rows(self) -> bool:
        return all(np.count_nonzero(whitener) == len(whitener) for _, whitener in self.groups)

    def __call__(self, readings: Array) -> Array:
        by_tile = readings.reshape(-1, self.tiles, readings.shape[-1] // self.tiles)
        converted = np.zeros((len(by_tile), self.tiles, self.rank))
        for tiles, whitener in self.groups if readings.any() else ():  # most faults are all 0
            rows = by_tile[:, tiles].reshape(-1, whitener.shape[1]) @ whitener.T
            converted[:, tiles, : len(whitener)] = rows.reshape(len(by_tile), len(tiles), -1)
        return converted.reshape(*readings.shape[:-1], -1)

    def adjoint(self, values: Array) -> Array:
        by_tile = values.reshape(self.tiles, self.rank)
        readings = np.zeros((self.tiles, self.groups[0][1].shape[1]))
        for tiles, whitener in self.groups:
            readings[tiles] = by_tile[tiles, : len(whitener)] @ whitener
        return readings.ravel()

    def diagonal(self, precisions: Array) -> Array:
        by_tile = precisions.reshape(self.tiles, self.rank)
        readings = np.zeros((self.tiles, self.groups[0][1].shape[1]))
        for tiles, whitener in self.groups:
            for first in range(0, len(whitener), _CACHED_ROWS):
                part = whitener[first : first + _CACHED_ROWS]
                readings[tiles] += by_tile[tiles, first : first + len(part)] @ part**2
        return readings.ravel()
