"""A run of readings that hold only noise: the light was off, or the detector was stuck."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.row_power import row_variances
from ..robust import running_median
from .residual import Residual

SHORTEST_RUN = 8
_LONGEST = 4  # times the part that stood out
_WINDOW = 16  # readings, in which the quietest stretch is sought
_LEAST_EVIDENCE, _EVIDENCE_EACH = 20.0, 0.2  # nats for noise alone: in all, and for each reading
_MOST_FOR, _MOST_AGAINST = 3.0, 12.0  # nats that one reading can weigh


def _best_stretch(gains: Array) -> tuple[slice, float]:
    sums = np.r_[0, np.cumsum(gains)]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = int(np.argmin(sums[: stop + 1]))
    return slice(start, stop), float(sums[stop] - sums[start])


def _scene_variances(residual: Residual) -> Array:
    """Of each reading about the level of its neighbours in time, without the outliers so far."""
    operator, convert, y = residual.operator, residual.operator.convert, residual.readings
    quick = convert(y - running_median(y, _WINDOW - 1))
    variances = row_variances(operator, quick, residual.usual, 1e-300)
    lengths = np.maximum(convert.diagonal(np.ones(operator.rows)), 1e-100)
    return convert.diagonal(variances) / lengths**2 + 1e-300


def stretches(marked: Array) -> list[list[int]]:
    """The start and stop of each."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()


def with_whole_runs(suspects: Array, y: Array) -> Array:
    """Each run of suspects, extended for as long as the readings keep its level."""
    whole, usual = suspects.copy(), np.median(y)
    for start, stop in stretches(suspects):
        if (length := stop - start) < SHORTEST_RUN:
            continue
        level, near = np.median(y[start:stop]), max(start - _LONGEST * length, 0)
        is_level = np.abs(y[near : stop + _LONGEST * length] - level) < abs(level - usual) / 2
        for first, last in stretches(is_level):
            if first <= start - near and stop - near <= last and last - first < _LONGEST * length:
                whole[near + first : near + last] = True
    return whole


def dark_run(residual: Residual, y: Array, usable: Array) -> Array:
    """The stretch of `y` that is likeliest to be a constant plus noise, if it clearly is."""
    found = np.zeros(y.size, bool)
    if y.size < 4 * _WINDOW:
        return found
    variances, steps = _scene_variances(residual), np.diff(y, append=y[-2]) ** 2 / 2
    sums = np.r_[0, np.cumsum(np.minimum(np.where(usable, steps / variances, 1), 1))]
    first = int(np.argmin(sums[_WINDOW:] - sums[:-_WINDOW]))
    run, evidence = slice(first, first + _WINDOW), 0.0
    for _ in range(3):
        level = np.median(y[run])
        noise = float(np.median(steps[run])) / 0.455 + 1e-6 * float(np.median(variances[run]))
        expected, squares = np.maximum(variances, noise), (y - level) ** 2
        nats = (np.log(expected / noise) - squares / noise + np.minimum(squares / expected, 9)) / 2
        nats = np.where(usable, np.clip(nats, -_MOST_AGAINST, _MOST_FOR), -_MOST_AGAINST)
        run, evidence = _best_stretch(nats)
        if run.stop - run.start < SHORTEST_RUN:
            return found
    found[run] = evidence > _LEAST_EVIDENCE + _EVIDENCE_EACH * (run.stop - run.start)
    return found
