"""A sensor's pixels that got more light than they can count."""

from __future__ import annotations

import math

import numpy as np

from .operators.base import Array

_LEAST_CLIPPED = 4  # pixels
_PILE = 3  # times as many as at the next few values, of which a natural tail has more than the last
_NEXT_VALUES = 3


def clipping_level(readings: Array) -> float:
    """The top value, if readings pile up at it; and else infinity."""
    counts, level, top = [], math.inf, float(readings.max())
    for _ in range(1 + _NEXT_VALUES):
        level = float(readings.max(where=readings < level, initial=-math.inf))
        counts.append(np.count_nonzero(readings == level))
        if counts[0] < _LEAST_CLIPPED:
            return math.inf
    # A picture of only a few levels is a drawing, whose brightest is exact.
    return top if counts[-1] and counts[0] > _PILE * np.mean(counts[1:]) else math.inf
