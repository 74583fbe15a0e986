"""The one judge. Every choice among candidates is made here, from their held-out residuals.

A stop, a weight, a restart, a bound, a strategy and a method are all candidates. The milder one is
the incumbent, and stays unless the other is better by more than chance.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...sensing.operators.base import Array

BETTER, CLEARLY_BETTER, SURELY_BETTER = 0.5, 2.0, 3.0  # in standard errors
_NEGLIGIBLE_GAIN = 1e-3  # of the error: it counts as a standard error, however sure
_LEAST_WEIGHT = 0.05  # a smaller member of a blend is not worth its final run


def advantage(challenger: Array, incumbent: Array, unseen_gain: float = 0.0) -> float:
    """The fall in the mean squared residual, in standard errors of the paired difference.

    `unseen_gain` is a further fall that the held-out rows cannot show, in the same units.
    """
    if not (unit := max(float(np.abs(one).max()) for one in (challenger, incumbent))):
        return 0.0
    before = np.square(incumbent / unit, dtype=np.float64)
    gains = before - np.square(challenger / unit)
    standard_error = float(gains.std()) / math.sqrt(gains.size)
    standard_error += _NEGLIGIBLE_GAIN * float(before.mean()) + 1e-12
    return (float(gains.mean()) + unseen_gain / unit / unit) / standard_error


def blend_weights(residuals: Array) -> Array:
    """For (candidates, rows) residuals: the mixture with the least error (Breiman's stacking).

    The weights are positive and sum to 1. Each further member must pay for itself, by Akaike.
    """
    count, rows = residuals.shape
    residuals = residuals / (np.abs(residuals).max(initial=0) or 1.0)
    gram = np.einsum("ik,jk->ij", residuals, residuals)
    gram = gram / (gram.diagonal().min() + 1e-300) + 1e-9 * np.eye(count)
    best, least = np.eye(count)[np.argmin(gram.diagonal())], np.inf
    for size in range(1, count + 1):
        for members in map(list, itertools.combinations(range(count), size)):
            part = gram[np.ix_(members, members)]
            weights = np.linalg.lstsq(part, np.ones(size), rcond=1e-14)[0]
            weights /= weights.sum()
            cost = weights @ part @ weights * (1 + 2 * (size - 1) / rows)
            if weights.min() >= _LEAST_WEIGHT and cost < least:
                best, least = np.zeros(count), cost
                best[members] = weights
    return best


def mixed(weights: Array, members: Sequence[Array]) -> Array:
    """Σ weightᵢ · memberᵢ"""
    pairs = zip(np.asarray(weights).tolist(), members, strict=True)
    return np.asarray(sum(weight * np.asarray(member) for weight, member in pairs if weight))
