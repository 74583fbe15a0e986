"""Finds and removes a scanner's faults, the grossest first, since each hides the next."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..operators.base import Array, Mended
from . import cells
from .axis import find_axis

_LEAST_VIEWS, _LEAST_CELLS = 8, 12  # with fewer, a fault cannot be told from the scene
_SURE = 4.0  # in standard errors
_LEAST_SHIFT = 0.1  # cells: a smaller one hardly shows, and the pixels' grain can mimic it
_LEFT_OF_RINGS = 0.7  # of their rms: the slow part, which looks like a scene
_STRONG_RINGS = (
    "the cells differ by more than their noise; the rings were removed, but their slow part looks "
    "like a scene, and may remain as faint circles; take a new flat field"
)


def mend(tables: Array, weights: Array | None, angles: Array, names: frozenset[str]) -> Mended:
    """Of (slices, views, cells) readings of one detector. Only the faults in `names` are sought."""
    sizes: dict[str, Any] = {}
    y, (_, views, count) = tables.reshape(len(tables), -1), tables.shape
    if views < _LEAST_VIEWS or count < _LEAST_CELLS or not y.any():
        return Mended(y, weights, sizes)
    order, unit = np.argsort(angles, kind="stable"), float(np.abs(y).max())
    # The slices' mean is a sinogram too, with the same faults.
    table, angles = tables.mean(axis=0)[order] / unit, np.radians(angles[order])
    noise, is_dead = cells.noise_deviation(table), np.zeros(count, bool)
    if "dead" in names and (is_dead := cells.dead_cells(table, noise)).any():
        rough = find_axis(cells.filled(table, is_dead), angles, noise) or (0.0, 0.0)
        is_dead = cells.dead_cells(table, noise, (count - 1) / 2 + rough[0])
    table, errors, unevenness, warning = cells.filled(table, is_dead), np.zeros(count), 0.0, None
    if "rings" in names and (rings := cells.ring_errors(table)) is not None:
        errors, rms = rings
        sizes["rings"], unevenness = unit * rms, _LEFT_OF_RINGS * rms
        warning = _STRONG_RINGS if rms > noise else None
    table = table - errors
    if (offset := cells.offset_in_air(table, noise, unevenness)) is not None:
        table = table - offset  # which would pull the centroids
        if "offset" in names:
            sizes["offset"], errors = unit * float(max(offset, key=abs)), errors + offset
    if "axis" in names and (found := find_axis(table, angles, noise, unevenness)):
        axis, error = found
        sizes |= {"axis": axis} if abs(axis) > max(_SURE * error, _LEAST_SHIFT) else {}
    if is_dead.any():
        sizes["dead"] = np.flatnonzero(is_dead).tolist()
        weights = np.tile(~is_dead, (len(y), views)) * (1.0 if weights is None else weights)
    y = cells.filled(tables.reshape(-1, count) - unit * errors, is_dead).reshape(y.shape)
    return Mended(y, weights, sizes, warning)
