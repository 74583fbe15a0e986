"""Scores of an estimate against the truth. Private."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CAP_DB = 300.0
_WINDOW_RADIUS, _WINDOW_SIGMA = 5, 1.5
_STRIP_PIXELS = 1 << 15
_FEW, _ONE_IN = 4, 1000  # pixels that `bulk_range` may ignore at each end
_FAR = 0.5  # in spans of the rest
_STRUCTURED = 0.6  # the share of the variance that is from pixel to pixel: noise has 1
_OTHER_SCALE, _SURELY_OTHER_SCALE = 1.4, 30.0  # factors; the first is 3 dB
_ALIKE = 0.5  # of the error before rescaling, and of the truth


def root_mean_square(values: Array) -> float:
    largest = max(float(values.max()), -float(values.min()))
    return largest * math.sqrt(np.mean(np.square(values / largest))) if largest else 0.0


def decibels(signal: float, error: float) -> float:
    """The ratio of two amplitudes, capped where float64 stops telling them apart."""
    if error == 0:
        return _CAP_DB
    return min(20 * (math.log10(signal) - math.log10(error)), _CAP_DB) if signal else -math.inf


def span(values: Array | tuple[float, float]) -> float:
    """A peak for PSNR. A flat picture has no span, and takes its level, or 1."""
    low, high = float(np.min(values)), float(np.max(values))
    return high - low or abs(high) or 1.0


def bulk_range(image: Array) -> tuple[float, float]:
    """From the darkest pixel to the brightest, unless a few lie far beyond all of the rest.

    Stars on an empty ground are the picture, so the rest must have some structure of its own.
    """
    low, high, few = float(image.min()), float(image.max()), max(image.size // _ONE_IN, _FEW)
    if image.size < 16 * few or image.shape[-1] < 2:
        return low, high
    values = np.partition(image.ravel(), [few, image.size - 1 - few])
    inner_low, inner_high = float(values[few]), float(values[-1 - few])
    span = inner_high - inner_low
    rest = (np.clip(image, inner_low, inner_high) - inner_low) / (span or 1.0)
    grain = min(np.mean(np.diff(rest, axis=axis) ** 2) for axis in (-2, -1) if rest.shape[axis] > 1)
    if not grain < _STRUCTURED * 2 * rest.var():
        return low, high
    usual = values[(values >= inner_low - _FAR * span) & (values <= inner_high + _FAR * span)]
    return float(usual.min()), float(usual.max())


def scale_between(estimate: Array, truth: Array) -> float | None:
    """The estimate's size over the truth's, if that is too far from 1 to be a mere error.

    It is, if undoing it removes most of the error, or if nothing but units could make it so large.
    """
    sizes = root_mean_square(estimate), root_mean_square(truth)
    if not all(sizes):
        return None
    factor, rescaled = sizes[0] / sizes[1], root_mean_square(estimate / sizes[0] - truth / sizes[1])
    is_alike = rescaled < _ALIKE * root_mean_square(estimate / sizes[1] - truth / sizes[1])
    least = _OTHER_SCALE if is_alike and rescaled < _ALIKE else _SURELY_OTHER_SCALE
    return factor if max(factor, 1 / factor) > least else None


def nsnr_db(estimate: Array, truth: Array) -> float:
    """‖estimate − truth‖² / ‖truth‖² in dB. Infinite if only the truth is black."""
    return -decibels(root_mean_square(truth), root_mean_square(estimate - truth))


def psnr_db(estimate: Array, truth: Array, peak: float) -> float:
    return decibels(peak, root_mean_square(estimate - truth))


def _blur(planes: Array) -> Array:
    """The Gaussian window over the last two axes, where it fits; a short axis shortens it."""
    for _ in range(2):
        radius = min(_WINDOW_RADIUS, (planes.shape[1] - 1) // 2)
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / _WINDOW_SIGMA) ** 2)
        windows = np.lib.stride_tricks.sliding_window_view(planes, taps.size, axis=1)
        planes = np.ascontiguousarray(
            np.einsum("pijk,k->pij", windows, taps / taps.sum()).swapaxes(1, 2)
        )
    return planes


def ssim(estimate: Array, truth: Array, peak: float) -> float:
    """Wang's structural similarity of (K, H, W) planes, averaged over them."""
    height, width = truth.shape[1:]
    overlap = 2 * min(_WINDOW_RADIUS, (height - 1) // 2)
    rows = max(32, _STRIP_PIXELS // width)
    total, count = 0.0, 0
    for first, second in zip(estimate, truth, strict=True):
        for top in range(0, height - overlap, rows):
            a = first[top : top + rows + overlap] / peak
            b = second[top : top + rows + overlap] / peak
            mean_a, mean_b, squares, products = _blur(np.stack([a, b, a * a + b * b, a * b]))
            both, each = mean_a * mean_b, mean_a**2 + mean_b**2
            luminance = (2 * both + 0.01**2) / (each + 0.01**2)
            similarity = luminance * (2 * (products - both) + 0.03**2) / (squares - each + 0.03**2)
            total, count = total + float(similarity.sum()), count + similarity.size
    return total / count
