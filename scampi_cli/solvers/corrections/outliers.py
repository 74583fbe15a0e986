"""Readings that say nothing of the scene: spikes, zeros and saturated values."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array, RowMap
from ...sensing.operators.conjugate_gradients import conjugate_gradients

_MOST_PASSES, _GRADIENT_STEPS = 30, 25


class OutlierFit:
    """Least squares for the errors of some readings, given a residual of diagonal precision."""

    def __init__(self, convert: RowMap, precisions: Array) -> None:
        self._convert, self._precisions = convert, precisions
        self.leverage = convert.diagonal(precisions)

    def _score(self, residual: Array) -> Array:
        return self._convert.adjoint(self._precisions * residual)

    def errors(self, residual: Array, chosen: Array) -> Array:
        """For each reading; 0 unless it is chosen. By conjugate gradients."""
        inverse = chosen / np.where(self.leverage > 0, self.leverage, np.inf)
        return conjugate_gradients(
            lambda errors: self._score(self._convert(errors)), self._score(residual),
            _GRADIENT_STEPS, inverse_diagonal=inverse, rtol=1e-14,
        )  # fmt: skip

    def scores(self, residual: Array, errors: Array) -> Array:
        """Each reading's error in deviations, once the others' `errors` are taken out."""
        rest = self._score(residual - self._convert(errors)) + self.leverage * errors
        return np.abs(rest) / np.sqrt(np.where(self.leverage > 0, self.leverage, np.inf))

    def find(self, residual: Array, limit: float, sure: Array) -> tuple[Array, Array]:
        """Those beyond the limit, and the errors. The largest go first: they echo in others."""
        chosen = sure.copy()
        for _ in range(_MOST_PASSES):
            errors = self.errors(residual, chosen)
            scores = self.scores(residual, errors)
            beyond = (scores > limit) & ~chosen
            if not beyond.any():
                break
            echo = 0.0 if self._convert.keeps_rows else scores[beyond].max() / 2
            chosen |= beyond & (scores > echo)
        if (echoes := chosen & ~sure & (scores < limit)).any():
            chosen &= ~echoes
        return chosen, self.errors(residual, chosen)
