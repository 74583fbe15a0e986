"""The edges of a trigger channel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..operators.base import Array

_HYSTERESIS = 0.2  # of the swing, to each side of its middle
_WIDE = 5  # samples: beside such pulses, a lone sample is noise
_LEAST_SWING = 4.0  # times the scatter of the two levels
_IRREGULAR, _PAUSE = 0.45, 3.5  # of the period: a lost or extra edge, and a halt
_UNEVEN = 0.05  # of the intervals: if more are irregular, software timed the patterns


def _states(values: Array, low: float, high: float) -> Array:
    """Schmitt's trigger: between its two thresholds, the state stays."""
    level = (values - low) / (high - low) - 0.5
    is_clear = np.abs(level) > _HYSTERESIS
    is_clear[0] = True
    return level[np.maximum.accumulate(np.arange(level.size) * is_clear)] > 0


def rising_edges(values: Array) -> Array:
    """The first sample of each pulse."""
    low, high, scatter = float(values.min()), float(values.max()), np.inf
    for _ in range(8 * (low < high)):  # two means
        is_high = values > (low + high) / 2
        low, high = float(values[~is_high].mean()), float(values[is_high].mean())
        scatter = float(np.std(values - np.where(is_high, high, low)))
    if not high - low > _LEAST_SWING * scatter:
        raise InputError(
            "the --trigger column has no two clear levels; check it, or give --samples auto"
        )
    states = _states(values, low, high)
    lengths = np.diff(np.flatnonzero(np.diff(states)))
    if lengths.size > 1 and min(np.median(lengths[0::2]), np.median(lengths[1::2])) >= _WIDE:
        states[1:-1] = np.sum([states[:-2], states[1:-1], states[2:]], axis=0) > 1
    edges = np.flatnonzero(states[1:] & ~states[:-1]) + 1
    if edges.size < 2:
        raise InputError(f"the --trigger column has {edges.size} rising edges; check it")
    # A recording that starts with the first pulse has that pulse whole.
    is_whole = states[0] and abs(edges[0] - np.median(np.diff(edges))) <= 1
    return np.r_[0, edges] if is_whole else edges


@dataclass(frozen=True)
class Irregularity:
    """A few intervals that are unlike the rest."""

    sample: int
    implied: int
    """The count of edges, had all been regular."""
    is_pause: bool


def irregularity(edges: Array) -> Irregularity | None:
    steps = np.diff(edges)
    periods = steps / np.median(steps)
    odd = np.flatnonzero(np.abs(periods - 1) > _IRREGULAR + 1 / np.median(steps) / 2)
    if not 0 < odd.size <= _UNEVEN * steps.size + 2:
        return None
    is_slip = periods[odd] < _PAUSE
    implied = edges.size + round(float(np.sum(periods[odd[is_slip]] - 1)))
    return Irregularity(int(edges[odd[np.argmax(is_slip)] + 1]), implied, not is_slip.any())
