"""The stored factorisation of a user's matrix: orthonormal rows with independent noise."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .base import Array

_SLAB_ENTRIES = 1 << 22
_NEGLIGIBLE = 1e-12  # of the largest eigenvalue: what rounding the entries to float32 can leave
_SINGLE_CONDITION = 100  # of the eigenvalues: the rows then stay orthonormal to 1e-6
_ORTHOGONAL = 1e-6  # of the least squared length: the same rounding, in an inner product


def slabs(matrix: Array) -> Iterator[tuple[slice, Array]]:
    """The columns in float64, a few at a time, so that a large matrix is never copied whole."""
    step = max(1, _SLAB_ENTRIES // len(matrix))
    for start in range(0, matrix.shape[1], step):
        columns = slice(start, start + step)
        yield columns, matrix[:, columns].astype(np.float64, copy=False)


def whitener_of(matrix: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """(W, precisions): the rows of W·matrix are orthonormal, and W·y has independent noise.

    The weights apply to the matrix's own rows, so a reading of weight 0 never reaches W·y.
    """
    if weights is not None:
        used, roots = weights > 0, np.sqrt(weights[weights > 0])
        if not matrix[used].any():
            return np.zeros((0, len(matrix))), np.zeros(0)
        part, precisions = whitener_of(roots[:, None] * matrix[used])
        whitener = np.zeros((len(part), len(matrix)))
        whitener[:, used] = part * roots
        return whitener, precisions
    tall = matrix.shape[0] > matrix.shape[1]
    gram = np.zeros((min(matrix.shape),) * 2)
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


def whiten(whitener: Array, precisions: Array, matrix: Array, out: Array) -> None:
    """out ← W·matrix, in single precision if the matrix is well enough conditioned for that."""
    if precisions.size and precisions.max() < _SINGLE_CONDITION * precisions.min():
        unit = float(precisions.max()) ** 0.5
        narrow = (whitener * unit).astype(np.float32)
        for columns, slab in slabs(matrix):
            out[:, columns] = narrow @ (slab / unit).astype(np.float32)
    else:
        for columns, slab in slabs(matrix):
            out[:, columns] = whitener @ slab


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
        for tiles, whitener in self.groups:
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
        return self._squared.adjoint(precisions)

    @cached_property
    def _squared(self) -> Whitening:
        return replace(self, groups=[(tiles, whitener**2) for tiles, whitener in self.groups])
