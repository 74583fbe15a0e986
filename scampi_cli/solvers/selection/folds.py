"""Which rows are held out."""

from __future__ import annotations

import itertools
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
    count, (drawn, cuts) = (
        min(max(round(needed / size), 1), _MOST_FOLDS),
        operator.shuffled_groups(),
    )
    groups = max(round(size * (cuts.size - 1) / eligible.size), 1)
    ends = cuts[::groups][: count + 1]
    return [np.sort(drawn[start:stop]) for start, stop in itertools.pairwise(ends)]
