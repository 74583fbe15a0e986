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
