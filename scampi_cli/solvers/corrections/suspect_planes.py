"""A quick look at every plane of a long stream, to find the few that are worth screening."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from ..row_variance import NORMAL_DEVIATIONS, ROUNDED, digitiser_step

_BEYOND = 6.0  # in deviations: chance does it to one reading in 500 million
_WEIGHTY = 0.02  # of the largest reading
_SLAB, _PARTS = 64, 4  # planes that are looked at together; parts of a plane, for a drift


def _deviations(values: Array, axis: int) -> Array:
    return NORMAL_DEVIATIONS * np.median(np.abs(values), axis=axis, keepdims=True) + 1e-300


def _stands_out(rest: Array) -> Array:
    """For each plane, whether one reading or the level of a part does, among alike readings."""
    deviations, parts = (
        _deviations(rest - np.median(rest, axis=1, keepdims=True), 1),
        np.array_split(rest, _PARTS, axis=1),
    )
    levels = np.array([np.abs(part.mean(axis=1)) * part.shape[1] ** 0.5 for part in parts]).T
    return np.abs(np.c_[rest, levels] / deviations).max(axis=1) > _BEYOND


def _jumps_in_time(y: Array) -> Array:
    """For ordered readings, which are like those of the same pattern in the planes beside them."""
    edged = np.concatenate([y[1:2], y, y[-2:-1]])
    rest = y - np.median([edged[:-2], y, edged[2:]], axis=0)
    usual = _deviations(np.diff(y, axis=0), 0)
    least = max(_WEIGHTY * np.abs(y).max(), ROUNDED * digitiser_step(y))
    return (np.abs(rest) > np.maximum(_BEYOND * usual, least)).any(axis=1)


def suspect_planes(
    measurements: Measurements, sums: Sequence[Array] | None, is_random: bool
) -> set[int]:
    """Those with a reading, a level or a sum of a pair that stands out."""
    operator, shown = measurements._operator, measurements._shown
    flat, varying = operator.forward(np.ones(operator.shape)), operator.informative()
    found = []
    for planes in np.array_split(np.arange(len(measurements.y)), -(-len(measurements.y) // _SLAB)):
        y = measurements.y[planes] / (np.abs(measurements.y[planes]).max() or 1.0)
        own, used = (
            np.broadcast_to(one if shown is None else one[shown[planes]], y.shape)
            for one in (flat, varying)
        )
        is_suspect = np.zeros(planes.size, bool)
        if y.shape[1] < 4 * _PARTS:
            continue
        if is_random:
            means = np.sum(y * own, axis=1, keepdims=True) / (
                np.sum(own**2, axis=1, keepdims=True) + 1e-300
            )
            is_suspect |= _stands_out((y - means * own) * used)
        elif shown is None:
            is_suspect |= _jumps_in_time(y)
        if sums is not None:
            own = np.array([sums[at] for at in planes])
            is_suspect |= _stands_out(own - np.median(own, axis=1, keepdims=True))
        found += planes[is_suspect].tolist()
    return set(found)
