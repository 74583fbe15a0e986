"""How large each row's residual is expected to be, from the residuals of the rows like it."""

from __future__ import annotations

import numpy as np

from ..sensing.operators.base import Array
from .fast_operator import FastOperator

NORMAL_DEVIATIONS = 1.4826  # in a median absolute deviation
ROUNDED = 4.0  # steps of a digitiser: noise and a dead zone can put a reading this far off
_LOG_OF_SQUARE = 1.27  # by which the mean log of a squared Gaussian falls short of 0
_CAP = 9.0  # times the variance: a larger square counts as this, so that outliers sway little
_WILD = 36.0  # and beyond this it does not count at all
_RIDGE = 2.0  # rows' worth of belief that a feature does not matter
_STEPS, _MOST_ROWS = 8, 8192
_RECURRING = 0.25  # of the readings: so few distinct ones, or so many zeros
_GROUP_PRIOR = 4.0  # rows' worth of belief that a group is like the others
_NOISY_WEIGHTS = (1.0, 0.03)  # where a row's own noise may start to rule its residual


def robust_deviation(values: Array) -> float:
    """The standard deviation about 0, from the median size."""
    return NORMAL_DEVIATIONS * float(np.median(np.abs(values)))


def digitiser_step(readings: Array) -> float:
    """The gap between their levels, if the digitiser is coarse; or else its dead zone about 0."""
    sample = readings.ravel()[:: 1 + readings.size // _MOST_ROWS]
    if (levels := np.unique(sample)).size < 2:
        return 0.0
    if levels.size < _RECURRING * sample.size and np.mean(sample == 0) < _RECURRING:
        return float(np.quantile(np.diff(levels), 0.25))
    return float(np.abs(levels[levels != 0]).min()) if np.mean(sample == 0) >= _RECURRING else 0.0


def _features(operator: FastOperator) -> Array:
    weights = np.maximum(operator.weights.astype(np.float64), 1e-30)
    features = [np.log1p(knee / weights) for knee in _NOISY_WEIGHTS if np.ptp(weights) > 0]
    if operator.is_ordered:
        down, across = operator.roughness
        both = np.log(down + across)
        features += [np.log(down), np.log(across), both, (both - both.mean()) ** 2 / 2]
    return np.array([np.ones(operator.rows), *features])


def _groups(operator: FastOperator) -> list[Array]:
    """Rows that share a tile, or a frequency along one axis, which bars and boxes single out."""
    tiles = operator.form.tiles
    groups = [np.arange(operator.rows) // (operator.rows // tiles)] * (tiles > 1)
    if operator.is_ordered:
        groups += operator.frequency_ranks
    return groups


def row_variances(
    operator: FastOperator, residual: Array, known: Array, floor: Array | float = 0.0
) -> Array:
    """For every row, from the squared residuals of the `known` rows."""
    return smooth_and_grouped(operator, residual, known, floor)[1]


def smooth_and_grouped(
    operator: FastOperator, residual: Array, known: Array, floor: Array | float
) -> tuple[Array, Array]:
    """The variances by a robust log-linear fit; and those, corrected by each group's mean ratio."""
    squares = np.maximum(np.square(residual, dtype=np.float64), 1e-3 * floor + 1e-30)
    rows = np.flatnonzero(known)
    features = _features(operator)
    features[1:] -= features[1:, rows].mean(axis=1, keepdims=True)
    sample = rows[:: 1 + rows.size // _MOST_ROWS]
    seen, seen_squares = features[:, sample], squares[sample]
    ridge = _RIDGE * np.diag(np.arange(len(seen)) > 0) / 10
    solve = np.linalg.solve(seen @ seen.T + ridge, seen)
    least = 1e-3 * np.quantile(seen_squares, 0.8)  # exact zeros would drag the start down for ever
    slopes = solve @ (np.log(np.maximum(seen_squares, least)) + _LOG_OF_SQUARE)
    for _ in range(_STEPS):
        ratios = seen_squares / np.exp(slopes @ seen)
        slopes += 0.7 * solve @ np.where(ratios < _WILD, np.minimum(ratios, _CAP) - 1, 0)
    # Beyond the rows that were seen, the fit only says that the variance is no smaller.
    variances = np.exp(np.clip(slopes @ features, (slopes @ seen).min(), 600))
    smooth = np.maximum(variances, floor)
    for group in _groups(operator) * 2:
        ratios = np.minimum(squares / variances, _CAP) * known
        # A row's own square must not raise its own variance.
        sums, counts = np.bincount(group, ratios)[group], np.bincount(group, known)[group]
        variances *= (sums - ratios + _GROUP_PRIOR) / (counts - known + _GROUP_PRIOR)
    return smooth, np.maximum(variances, floor)


def reading_deviations(operator: FastOperator, readings: Array, usable: Array) -> Array:
    """The standard deviation expected of each reading, where each row is one reading."""
    convert, unit = operator.form.convert, float(np.abs(readings).max()) or 1.0
    known = operator.testable & (convert(usable.astype(float)) != 0)
    variances = row_variances(
        operator, convert(readings / unit), known if known.any() else operator.testable, 1e-20
    )
    return unit * np.sqrt(convert.diagonal(variances)) / convert.diagonal(np.ones(operator.rows))


def surprise(readings: Array, deviations: Array) -> float:
    """−2·log of their likelihood under Student's law, since a few are always far stronger."""
    return 4 * float(np.sum(np.log1p((readings / deviations) ** 2 / 3)))
