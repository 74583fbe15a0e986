"""A sensor's pixels that got more light than they can count."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .operators.base import Array, FastForm

_LEAST_CLIPPED = 4  # pixels
_PILE = 3  # times as many as at the next few values, of which a natural tail has more than the last
_NEXT_VALUES = 3
_GENTLE = 0.15  # of the top: weights halve at a rim that drops so far from one pixel to the next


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


def with_clipping(form: FastForm, readings: Array, top: float) -> FastForm:
    """The rows of clipped pixels become lower bounds, and those at a lamp's rim count less.

    A steep rim means light far above the top, whose smallest error would ring over the picture.
    """
    from scipy.ndimage import maximum_filter, minimum_filter

    assert form.blur is not None
    shape, around = (-1, *form.blur.sensor), (1, *[2 * form.blur.stride + 1] * 2)
    is_clipped = form.convert((readings >= top) * 1.0).reshape(shape) != 0
    tops = form.convert(np.full(readings.size, top))
    drops = np.divide(form.convert(readings) - tops, np.abs(tops), where=tops != 0, out=0 * tops)
    steepness = minimum_filter(drops.reshape(shape), around) * maximum_filter(is_clipped, around)
    trust = 1 / (1 + (steepness.ravel() / _GENTLE) ** 4)
    clipped = np.flatnonzero(is_clipped)
    precisions = form.precisions * trust * ~is_clipped.ravel()
    return replace(form, precisions=precisions, clipped=clipped, clipped_weights=trust[clipped])
