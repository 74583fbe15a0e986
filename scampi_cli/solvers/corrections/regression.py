"""Chooses among groups of columns, where the residual's noise has an unknown, smooth spectrum.

Drift and pink noise fill the slowest waves, so each octave of the DCT has a power of its own, and
the cost is Whittle's: Σ (log P + c²/P) over the coefficients c.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...sensing.operators.base import Array

_FIRST_BAND, _ROUNDS = 4, 4
_WIDE = 1 / 8  # of the coefficients: such a band shows the white noise, and no band is below that


class Regression:
    """Of a (K, rows) target on (columns, K, rows). Each plane has a free mean."""

    def __init__(self, target: Array, columns: Array, least_noise: float) -> None:
        table, rows = np.concatenate([columns, target[None]]), target.shape[1]
        mirrored = np.fft.rfft(np.concatenate([table, table[..., ::-1]], axis=-1))[..., 1:rows]
        half_step = np.pi / 2 * np.arange(1, rows) / rows
        spectra = mirrored.real * np.cos(half_step) + mirrored.imag * np.sin(half_step)
        self._lengths = np.sqrt(np.einsum("ckr,ckr->c", spectra[:-1], spectra[:-1])) + 1e-300
        spectra[:-1] /= self._lengths[:, None, None]
        cuts = _FIRST_BAND << np.arange(max(int(np.log2(rows / 1.5 / _FIRST_BAND)) + 1, 0))
        bands = [band.reshape(len(table), -1) for band in np.split(spectra, cuts, axis=-1)]
        self._grams = np.array([band @ band.T for band in bands])
        self._counts = np.array([band.shape[1] for band in bands])
        self._least = 2 * rows * least_noise

    def fit(self, used: Sequence[int]) -> tuple[float, Array]:
        """The cost in χ², and an amount for every column, which is 0 unless it is used."""
        amounts, counts = np.r_[np.zeros(len(self._lengths)), -1.0], self._counts
        weights, used = np.ones(counts.size), list(used)
        for _ in range(_ROUNDS if used else 1):
            normal = np.tensordot(weights / weights.max(), self._grams, 1)[used]
            amounts[used] = np.linalg.solve(
                normal[:, used] + 1e-13 * np.eye(len(used)), normal[:, -1]
            )
            seen = self._grams @ amounts @ amounts / counts
            white = max(seen[counts >= _WIDE * counts.sum()].min(), self._least)
            weights = 1 / np.maximum(seen, white)
        return float(counts @ (seen * weights - np.log(weights))), amounts[:-1] / self._lengths
