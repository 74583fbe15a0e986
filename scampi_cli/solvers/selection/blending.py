"""Averages several estimates with the weights that best predict the held-out rows."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ..driver import Outcome
from .cross_validation import ValidationRun

_LEAST_WEIGHT = 0.05  # a smaller member is not worth its final run


def best_weights(residuals: Array) -> Array:
    """Positive weights that sum to 1. Each further member must pay for itself, by Akaike."""
    count, rows = residuals.shape
    gram = np.einsum("ik,jk->ij", residuals, residuals)
    gram = gram / (gram.diagonal().min() + 1e-300) + 1e-9 * np.eye(count)
    best, least = np.zeros(count), np.inf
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


def weights_of(runs: Mapping[str, ValidationRun]) -> dict[str, float]:
    """The blend of these residuals with the least error."""
    residuals = np.array([trial.residual for trial in runs.values()])
    return dict(zip(runs, best_weights(residuals).tolist(), strict=True))


def blend(
    runs: Mapping[str, ValidationRun],
    noise_unit: float,
    judged: Mapping[str, ValidationRun] | None = None,
) -> ValidationRun:
    """The blend's parameters are those of its heaviest member, and how each candidate scored.

    `judged` are the same methods on other rows, if those are to decide.
    """
    weights = weights_of(judged := judged or runs)
    chosen = max(weights, key=weights.__getitem__)
    candidates = {
        name: {"held_out_error": trial.error * noise_unit, "share": weights[name]}
        for name, trial in judged.items()
    }
    finishes = {name: trial.finish for name, trial in runs.items() if weights[name]}

    def finish() -> Outcome:
        outcomes = {name: finish_one() for name, finish_one in finishes.items()}
        shares = (np.float32(weights[name]) * np.array(o.images) for name, o in outcomes.items())
        images = list(np.asarray(sum(shares)))
        leader = outcomes[chosen]
        parameters = {**leader.parameters, "chosen": chosen, "candidates": candidates}
        return replace(leader, images=images, parameters=parameters)

    residuals = [trial.residual for trial in runs.values()]
    return ValidationRun(
        np.einsum("i,ik->k", [weights[name] for name in runs], residuals), [], finish
    )
