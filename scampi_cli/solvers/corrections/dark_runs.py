"""Runs of bad readings, each one event with two ends: the light was off, or the level jumped."""

from __future__ import annotations

import math

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..row_variance import robust_deviation, smooth_and_grouped

_SHORTEST_RUN, _LONG_RUN, _MOST_RUNS = 8, 32, 2
_STANDS_OUT = 3.0  # in deviations of the readings beside it
_SHIFT = 2.0  # times the span of the readings to either side
_QUIET = 0.14  # of the usual step between readings
_MOST_QUIET_SHARE = 0.25  # if more steps than this are quiet outside runs, zeros are usual here
_DEEP = 0.4  # of the all-ones reading: a 0/1 pattern reads half of it
_EMPTY, _EMPTY_EACH = 50.0, 0.2  # nats for noise alone, in all and for each reading
_ALONE = 5.0  # times the nats of any other stretch: blocky scenes have several empty ones
_LONGEST = 0.25  # of the scan: more is likelier a scene with no fine detail
_LOUDEST = 2.0  # times the steps of the quietest tenth of the scan
_MOST_AGAINST = 12.0  # nats that one reading can weigh


def shortest_run(count: int) -> int:
    """So many quiet steps come by chance in one sound scan of 500: each is a third as likely."""
    return max(round(math.log(33 * count, 3)), _SHORTEST_RUN)


def dark_runs(operator: FastOperator, y: Array, level: Array, noise: float | None) -> Array:
    """`level` is the readings' running median, and `noise` their variance if it is known."""
    convert = operator.form.convert
    if y.size <= 4 * _SHORTEST_RUN:
        return np.zeros(y.size, bool)
    if operator.mixes_everything or not convert.keeps_rows:
        by_tile = y.reshape(operator.form.tiles, -1)  # a dark tile is quiet too
        steps = np.abs(np.diff(by_tile, prepend=by_tile[:, -1:]))
        deviations = np.repeat(np.quantile(steps, 0.8, axis=1) / 1.8, by_tile.shape[1])
        return _quiet_runs(y, deviations, operator.mixes_everything)
    # The finest ordered patterns read little but noise, so a run among them is hardly quieter.
    if (found := _sunken_run(y, level)).any() or (found := _shifted_run(y)).any():
        return found
    lengths = convert.diagonal(np.ones(operator.rows))
    smooth, grouped = (
        np.nan_to_num(convert.diagonal(variances) / lengths**2)
        for variances in smooth_and_grouped(operator, convert(y - level), operator.testable, 1e-20)
    )
    runs = _quiet_runs(y, np.sqrt(grouped), False), _empty_run(y - level, smooth)
    return np.any([run & _is_quietest(y, run, noise) for run in runs], axis=0)


def _is_quietest(y: Array, run: Array, noise: float | None) -> bool:
    """A run reads only noise, which no other stretch can be without."""
    blocks = np.diff(y)[: (y.size - 1) // _LONG_RUN * _LONG_RUN].reshape(-1, _LONG_RUN)
    least = np.quantile(np.median(np.abs(blocks), axis=1), 0.1)
    least = min(least, noise**0.5) if noise else least
    return bool(run.sum() > 1 and np.median(np.abs(np.diff(y[run]))) <= _LOUDEST * least)


def _best_stretch(gains: Array) -> tuple[slice, float]:
    sums = np.r_[0, np.cumsum(gains)]
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    start = int(np.argmin(sums[: stop + 1]))
    return slice(start, stop), float(sums[stop] - sums[start])


def _sunken_run(y: Array, level: Array) -> Array:
    """It drops at once by about all the light, and lies flat."""
    found, usual = np.zeros(y.size, bool), np.median(level)
    depth = usual - level.min()
    if not depth > _DEEP * (y.max() - usual):
        return found
    run, _ = _best_stretch(np.where(y < level.min() + depth / 10, 1, -3))
    before, after = y[: run.start][-_SHORTEST_RUN:], y[run.stop :][:_SHORTEST_RUN]
    found[run] = run.stop - run.start >= _SHORTEST_RUN and all(
        np.median(flank) > usual - depth / 2 for flank in (before, after) if flank.size
    )
    return found


def _shifted_run(y: Array) -> Array:
    """The level jumps far beyond the readings' scatter, later jumps back, and never does again."""
    found, side = np.zeros(y.size, bool), _SHORTEST_RUN + 1
    windows = np.lib.stride_tricks.sliding_window_view(y, side)
    levels = np.median(windows, axis=1)
    scatters = np.ptp(np.sort(windows, axis=1)[:, 1:-1], axis=1) + robust_deviation(np.diff(y))
    jumps = levels[side:] - levels[:-side]
    sizes = jumps / (np.maximum(scatters[side:], scatters[:-side]) + 1e-300)
    first, last = sorted((int(np.argmax(sizes)), int(np.argmin(sizes))))
    least, others = min(abs(sizes[first]), abs(sizes[last])), np.abs(sizes)
    for at in (first, last):
        others[max(at - side, 0) : at + side] = 0
    is_one_event = least > max(_SHIFT, 2 * others.max()) and 0.5 < -jumps[first] / jumps[last] < 2
    if is_one_event and side < last - first < _LONGEST * y.size:
        near = y[first : last + 2 * side] - levels[first]
        run, _ = _best_stretch(np.where(near / jumps[first] > 0.5, 1, -1))
        found[first + run.start : first + run.stop] = True
    return found


def _empty_run(values: Array, variances: Array) -> Array:
    """Noise alone, where some patterns should have read far more, and do everywhere else."""
    found, noise = np.zeros(values.size, bool), robust_deviation(values) ** 2
    if not noise > 0:
        return found
    for _ in range(2):
        expected = np.maximum(variances, noise)
        nats = (np.log(expected / noise) - values**2 * (1 / noise - 1 / expected)) / 2
        nats = np.maximum(nats - np.maximum(values**2 / noise - 16, 0), -_MOST_AGAINST)
        run, evidence = _best_stretch(nats)
        if run.stop - run.start < _LONG_RUN:
            return found
        noise = robust_deviation(values[run]) ** 2 + 1e-6 * noise
    nats[run], length = -_MOST_AGAINST, run.stop - run.start
    # A smooth scene's fine readings are weak too, but still follow their expected size.
    sizes, squares = (one - one.mean() for one in (np.log(expected[run]), values[run] ** 2))
    follows = sizes @ squares > _STANDS_OUT * sizes.std() * squares.std() * length**0.5
    found[run] = (
        evidence > max(_EMPTY + _EMPTY_EACH * length, _ALONE * _best_stretch(nats)[1])
        and length < _LONGEST * values.size
        and run.stop < values.size - _SHORTEST_RUN
        and not follows
    )
    return found


def _quiet_runs(readings: Array, deviations: Array, zeros_are_rare: bool) -> Array:
    """Stretches that hardly vary, though each pattern should have changed them by `deviations`.

    Ordered patterns may read nothing of a blocky scene, so there a run must be long or stand out.
    """
    steps = np.abs(np.diff(readings)) / (np.hypot(deviations[1:], deviations[:-1]) + 1e-300)
    found, window = np.zeros(readings.size, bool), shortest_run(readings.size)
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
