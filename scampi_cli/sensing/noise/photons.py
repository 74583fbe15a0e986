"""Photon counts, whose variance is their mean."""

from __future__ import annotations

import numpy as np

from ..operators.base import Array, Operator
from .model import Noise

_EVEN = 2.0  # variances within this factor gain nothing from being told apart
_CHANCE = 3.0  # in deviations
_OWN_SHARE = 1 / 3  # of a variance: with more, bright parts are smoothed enough to lose light
_WIDENINGS = 6  # sums of 3×3, which spread a count over about two pixels each way
_LEAST_COUNT = 0.3  # the mean that a neighbourhood of zeros may well have


def expected_counts(counts: Array, operator: Operator) -> Array:
    """Of (K, M) totals. A low count would get a high weight, and so pull the picture down."""
    if not operator.reads_pixels:
        return np.maximum(counts, 1)
    is_seen, expected = operator.adjoint(np.ones(operator.count)) > 0, []
    for own in counts:
        picture = np.where(is_seen, operator.adjoint(own), np.nan)
        expected.append(operator.forward(expected_in_picture(picture)))
    return np.array(expected)


def expected_in_picture(counts: Array) -> Array:
    """Of an (H, W) picture with NaN for no count: its neighbours', unless it stands out of them."""
    seen, counts = _around(1.0 * ~np.isnan(counts)), np.nan_to_num(counts)
    nearby = _around(counts) / np.maximum(seen, 1)
    is_usual = np.abs(counts - nearby) < _CHANCE * np.sqrt(nearby + _LEAST_COUNT)
    return np.maximum(
        np.where(is_usual, nearby, np.maximum(counts, nearby / _CHANCE)), _LEAST_COUNT
    )


def expected_under_blur(counts: Array) -> Array:
    """The same over a wider neighbourhood, in which a pixel's own noise has no say.

    No kernel is exact, so a dark pixel is not trusted as far as its count would allow.
    """
    expected, seen = expected_in_picture(counts), np.ones(counts.shape)
    for _ in range(_WIDENINGS):
        expected, seen = _around(expected), _around(seen)
    return _OWN_SHARE * expected / seen + (1 - _OWN_SHARE) * np.mean(expected / seen)


def _around(image: Array) -> Array:
    for _ in range(2):
        edged = np.pad(image, ((1, 1), (0, 0)))
        image = (edged[:-2] + edged[1:-1] + edged[2:]).T
    return image


def pooled(variances: Array) -> Noise:
    """One variance if they hardly differ, and else each its own."""
    low, high = np.quantile(variances, [0.001, 0.999])
    mean = float(variances.mean())
    if high < _EVEN * low:
        return Noise(mean)
    typical = float(np.median(variances))
    return Noise(typical, typical / variances)
