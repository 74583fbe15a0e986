"""Which rows are held out."""

from __future__ import annotations

import math

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.operator import FastOperator

USUAL_ROWS = 400  # over all the folds: their mean square is then good to 7%
_SHARE, _PLENTY = 0.02, 20_000
_LARGEST_SHARE = 0.08  # beyond it, a fold's best parameters are no longer the whole scan's
_MOST_FOLDS, _LEAST_ROWS = 4, 8


def choose_folds(
    operator: FastOperator, wanted: int = USUAL_ROWS, needed: int = USUAL_ROWS
) -> list[Array]:
    """Disjoint sets of rows to hold out: one for a large problem, and none for a tiny one.

    A fold has `wanted` rows if it may. Further folds are drawn to reach `needed` in all.
    """
    if (eligible := operator.holdable).size < _LEAST_ROWS:
        return []
    size = math.ceil(
        min(max(_SHARE * operator.rows, wanted), _PLENTY, _LARGEST_SHARE * eligible.size)
    )
    count = min(max(round(needed / size), 1), _MOST_FOLDS)
    drawn = np.random.RandomState(0).permutation(eligible)
    return [np.sort(drawn[fold * size : (fold + 1) * size]) for fold in range(count)]
