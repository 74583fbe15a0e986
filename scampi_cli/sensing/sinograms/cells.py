"""Faults of the detector's cells. Each function takes a (views, cells) table."""

from __future__ import annotations

import math

import numpy as np

from ..operators.base import Array

_NORMAL = 1.4826  # standard deviations in a median size
_SURE = 5.0  # in standard deviations
_WILD, _NEIGHBOURHOOD = 6.0, 21  # times the usual distance from the neighbours, among so many cells
_OFTEN = 0.8  # a quantile over the views: a cell that is wrong in fewer only has outliers
_BRIDGED = 2  # views in which a stuck cell lies dark between lit ones
_MIRRORED = 0.4  # of a cell's error, which the cell across the axis has too if it is the scene's
_RING_EVIDENCE = 2.5  # the cells' bends, over what the scene's would be by chance
_REWEIGHINGS, _ROUND_EDGE = 12, 2.5  # the latter in deviations: a larger bend is a centred circle
_AIR, _FLAT = 3.5, 1.6  # in standard errors of a cell's level; and times the noise


def robust_deviation(values: Array) -> float:
    return _NORMAL * float(np.median(np.abs(values)))


def noise_deviation(table: Array) -> float:
    """Of one reading: the quieter cells change from view to view by their noise alone."""
    changes = np.sqrt(np.mean(np.diff(table, 2, axis=0) ** 2, axis=0) / 6)
    quiet = np.quantile(changes, 0.1)
    return max(float(np.median(changes[changes <= 1.5 * quiet])), 1e-6 * np.abs(table).max())


def filled(table: Array, is_lacking: Array) -> Array:
    """With straight lines across what lacks in each view."""
    table, cells = table.copy(), np.arange(table.shape[1])
    for view, gaps in zip(table, np.broadcast_to(is_lacking, table.shape), strict=True):
        if gaps.any():
            view[gaps] = 0.0 if gaps.all() else np.interp(cells[gaps], cells[~gaps], view[~gaps])
    return table


def dead_cells(table: Array, noise: float, centre: float | None = None) -> Array:
    """Those that stay at one level, or far from their neighbours. The axis is on `centre`."""
    from scipy.ndimage import median_filter

    errors = table - median_filter(table, (1, 5), mode="nearest")
    distances = np.quantile(np.abs(errors), _OFTEN, axis=0)
    bends = np.quantile(np.abs(np.diff(table, 2)), _OFTEN, axis=0) / 2
    usual = median_filter(np.pad(bends, 1, "edge"), _NEIGHBOURHOOD, mode="reflect")
    is_wild = distances > _WILD * np.maximum(usual, noise)
    if centre is not None:  # a wire on the axis, or a tube around it, is alike on both sides
        cells, level = np.arange(table.shape[1]), np.median(errors, axis=0)
        facing = [np.interp(2 * centre - cells + by, cells, level) for by in (-0.5, 0, 0.5)]
        is_scene = (np.array(facing) * level > _MIRRORED * level**2).any(axis=0)
        is_wild &= ~(is_scene & ((np.abs(cells - centre) > 1) | (level > 0)))
    above = table - np.median(table, axis=0)
    is_stuck = np.abs(above).max(axis=0) < _SURE * noise
    # The nearest cell on each side that is not stuck, within two.
    before, after = (
        np.where(np.roll(is_stuck, by), np.roll(table, 2 * by, 1), np.roll(table, by, 1))
        for by in (1, -1)
    )
    is_bridged = np.minimum(before, after) - table > 2 * _SURE * noise
    is_lively = np.maximum(before.std(axis=0), after.std(axis=0)) > _SURE * noise / 2
    is_stuck &= is_lively & (is_bridged.sum(axis=0) >= _BRIDGED)
    is_stuck[:2] = is_stuck[-2:] = False
    return is_wild | is_stuck


def _steady_bends(table: Array) -> tuple[Array, Array]:
    """Each cell's second difference as most views have it, and the variance of that estimate."""
    bends = np.diff(table, 2)
    level = np.median(bends, axis=0)
    spread = _NORMAL * np.median(np.abs(bends - level), axis=0) + 1e-9 * np.abs(table).max()
    weights = 1 / (1 + ((bends - level) / (3 * spread)) ** 2) ** 2
    return np.average(bends, 0, weights), 1.3 * spread**2 / len(table)


def ring_errors(table: Array) -> Array | None:
    """What each cell adds in every view, if they plainly differ.

    The errors are white, and the scene's own bends mostly average out over the views. Circles
    about the axis do not, but they are few, so a bend that no such error could make counts less.
    """
    from scipy.linalg import solveh_banded

    (bends, variances), count = _steady_bends(table), table.shape[1]
    if not robust_deviation(bends / np.sqrt(variances)) > _RING_EVIDENCE:
        return None
    power = max(robust_deviation(bends) ** 2 - float(np.median(variances)), 0) / 6
    if not power:
        return None
    # The scene's bends that remain: its profile is as curved on the whole as between its cells.
    profile = np.median(table, axis=0)
    of_scene = robust_deviation(np.diff(profile[::3], 2) / 9) ** 2
    own, errors = variances + of_scene, np.zeros(count)
    scene = np.where(bends**2 > _ROUND_EDGE**2 * (6 * power + own), bends, 0)
    for _ in range(_REWEIGHINGS):
        # The bends of white errors have the covariance (1, −4, 6, −4, 1) times their power.
        bands = np.outer([1.0, -4, 6], np.full(count - 2, power))
        bands[2] += (noises := own + scene**2 / 2)
        solved = solveh_banded(bands, bends)
        errors, scene = power * np.convolve(solved, [1, -2, 1]), noises * solved
    return errors


def air_cells(table: Array, noise: float, unevenness: float = 0.0) -> tuple[int, int]:
    """How many cells at each end see nothing in any view. `unevenness` is that of their levels."""
    levels, spreads = table.mean(axis=0), table.std(axis=0)
    error, counts = math.hypot(noise / math.sqrt(len(table)), unevenness), []
    for order in (slice(None), slice(None, None, -1)):
        own = levels[order]
        so_far = np.r_[own[0], np.cumsum(own)[:-1] / np.arange(1, own.size)]
        is_air = (spreads[order] < _FLAT * noise) & (own - so_far < _AIR * math.sqrt(2) * error)
        counts.append(min(int(np.argmin(np.r_[is_air, False])), own.size // 2))
    return counts[0], counts[1]


def offset_in_air(table: Array, noise: float, unevenness: float = 0.0) -> float | None:
    """What the cells that see nothing read, if it is plainly not 0.

    A centred disc that fills the view is steady too, but its profile still falls at the ends.
    """
    before, after = air_cells(table, noise, unevenness)
    if before + after < 3:
        return None
    levels = table.mean(axis=0)
    air = np.r_[levels[:before], levels[levels.size - after :]]
    error = math.hypot(noise / math.sqrt(len(table)), unevenness) / math.sqrt(air.size)
    return float(np.median(air)) if abs(np.median(air)) > _SURE * error else None
