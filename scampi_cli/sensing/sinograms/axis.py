"""Where the axis of rotation falls on the detector. Angles are in radians."""

from __future__ import annotations

import math

import numpy as np

from ..operators.base import Array

_ABOVE_NOISE = 4.0  # in standard deviations: fainter readings would only add noise to a centroid
_STEADY_MASS = 0.02  # of the mean: views that differ by more do not hold the whole object
_LIT_END = 0.1  # of the largest reading: the object then reaches past the detector
_FURTHEST = 0.3  # of the cells, from the middle
_FACING = 2.5  # usual steps between views: two that face each other so nearly can be compared
_MOST_PAIRS, _LEAST_SCATTER = 64, 0.17  # the latter in cells: a half turn has too few to show it


def _by_centroids(
    table: Array, angles: Array, noise: float, unevenness: float
) -> tuple[float, float] | None:
    """A view's centroid is axis + a·cos θ + b·sin θ, if the whole object is in it."""
    from scipy.ndimage import maximum_filter1d

    is_lit = maximum_filter1d(np.abs(table) > _ABOVE_NOISE * (noise + unevenness), 3, axis=1)
    table, cells = table * is_lit, np.arange(table.shape[1]) - (table.shape[1] - 1) / 2
    masses, waves = table.sum(axis=1), np.stack([1 + 0 * angles, np.cos(angles), np.sin(angles)])
    by_noise = 2 * (noise + unevenness) * math.sqrt(is_lit.sum(axis=1).mean())
    is_cut = np.median(table[:, [0, -1]], axis=0).max() > _LIT_END * np.abs(table).max()
    if is_cut or not masses.std() < _STEADY_MASS * abs(masses.mean()) + by_noise:
        return None
    if not masses.all() or np.linalg.matrix_rank(waves, 1e-3) < 3:
        return None
    centroids, inverse = table @ cells / masses, np.linalg.pinv(waves.T)
    misfit = centroids - inverse @ centroids @ waves
    deviation = math.sqrt(misfit @ misfit / (angles.size - 3))
    # The cells' own errors are the same in every view, so no misfit shows them.
    of_cells = unevenness * np.linalg.norm(inverse[0] @ (is_lit * cells / masses[:, None]))
    return float(inverse[0] @ centroids), math.hypot(
        deviation * np.linalg.norm(inverse[0]), of_cells
    )


def _by_facing_views(table: Array, angles: Array) -> tuple[float, float] | None:
    """Each view is the mirror image of the one across from it, which its neighbours predict."""
    count, step = table.shape[1], float(np.median(np.diff(np.unique(angles.round(9)))))
    apart = (angles[None] - angles[:, None]) % (2 * np.pi) - np.pi
    nearest = np.argsort(np.abs(apart), axis=1, kind="stable")[:, :2]
    first, second = np.take_along_axis(apart, nearest, 1).T
    faced = np.flatnonzero((np.abs(first) < _FACING * step / 2) & (np.abs(second - first) > 1e-9))
    if not (faced := faced[:: 1 + faced.size // _MOST_PAIRS]).size:
        return None
    shares = (second[faced] / (second - first)[faced])[:, None]
    mirrored = (shares * table[nearest[faced, 0]] + (1 - shares) * table[nearest[faced, 1]])[
        :, ::-1
    ]
    lags = np.arange(-int(2 * _FURTHEST * count), int(2 * _FURTHEST * count) + 1)
    misfits = np.empty((lags.size, faced.size))
    for at, lag in enumerate(lags.tolist()):
        own = table[faced, max(lag, 0) : count + min(lag, 0)]
        other = mirrored[:, max(-lag, 0) : count - max(lag, 0)]
        misfits[at] = np.mean((own - other) ** 2, 1) / (own.var() + other.var() + 1e-30)
    if (best := int(np.argmin(misfits.sum(axis=1)))) in (0, lags.size - 1):
        return None
    below, middle, above = misfits[best - 1 : best + 2]
    curvature = float(np.mean(below + above - 2 * middle)) + 1e-30
    shifts = (below - above) / (2 * curvature)
    error = max(shifts.std() / 2, _LEAST_SCATTER) / math.sqrt(faced.size)
    return float(lags[best] + shifts.mean()) / 2, error


def find_axis(
    table: Array, angles: Array, noise: float, unevenness: float = 0.0
) -> tuple[float, float] | None:
    """In cells from the detector's middle, with its standard error.

    `noise` is a reading's standard deviation, and `unevenness` that of the cells' levels.
    """
    if np.unique(angles.round(9)).size < 5:
        return None
    return _by_centroids(table, angles, noise, unevenness) or _by_facing_views(table, angles)
