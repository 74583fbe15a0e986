"""A quick look at every exposure of a long stream, to find the few that are worth screening."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..robust import NORMAL_DEVIATIONS, digitiser_step
from .outliers import ROUNDED

_BEYOND = 6.0  # in standard deviations: chance does it to one reading in 500 million
_WEIGHTY = 0.02  # of the largest reading
_SLAB = 64  # exposures that are looked at together


def _deviations(values: Array, axis: int) -> Array:
    return NORMAL_DEVIATIONS * np.median(np.abs(values), axis=axis, keepdims=True) + 1e-300


def _stands_out(values: Array) -> Array:
    """For each exposure, whether one of its values lies far from the others."""
    rest = values - np.median(values, axis=1, keepdims=True)
    return np.abs(rest / _deviations(rest, 1)).max(axis=1) > _BEYOND


def _jumps_in_time(y: Array) -> Array:
    """For each exposure, whether a reading differs from those of its pattern before and after."""
    edged = np.concatenate([y[1:2], y, y[-2:-1]])
    rest = y - np.median([edged[:-2], y, edged[2:]], axis=0)
    usual = _deviations(np.diff(y, axis=0), 0)
    least = max(_WEIGHTY * np.abs(y).max(), ROUNDED * digitiser_step(y))
    return (np.abs(rest) > np.maximum(_BEYOND * usual, least)).any(axis=1)


def suspect_exposures(scan: Scan, y: Array, sums: Sequence[Array] | None) -> set[int]:
    """Those with a sum of a pair that stands out, or without sums a reading."""
    found = []
    for exposures in np.array_split(np.arange(len(y)), -(-len(y) // _SLAB)):
        if sums is not None:
            is_suspect = _stands_out(np.array([sums[at] for at in exposures]))
        elif scan.repeats_patterns:
            is_suspect = _jumps_in_time(y[exposures])
        else:
            own = y[exposures].copy()
            for readings, at in zip(own, exposures.tolist(), strict=True):
                readings[scan.all_ones(at)] = np.median(readings)
            is_suspect = _stands_out(own)
        found += exposures[is_suspect].tolist()
    return set(found)
