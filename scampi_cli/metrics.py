"""Scores of an estimate against the truth. Private."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_CAP_DB = 300.0
_WINDOW_RADIUS, _WINDOW_SIGMA = 5, 1.5
_STRIP_PIXELS, _SLAB = 1 << 15, 1 << 16
_FEW, _ONE_IN = 4, 1000  # pixels that `bulk_range` may ignore at each end
_FAR = 0.5  # in spans of the rest
_STRUCTURED = 0.6  # the share of the variance that is from pixel to pixel: noise has 1
_OTHER_SCALE, _SURELY_OTHER_SCALE = 1.4, 30.0  # factors; the first is 3 dB
_ALIKE = 0.5  # of the error before rescaling, and of the truth


def real_or_size(image: Array) -> Array:
    """What a picture shows of a complex scene."""
    return np.abs(image) if np.iscomplexobj(image) else image


def _slabs(values: Array) -> list[Array]:
    """Views along the first axis, so that a long video is never copied whole."""
    values = np.atleast_1d(values)
    return np.array_split(values, min(math.ceil(values.size / _SLAB), len(values)))


def root_mean_square(values: Array, low: float = -math.inf, high: float = math.inf) -> float:
    """Of the values, once they are clipped to these ends."""
    largest = float(np.abs(np.clip([values.min(), values.max()], low, high)).max())
    if not largest:
        return 0.0
    squares = (np.square(one.clip(low, high) / largest).sum() for one in _slabs(values))
    return largest * math.sqrt(sum(squares) / values.size)


def below_and_above_zero(values: Array) -> tuple[float, float]:
    """The root mean squares of the negative part and of the positive part."""
    return root_mean_square(values, high=0), root_mean_square(values, low=0)


def decibels(signal: float, error: float) -> float:
    """The ratio of two amplitudes, capped where float64 stops telling them apart."""
    if error == 0:
        return _CAP_DB
    return min(20 * (math.log10(signal) - math.log10(error)), _CAP_DB) if signal else -math.inf


def span(values: Array | tuple[float, float]) -> float:
    """A peak for PSNR. A flat picture has no span, and takes its level, or 1."""
    low, high = float(np.min(values)), float(np.max(values))
    return high - low or abs(high) or 1.0


def _extremes(values: Array, few: int) -> Array:
    """The few least and one more, and then the same of the greatest."""
    if values.size < 2 * few + 2:
        return values
    values = np.partition(values, [few, values.size - 1 - few])
    return np.r_[values[: few + 1], values[-1 - few :]]


def _has_structure(image: Array, low: float, high: float) -> bool:
    """Whether its neighbours are alike, once it is clipped to these ends."""
    moments = np.zeros(4)
    for slab in _slabs(image) if image.ndim > 2 else [image]:
        rest = (np.clip(slab, low, high) - low) / (high - low or 1.0)
        steps = (np.diff(rest, axis=axis) for axis in (-2, -1))
        grains = [np.mean(one**2) if one.size else math.inf for one in steps]
        moments += slab.size / image.size * np.array([rest.mean(), np.mean(rest**2), *grains])
    return bool(moments[2:].min() < _STRUCTURED * 2 * (moments[1] - moments[0] ** 2))


def bulk_range(image: Array) -> tuple[float, float]:
    """From the darkest pixel to the brightest, unless a few lie far beyond all of the rest.

    Stars on an empty ground are the picture, so the rest must have some structure of its own.
    """
    low, high, few = float(image.min()), float(image.max()), max(image.size // _ONE_IN, _FEW)
    if image.size < 16 * few or image.shape[-1] < 2:
        return low, high
    values = np.zeros(0)
    for slab in _slabs(image):
        values = _extremes(np.append(values, slab), few)
    inner_low, inner_high = float(values[few]), float(values[-1 - few])
    span = inner_high - inner_low
    if not _has_structure(image, inner_low, inner_high):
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


def best_fit(estimate: Array, truth: Array, with_level: bool) -> tuple[float, float]:
    """Those that minimise ‖gain·estimate + level − truth‖²; the level is 0 unless asked for."""
    means = (float(estimate.mean()), float(truth.mean())) if with_level else (0.0, 0.0)
    centred = estimate - means[0]
    if not (size := root_mean_square(centred)) or (with_level and not np.ptp(estimate)):
        return 1.0, means[1] - means[0]
    gain = float(np.mean(centred / size * (truth - means[1]))) / size
    return gain, means[1] - gain * means[0]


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
