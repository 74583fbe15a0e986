"""Whether a matrix's rows can be made orthonormal without amplifying their noise."""

from __future__ import annotations

import numpy as np

from .arrays import Array, slabs

_SAMPLED_ROWS = 48
_ORTHOGONAL = 1e-5  # in a correlation: what rounding the entries to float32 can leave
_BY_CHANCE = 1.6  # pixels times the mean squared correlation, which is 1 for random patterns
_STANDS_OUT = 6.5  # times the rms correlation: chance does it to one pair in ten billion
_RANDOM = 0.3, 0.7  # pixels times the median squared correlation, which is 0.45 for random patterns
_FLAT = 1e-9  # of a pattern's energy: the all-ones pattern has no contrast to correlate


def has_uncorrelated_rows(matrix: Array) -> bool:
    """Orthogonal patterns, also when shown as 0 and 1, and patterns that were drawn at random.

    Blur, speckle and projections overlap, so some of their combinations see almost nothing.
    """
    count, pixels = matrix.shape
    if count > pixels:
        return False
    sampled = np.random.RandomState(0).permutation(count)[:_SAMPLED_ROWS]
    products, (sums, squares) = np.zeros((sampled.size, count)), np.zeros((2, count))
    for _, slab in slabs(matrix):
        products += slab[sampled] @ slab.T
        sums += slab.sum(axis=1)
        squares += np.einsum("ij,ij->i", slab, slab)

    def correlations(products: Array, energies: Array) -> Array:
        lengths = np.sqrt(np.where(energies > _FLAT * squares, energies, np.nan))
        table = products / lengths / lengths[sampled, None]
        table[np.arange(sampled.size), sampled] = np.nan
        return np.abs(table[np.isfinite(table)])

    plain = correlations(products, squares)
    centred = correlations(
        products - np.outer(sums[sampled], sums) / pixels, squares - sums**2 / pixels
    )
    if not plain.size or plain.max() < _ORTHOGONAL:
        return True
    if not centred.size:
        return False
    power = float(np.mean(centred**2))
    return pixels * power < _BY_CHANCE and centred.max() < _STANDS_OUT * power**0.5 + _ORTHOGONAL


def look_random(matrix: Array) -> bool:
    """Whether the patterns of a large matrix were drawn at random, and not made orthogonal."""
    sample = matrix[:: len(matrix) // (2 * _SAMPLED_ROWS)].astype(np.float64)
    sample -= sample.mean(axis=1, keepdims=True)
    sample /= np.linalg.norm(sample, axis=1, keepdims=True) + 1e-300
    squares = (sample @ sample.T)[np.triu_indices(len(sample), 1)] ** 2
    return bool(_RANDOM[0] < matrix.shape[1] * np.median(squares) < _RANDOM[1])
