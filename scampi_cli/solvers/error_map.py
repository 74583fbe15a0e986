"""Where a picture's error lies, from measuring and solving the picture itself again.

Shifted by an odd number of pixels, it meets the patterns as a new scene would: Tachella and
Pereyra, "Equivariant bootstrapping for uncertainty quantification in imaging inverse problems",
2024. That gives the map's shape. The picture is simpler than its scene, so the total comes from
the predicted range.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..metrics import root_mean_square
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array, Frame
from .result import Quality

_SHIFTS, _NEIGHBOURS = ((1, -1), (-3, 3)), ((0, 1), (0, -1), (1, 0), (-1, 0))
_EVEN = 0.15  # of the squared error, spread evenly: no shift shows the detail that was erased
_AT_EDGES = 0.3  # of the rest, spread as the picture's own steps are: two draws are few


def _shifted(planes: Array, down: int, across: int) -> Array:
    reach, (height, width) = max(abs(down), abs(across)), planes.shape[1:]
    padded = np.pad(planes, ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    return padded[:, reach - down :, reach - across :][:, :height, :width]


def _smoothed(planes: Array) -> Array:
    """By a binomial filter with a standard deviation of one pixel."""
    for _ in range(4):
        edged = np.pad(planes, ((0, 0), (1, 1), (0, 0)), "edge")
        planes = ((edged[:, :-2] + edged[:, 2:]) / 4 + planes / 2).swapaxes(1, 2)
    return planes


def error_map(
    measurements: Measurements,
    pixels: Array,
    weights: Array | None,
    quality: Quality,
    frame: Frame,
    solve: Callable[[Array], Array],
) -> Array:
    """Each pixel's rms error, (K, H, W) within the frame. `solve` takes (K, M) readings."""
    assert quality.rms_error is not None and quality.error_range is not None
    random, squares = np.random.RandomState(0), np.zeros(pixels.shape)
    unit = root_mean_square(pixels) or 1.0
    for down, across in _SHIFTS:
        scene = _shifted(pixels, down, across)
        y = np.array([measurements._operator_of(at).forward(one) for at, one in enumerate(scene)])
        variances = quality.noise / (1.0 if weights is None else np.where(weights, weights, np.inf))
        y += np.sqrt(variances) * random.standard_normal(y.shape)
        squares += _shifted(((solve(y) - scene) / unit) ** 2, -down, -across)
    slopes = sum(((_shifted(pixels, *by) - pixels) / unit) ** 2 for by in _NEIGHBOURS)
    drawn, at_edges = (
        _smoothed(np.asarray(one))[:, frame[0], frame[1]] + 1e-30 for one in (squares, slopes)
    )
    shape = (1 - _AT_EDGES) * drawn / drawn.mean() + _AT_EDGES * at_edges / at_edges.mean()
    return quality.rms_error * np.sqrt((1 - _EVEN) * shape + _EVEN)
