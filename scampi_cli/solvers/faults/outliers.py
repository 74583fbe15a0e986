"""Readings that say nothing of the scene: spikes, zeros, saturated values and dark runs."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array, RowMap
from ..tuning.row_variance import robust_deviation

_MOST_PASSES, _GRADIENT_STEPS = 30, 25
_SHORTEST_RUN, _LONG_RUN, _MOST_RUNS = 8, 32, 2
_STANDS_OUT = 3.0  # in deviations of the readings beside it
_QUIET = 0.14  # of the usual step between readings
_MOST_QUIET_SHARE = 0.25  # if more steps than this are quiet outside runs, zeros are usual here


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
        errors, gradient = np.zeros(chosen.size), self._score(residual)
        direction = inverse * gradient
        slope = first = float(gradient @ direction)
        for _ in range(_GRADIENT_STEPS):
            if not slope > 1e-14 * first:
                break
            response = self._score(self._convert(direction))
            step = slope / float(direction @ response)
            errors += step * direction
            gradient -= step * response
            slope, last = float(gradient @ (inverse * gradient)), slope
            direction = inverse * gradient + slope / last * direction
        return errors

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


def dark_runs(readings: Array, deviations: Array, zeros_are_rare: bool) -> Array:
    """Stretches that hardly vary, though each pattern should have changed them by `deviations`.

    Ordered patterns may read nothing of a blocky scene, so there a run must be long or stand out.
    """
    steps = np.abs(np.diff(readings)) / (np.hypot(deviations[1:], deviations[:-1]) + 1e-300)
    found, window = np.zeros(readings.size, bool), _SHORTEST_RUN
    if steps.size < 4 * window:
        return found
    sums = np.r_[0, np.cumsum(np.minimum(steps, 1) ** 2)]
    starts = np.flatnonzero(sums[window:] - sums[:-window] < window * _QUIET**2)
    for shift in range(window + 1):
        found[starts + shift] = True
    if found.all():
        return ~found
    edges = np.flatnonzero(np.diff(found, prepend=False, append=False)).reshape(-1, 2)
    zeros_are_usual = np.mean(steps[~found[1:]] < _QUIET / 4) > _MOST_QUIET_SHARE
    level = np.median(readings[~found])
    for start, stop in edges:
        run, middle = readings[start:stop], np.median(readings[start:stop])
        flanks = np.r_[max(start - window, 0) : start, stop : min(stop + window, readings.size)]
        jump = min(abs(middle - level), abs(middle - np.median(readings[flanks])))
        stands_out = jump > _STANDS_OUT * np.median(deviations[flanks])
        is_long = run.size >= _LONG_RUN and len(edges) <= _MOST_RUNS and stop < readings.size
        if stands_out or (not zeros_are_usual and (zeros_are_rare or is_long)):
            found[start:stop] = np.abs(run - middle) <= 4 * robust_deviation(run - middle)
        else:
            found[start:stop] = False
    return found
