"""Frames or bands that read nothing, or are saturated."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array

_DEAD = 0.01  # of the neighbours' readings, in root mean square
_STUCK = 0.6  # the share of the readings that have the plane's most extreme value
_NEIGHBOURS = 3


def dead_planes(y: Array) -> Array:
    """Those that read nothing, or mostly one extreme value, while the planes around them do not."""
    spreads, is_stuck = np.zeros(len(y)), np.zeros(len(y), bool)
    for at, readings in enumerate(y):
        rest = readings[1:] / (unit := np.abs(readings).max() or 1.0)
        spreads[at] = unit * rest.std() if rest.size else 0.0
        is_stuck[at] = rest.size and np.mean(np.abs(rest) == np.abs(rest).max()) > _STUCK
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(spreads, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1
    )
    around = np.median(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)
    return (spreads < _DEAD * around) | (is_stuck & (is_stuck.mean() < 0.5))
