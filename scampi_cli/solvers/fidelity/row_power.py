"""How large each row's residual is expected to be, from the residuals of the rows like it."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from .operator import FastOperator

_LOG_OF_SQUARE = 1.27  # by which the mean log of a squared Gaussian falls short of 0
_CAP = 9.0  # times the variance: a larger square counts as this, so that outliers sway little
_WILD = 36.0  # and beyond this it does not count at all
_RIDGE = 2.0  # rows' worth of belief that a feature does not matter
_STEPS, _MOST_ROWS = 8, 8192
_GROUP_PRIOR = 4.0  # rows' worth of belief that a group is like the others


def row_variances(
    operator: FastOperator,
    residual: Array,
    known: Array,
    floor: Array | float = 0.0,
    excludes_own: bool = True,
) -> Array:
    """For every row, from the squared residuals of the `known` rows.

    The log of the variance is a robust linear fit to the operator's row features. Each group of
    rows then gets a factor, its mean ratio to that fit. `excludes_own` leaves a row out of its own
    groups, as a test of that row needs.
    """
    squares = np.maximum(np.square(residual, dtype=np.float64), 1e-3 * floor + 1e-30)
    rows = np.flatnonzero(known)
    features = operator.row_features()
    sample = rows[:: 1 + rows.size // _MOST_ROWS]
    features[1:] -= features[1:, sample].mean(axis=1, keepdims=True)
    seen, seen_squares = features[:, sample].astype(np.float64), squares[sample]
    ridge = _RIDGE * np.diag(np.arange(len(seen)) > 0) / 10
    solve = np.linalg.solve(seen @ seen.T + ridge, seen)
    least = 1e-3 * np.quantile(seen_squares, 0.8)  # exact zeros would drag the start down for ever
    slopes = solve @ (np.log(np.maximum(seen_squares, least)) + _LOG_OF_SQUARE)
    for _ in range(_STEPS):
        ratios = seen_squares / np.exp(slopes @ seen)
        slopes += 0.7 * solve @ np.where(ratios < _WILD, np.minimum(ratios, _CAP) - 1, 0)
    # Beyond the rows that were seen, the fit only says that the variance is no smaller.
    logs = slopes[1:].astype(np.float32) @ features[1:] + slopes[:1]
    variances = np.exp(np.clip(logs, (slopes @ seen).min(), 600, out=logs), out=logs)
    groups, squares = operator.row_groups(), squares * known
    counts = [
        (np.bincount(one, known) + _GROUP_PRIOR)[one] - known * excludes_own for one in groups
    ]
    for group, count in 2 * list(zip(groups, counts, strict=True)):
        ratios = squares / variances
        sums = np.bincount(group, np.minimum(ratios, _CAP, out=ratios)) + _GROUP_PRIOR
        factors = sums[group] - ratios if excludes_own else sums[group]
        variances *= np.divide(factors, count, out=factors)
    return np.maximum(variances, floor)


def reading_deviations(operator: FastOperator, readings: Array, usable: Array) -> Array:
    """The standard deviation expected of each reading, where each row is one reading."""
    convert, unit = operator.convert, float(np.abs(readings).max()) or 1.0
    known = operator.testable & (convert(usable.astype(float)) != 0)
    variances = row_variances(
        operator, convert(readings / unit), known if known.any() else operator.testable, 1e-20
    )
    return unit * np.sqrt(convert.diagonal(variances)) / convert.diagonal(np.ones(operator.rows))
