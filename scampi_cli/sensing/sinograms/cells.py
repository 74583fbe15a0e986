"""Faults of the detector's cells. Each function takes a (views, cells) table."""

from __future__ import annotations

import math

import numpy as np

from ..operators.base import Array

_NORMAL = 1.4826  # standard deviations in a median size
_SURE = 5.0  # in standard deviations
_WILD, _NEIGHBOURHOOD = 6.0, 21  # times the usual distance from the neighbours, among so many cells
_OFTEN = 0.9  # a quantile over the views: a cell that is wrong in fewer only has outliers
_BRIDGED = 2  # views in which a stuck cell lies dark between lit ones
_MIRRORED = 0.4  # of a cell's error, which the cell across the axis has too if it is the scene's
_RING_EVIDENCE = 6.0  # in nats, which chance gives about once in a thousand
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


def _errors(table: Array, noise: float) -> Array:
    """Each reading less what its neighbours in the view suggest."""
    from scipy.ndimage import maximum_filter1d, median_filter

    first = table - median_filter(table, (1, 5), mode="nearest")
    # On a slope, a wild cell shifts its neighbours' medians too, so the worst are bridged first.
    distances = np.median(np.abs(first), axis=0)
    is_worst = distances > np.maximum(maximum_filter1d(distances, 5) / 2, _WILD * noise)
    second = table - median_filter(filled(table, is_worst), (1, 5), mode="nearest")
    return np.where(np.abs(second) < np.abs(first), second, first)


def _usual_bend(table: Array, quantile: float, noise: float) -> Array:
    """For each cell, in its neighbourhood."""
    from scipy.ndimage import median_filter

    bends = np.pad(np.quantile(np.abs(np.diff(table, 2)), quantile, axis=0) / 2, 1, "edge")
    return np.maximum(median_filter(bends, _NEIGHBOURHOOD, mode="reflect"), noise)


def _wild_cells(table: Array, errors: Array, noise: float, centre: float | None) -> Array:
    """Those that are far from their neighbours in most views."""
    is_wild = np.median(np.abs(errors), axis=0) > _WILD * _usual_bend(table, 0.5, noise)
    if centre is None:
        return is_wild
    # A wire on the axis, or a tube around it, is alike on both sides. But none empties a cell.
    cells, level = np.arange(table.shape[1]), np.median(errors, axis=0)
    facing = [np.interp(2 * centre - cells + by, cells, level) for by in (-0.5, 0, 0.5)]
    is_mirrored = (np.array(facing) * level > _MIRRORED * level**2).any(axis=0)
    return is_wild & ~(is_mirrored & (-level < np.median(table, axis=0)))


def _leaky_cells(table: Array, errors: Array, noise: float) -> Array:
    """Those that read too much light behind dense parts. A pore would cross a neighbour too."""
    dips, deepest = (
        np.quantile(-errors, _OFTEN, axis=0),
        np.pad(np.quantile(-errors, 0.98, axis=0), 1),
    )
    is_lone = np.maximum(deepest[:-2], deepest[2:]) < _MIRRORED * dips
    return is_lone & (dips > _WILD * _usual_bend(table, _OFTEN, noise))


def _stuck_cells(table: Array, noise: float) -> Array:
    """Those that stay at one level while the object passes over them."""
    is_stuck, lit = table.std(axis=0) < _FLAT * noise, table - table.min(axis=0)

    def above(by: int) -> Array:
        return np.minimum(np.roll(lit, by, 1), np.roll(table, by, 1) - table)

    before, after = (np.where(np.roll(is_stuck, by), above(2 * by), above(by)) for by in (1, -1))
    is_stuck &= np.sum(np.minimum(before, after) > 2 * _SURE * noise, axis=0) >= _BRIDGED
    is_stuck[:2] = is_stuck[-2:] = False
    return is_stuck


def dead_cells(table: Array, noise: float, centre: float | None = None) -> Array:
    """Which cells say nothing of the scene. The axis falls on `centre`, if that is known."""
    errors = _errors(table, noise)
    is_wrong = _wild_cells(table, errors, noise, centre) | _stuck_cells(table, noise)
    return is_wrong | (_leaky_cells(table, errors, noise) & (np.median(errors, axis=0) > -noise))


def _steady_bends(table: Array) -> tuple[Array, Array]:
    """Each cell's second difference as most views have it, and the variance of that estimate."""
    bends = np.diff(table, 2)
    level = np.median(bends, axis=0)
    spread = _NORMAL * np.median(np.abs(bends - level), axis=0) + 1e-9 * np.abs(table).max()
    weights = 1 / (1 + ((bends - level) / (3 * spread)) ** 2) ** 2
    return np.average(bends, 0, weights), 1.3 * spread**2 / len(table)


def ring_errors(table: Array) -> tuple[Array, float] | None:
    """What can be told of each cell's own error, and the errors' rms, if the cells plainly differ.

    The errors are white, and the scene's own bends mostly average out over the views. Circles
    about the axis do not, but they are few, so a bend that no such error could make counts less.
    """
    from scipy.linalg import solveh_banded

    (bends, variances), count = _steady_bends(table), table.shape[1]
    # A smooth profile bends too, but alike over a few cells, where the errors' bends cancel.
    own = variances + np.convolve(bends, [1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9], "same") ** 2
    powers = np.r_[0, robust_deviation(bends) ** 2 * np.geomspace(0.01, 1, 20)]
    expected = own + 6 * powers[:, None]
    costs = (
        np.sum(np.log(expected) + 5 * np.log1p(bends**2 / expected / 4), axis=1) / 2
    )  # Student's
    if not costs[0] - costs.min() > _RING_EVIDENCE:
        return None
    power, errors = float(powers[np.argmin(costs)]), np.zeros(count)
    scene = np.where(bends**2 > _ROUND_EDGE**2 * (6 * power + own), bends, 0)
    for _ in range(_REWEIGHINGS):
        # The bends of white errors have the covariance (1, −4, 6, −4, 1) times their power.
        bands = np.outer([1.0, -4, 6], np.full(count - 2, power))
        bands[2] += (noises := own + scene**2 / 2)
        solved = solveh_banded(bands, bends)
        errors, scene = power * np.convolve(solved, [1, -2, 1]), noises * solved
    return errors, math.sqrt(power)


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


def offset_in_air(table: Array, noise: float, unevenness: float = 0.0) -> Array | None:
    """What each cell would read of nothing, if that is plainly not 0.

    A beam that has moved since its flat field tilts this level, which would pass for a shifted
    axis. A centred disc that fills the view is steady too, but its profile still falls at the ends.
    """
    before, after = air_cells(table, noise, unevenness)
    if before + after < 3:
        return None
    levels, cells = table.mean(axis=0), np.arange(table.shape[1])
    error = math.hypot(noise / math.sqrt(len(table)), unevenness)
    ends = cells[:before], cells[cells.size - after :]
    if min(before, after) > 1:
        first, last = (float(np.median(levels[end])) for end in ends)
        if abs(last - first) > _SURE * error * math.sqrt(1 / before + 1 / after):
            return first + (last - first) * (cells - ends[0].mean()) / np.ptp([*map(np.mean, ends)])
    air = np.median(levels[np.concatenate(ends)])
    is_plain = abs(air) > _SURE * error / math.sqrt(before + after)
    return np.full(cells.size, air) if is_plain else None
