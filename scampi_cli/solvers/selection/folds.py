"""Which rows are held out."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator

USUAL_ROWS = 400  # over all the folds: their mean square is then good to 7%
_SHARE, _PLENTY = 0.02, 20_000
_LARGEST_SHARE = 0.08  # beyond it, a fold's best parameters are no longer the whole scan's
_MOST_FOLDS, _LEAST_ROWS = 4, 8
_LEAST_WEIGHT = 0.25  # a noisier row would drown what the others show
_FRONTIER = 0.2
SCATTERED = 0.3  # of a smooth picture: patterns that miss so much were not taken from the low end
_STRONGEST_SHARE = 0.1  # of unequal patterns: they carry the picture, and stay in every fit


def choose_folds(
    operator: FastOperator, wanted: int = USUAL_ROWS, noise_is_known: bool = False
) -> list[Array]:
    """Disjoint sets of rows to hold out: one for a large problem, and none for a tiny one.

    A pixel that is held out tests filling in, and a scan of every pixel needs only denoising. Its
    one fold has all the rows, and `CrossValidation` splits their noise instead.
    """
    if noise_is_known and operator.reads_every_pixel:
        every = np.flatnonzero(operator.testable)
        return [every] if every.size >= _LEAST_ROWS else []
    eligible = np.flatnonzero(~operator.mean_rows & (operator.weights >= _LEAST_WEIGHT))
    if eligible.size < _LEAST_ROWS:
        return []
    if not operator.is_random:
        by_power = eligible[np.argsort(operator.smooth_power[eligible], kind="stable")]
        eligible = np.sort(by_power[: math.ceil((1 - _STRONGEST_SHARE) * eligible.size)])
    size = math.ceil(
        min(max(_SHARE * operator.rows, wanted), _PLENTY, _LARGEST_SHARE * eligible.size)
    )
    count = min(max(round(USUAL_ROWS / size), 1), _MOST_FOLDS)
    drawn = np.random.RandomState(0).permutation(eligible)
    return [np.sort(drawn[fold * size : (fold + 1) * size]) for fold in range(count)]


def splits_noise(operator: FastOperator, folds: Sequence[Array]) -> bool:
    """Whether validation splits each reading's noise, and holds out no row."""
    return bool(folds) and 2 * folds[0].size > operator.measured


def frontier_rows(operator: FastOperator) -> Array | None:
    """The finest of ordered patterns that stop at some frequency; None for other patterns."""
    rows = np.flatnonzero(operator.testable)
    if not operator.is_ordered or operator.is_complete or rows.size * _FRONTIER < 4 * _LEAST_ROWS:
        return None
    if operator.missed_share > SCATTERED or operator.form.tiles > 1:
        return None
    by_roughness = rows[np.argsort(operator.roughness.sum(axis=0)[rows], kind="stable")]
    return np.sort(by_roughness[-math.ceil(_FRONTIER * rows.size) :])
