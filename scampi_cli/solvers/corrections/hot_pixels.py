"""Outliers of patterns that see a few pixels, where a spike might also be a star."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..row_variance import robust_deviation

_BEYOND = 6.0  # times the largest step among the pixels around it
_IN_DEVIATIONS = 7.0
_EXTENDED = 3.0  # the scene's deviation over its grain: a field of stars has about 1
_WEIGHTY = 0.25  # of the scene's span
_MOST_SHARE = 0.05
_HALF, _PASSES = 0.4, 8  # a spike puts a little under half of its pattern below 0


def hot_pixels(operator: FastOperator, y: Array) -> tuple[Array, Array]:
    """Lone readings far from all their neighbours in an extended scene, and their errors."""
    convert, none = operator.form.convert, np.zeros(y.size, bool)
    if not (operator.is_complete and convert.keeps_rows and min(operator.shape) > 2):
        return none, np.zeros(y.size)
    image = operator.adjoint(convert(y - y.mean())).reshape(operator.shape)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, "reflect"), (3, 3))
    around = np.sort(np.delete(windows.reshape(-1, 9), 4, axis=1), axis=1)
    level = around[:, 3:5].mean(axis=1)
    errors, spread = image.ravel() - level, around[:, 6] - around[:, 1]
    grain = robust_deviation(errors)
    is_hot = np.abs(errors) > np.maximum(_BEYOND * spread, _IN_DEVIATIONS * grain)
    is_hot &= np.abs(errors) > _WEIGHTY * np.ptp(level)
    is_extended = robust_deviation(level - np.median(level)) > _EXTENDED * grain + 1e-3 * np.ptp(
        level
    )
    if not is_extended or is_hot.mean() > _MOST_SHARE:
        return none, np.zeros(y.size)
    lengths = convert.diagonal(np.ones(operator.rows))
    errors = convert.adjoint(operator.forward(errors * is_hot)) / np.maximum(lengths, 1e-300)
    return errors != 0, errors


def unlit_wavelets(operator: FastOperator, y: Array) -> Array:
    """Readings of patterns that see a small patch, and that leave half of it far below 0."""
    convert = operator.form.convert
    rows, found = convert(y), np.zeros(operator.rows, bool)
    if not convert.keeps_rows or not operator.sees_mean:
        return np.zeros(y.size, bool)
    sizes = np.abs(rows) * np.sqrt(operator.weights)
    noise = robust_deviation(sizes[operator.testable])
    is_strong = operator.testable & (sizes > _IN_DEVIATIONS * noise)
    # Noise alone takes a dark ground this far below 0.
    floor = 2 * noise * np.sqrt(np.sum(1 / operator.weights[operator.testable]) / operator.pixels)
    is_strong &= np.abs(rows) * convert(np.ones(y.size)) > floor * operator.size**0.5  # its height
    for _ in range(_PASSES):
        kept = np.where(found, 0, rows)
        below = operator.forward(np.minimum(operator.adjoint(kept) + floor, 0))
        shares = below / np.where(kept, kept, np.inf)
        if not (unlit := is_strong & (np.abs(shares - _HALF) < _HALF / 2)).any():
            break
        # The largest echo in others.
        found |= unlit & (np.abs(rows) > np.abs(rows[unlit]).max() / 2)
    image = operator.adjoint(np.where(found, 0, rows)) + floor
    is_light = np.sum(np.minimum(image, 0) ** 2) < _HALF * np.sum(np.maximum(image, 0) ** 2)
    return convert.adjoint(found * float(is_light and found.mean() < _MOST_SHARE)) != 0
