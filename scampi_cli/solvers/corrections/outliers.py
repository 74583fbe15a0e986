"""Readings that say nothing of the scene: spikes, zeros and saturated values."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array, RowMap
from ...sensing.operators.conjugate_gradients import conjugate_gradients
from ..robust import thinned

ROUNDED = 4.0  # steps of a digitiser: noise and a dead zone can put a reading this far off
_MOST_PASSES, _GRADIENT_STEPS = 30, 25
_SMOOTH = 0.25  # of the readings' standard deviation: their usual step from one to the next
_SIDE = 3  # readings to each side in the running median: so many in a row may be wrong
_TAIL = 0.05  # of the readings, at each end
_JUMP = 0.5  # in that standard deviation


def jumps_in_order(y: Array) -> tuple[Array, Array]:
    """Readings that leap out of a smooth sequence, as in a projection; and by how much.

    Many such can together pass for a picture, so the fit of a picture does not show them.
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(y, _SIDE, "reflect"), 2 * _SIDE + 1)
    level = np.median(thinned(windows), axis=1)
    # Clipped, or the few strong readings of ordered patterns would make the rest seem smooth.
    spread = float(level.clip(*np.quantile(level, [_TAIL, 1 - _TAIL])).std())
    if not np.median(np.abs(thinned(np.diff(y)))) < _SMOOTH * spread:
        return np.zeros(y.size, bool), np.zeros(y.size)
    jumps = y - np.median(windows, axis=1)
    return np.abs(jumps) > _JUMP * spread, jumps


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

    def find(self, residual: Array, limit: float) -> tuple[Array, Array]:
        """Those beyond the limit, and the errors. The largest go first: they echo in others."""
        chosen = np.zeros(self.leverage.size, bool)
        for _ in range(_MOST_PASSES):
            errors = self.errors(residual, chosen)
            scores = self.scores(residual, errors)
            beyond = (scores > limit) & ~chosen
            if not beyond.any():
                break
            echo = 0.0 if self._convert.keeps_rows else scores[beyond].max() / 2
            chosen |= beyond & (scores > echo)
        chosen &= scores > limit
        return chosen, self.errors(residual, chosen)
