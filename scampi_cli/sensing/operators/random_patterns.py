"""A quicker factorisation, for a large matrix of patterns that were drawn at random.

Their eigenvectors mean nothing, so rows with nearly independent noise serve as well. With
Q·AAᵀ·Qᵀ = LLᵀ for a bidiagonal L, the rows of L⁻¹QA are orthonormal, and the precision of their
noise is the tridiagonal LᵀL. That is diagonalised in short stretches, and the one entry between
each two is ignored. The noise then stays correlated by under 2% of its energy.
"""

from __future__ import annotations

import math

import numpy as np

from ...kernels.runtime.thread_pool import in_bands
from ...kernels.tridiagonal import tridiagonalise
from .arrays import Array
from .correlation import look_random

_LEAST_ROWS = 512  # below, the exact factorisation costs little
_STRETCH = 128
_SAMPLED_ROWS = 96
_BRIGHT = 10  # the patterns' means together over a pattern's contrast, in energy
_MOST_CONDITION = 150  # of AAᵀ, less the means: the rows then stay orthonormal to 1e-5


def factorise_quickly(matrix: Array) -> tuple[Array, Array, Array] | None:
    """As `whitening.factorise`, or None where single precision would not be safe."""
    count, pixels = matrix.shape
    if not (_LEAST_ROWS <= count < pixels and look_random(matrix)):
        return None
    # Patterns of light share a mean that would drown the rest, so it bypasses the products.
    contrast = float(matrix[:_SAMPLED_ROWS].std(axis=1, dtype=np.float64).mean()) or 1.0
    # A power of two keeps two-level entries exact, whose equal squares would all round one way.
    unit = math.ldexp(1.0, math.frexp(contrast)[1] - 1)
    means = matrix.mean(axis=1, dtype=np.float64) / unit
    means *= (is_bright := bool(means @ means > _BRIGHT * (contrast / unit) ** 2))
    if not max(float(matrix.max()), -float(matrix.min())) < _MOST_CONDITION**2 * contrast:
        return None  # its squares might not even fit
    rows = np.empty(matrix.shape, np.float32)
    for centred, row, mean in zip(rows, matrix, means, strict=True):
        centred[:] = row / np.float64(unit) - mean
    diagonal, beside, basis = tridiagonalise(rows, means if is_bright else np.eye(1, count)[0])
    largest = float(diagonal.max())
    diagonal[0] += pixels * (means @ means)
    if is_bright:  # Q takes the means to its first axis, and a last column follows them exactly
        basis = np.c_[basis, np.eye(count, 1, dtype=np.float32) * np.float32(basis[0] @ means)]
    if not _whiten(basis, diagonal, beside, least_pivot=largest / _MOST_CONDITION):
        return None
    narrow, levels = basis[:, :count], basis[:, count:] if is_bright else np.float32(0)
    variances = np.einsum("ij,ij->i", narrow, narrow, dtype=np.float64)
    if not largest * variances.max() < _MOST_CONDITION:
        return None
    in_bands(pixels, lambda band: np.add(narrow @ rows[:, band], levels, out=rows[:, band]))
    whitener = np.divide(narrow, unit, dtype=np.float64)
    if is_bright:  # or the means would magnify the rounding of W
        whitener += np.outer(
            basis[:, count] / np.float64(unit) - whitener @ means, means / (means @ means)
        )
    return whitener, unit * unit / variances, rows


def _whiten(basis: Array, diagonal: Array, beside: Array, least_pivot: float) -> bool:
    """Turns Q into W in place, unless the matrix proves nearly singular."""
    lower = np.zeros((2, diagonal.size + 1))  # L's diagonal, and the entries to the left of it
    for k, row in enumerate(basis):
        if k:
            lower[1, k] = beside[k - 1] / lower[0, k - 1]
            row -= float(lower[1, k]) * basis[k - 1]
        if not (pivot := diagonal[k] - lower[1, k] ** 2) > least_pivot:
            return False
        lower[0, k] = pivot**0.5
        row /= float(lower[0, k])
    own, shared = lower[0, :-1] ** 2 + lower[1, 1:] ** 2, lower[0, 1:] * lower[1, 1:]
    for first in range(0, len(basis), _STRETCH):
        part = slice(first, first + _STRETCH)
        vectors = np.linalg.eigh(np.diag(own[part]) + np.diag(shared[part][:-1], -1))[1]
        basis[part] = vectors.T.astype(np.float32) @ basis[part]
    return True
