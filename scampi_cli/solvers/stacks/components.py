"""The principal components of planes that share their patterns.

A rotation of the planes rotates their readings, and leaves the noise white. Components below the
noise's own edge, Δ(1 + √(K/M))², are dropped (Marchenko and Pastur). What is solved is not the
others themselves, whose edges are those of every plane at once, but their span's purest planes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...metrics import root_mean_square
from ...sensing.operators.base import Array
from ..estimate import Estimate
from ..fidelity.operator import FastOperator

_NOISES = "noise_variance", "estimated_noise_variance"
_EDGE = 1.1  # times that edge, which the largest of the noise's components may pass by chance
_ROUNDING = 1e-10  # of the largest component's power
_LEAST_TAIL, _EVEN_TAIL = 6, 1.15  # components; and their spread over that of pure noise
_MOST_PLANES = 512  # that the basis is learned from


@dataclass(frozen=True, eq=False)
class Components:
    """The principal components of a stack that stand above its noise."""

    shares: Array
    """(K, components)."""
    rows: Array
    """(components, rows): their readings."""
    means: Array
    """Of each plane."""
    noise: float
    """Δ, as it is known or as the dropped components show it."""
    noise_left: Array
    """The share of it in each component's readings."""


def principal_components(
    operator: FastOperator, y: Array, noise: float | None, most: int
) -> Components | None:
    """None if more than `most` stand out of the noise."""
    unit = float(np.abs(y).max()) or 1.0
    rows, flat = operator.convert(y / unit), operator.flat_response.astype(np.float64)
    seen = flat * np.minimum(operator.weights, 1)
    means = rows @ seen / (seen @ flat) if operator.sees_mean else np.zeros(len(y))
    rows -= np.outer(means, flat)
    roots = (
        np.sqrt(operator.weights.astype(np.float64) * operator.typical_precision)
        * operator.testable
    )
    sample, count = rows[:: -(-len(y) // _MOST_PLANES)] * roots, int(np.count_nonzero(roots))
    powers, vectors = np.linalg.eigh(sample @ sample.T / max(count, len(sample)))
    powers, vectors = powers[::-1][: min(count, len(sample))], vectors[:, ::-1]
    root = math.sqrt(min(count, len(sample)) / max(count, len(sample)))
    variance = _tail_variance(powers, root) if noise is None else noise / unit / unit
    if variance is None:
        return None
    rank = max(
        int(np.count_nonzero(powers > _EDGE * variance * (1 + root) ** 2 + _ROUNDING * powers[0])),
        1,
    )
    if rank > most or not powers[0] > 0:
        return None
    # One step of subspace iteration carries the sample's basis over to all the planes.
    shares = np.linalg.qr(rows @ (vectors[:, :rank].T @ sample * roots).T)[0]
    purest = shares[_purest(shares)]
    return Components(
        shares @ np.linalg.inv(purest),
        purest @ (shares.T @ rows) * unit,
        means * unit,
        variance * unit * unit,
        np.sum(purest**2, axis=1),
    )


def _purest(shares: Array) -> list[int]:
    """The planes of which the others are most nearly mixtures: Gram and Schmidt's pivots."""
    left, pivots = shares.copy(), list[int]()
    for _ in range(shares.shape[1]):
        pivots.append(int(np.argmax(np.sum(left**2, axis=1))))
        pivot = left[pivots[-1]]
        left = left - np.outer(left @ pivot, pivot) / (pivot @ pivot)
    return pivots


def _tail_variance(powers: Array, root: float) -> float | None:
    """That of the weakest components, if at least half of them are as even as noise."""
    for rank in range(1, powers.size - max(_LEAST_TAIL, powers.size // 2) + 1):
        level = max(float(powers[rank:].mean()), 0.0)
        if powers[rank] < _EVEN_TAIL * level * (1 + root) ** 2 + _ROUNDING * powers[0]:
            return level
    return None


def _unexplained(estimate: Estimate) -> float:
    own = estimate.assessment
    return own.held_out_error / (own.held_out_deviation or 1.0) if own else math.inf


def planes_from(
    found: Components,
    estimates: Sequence[Estimate],
    planes: Array,
    operator: FastOperator,
    y: Array,
    held: Array,
    every: Array,
) -> list[Estimate]:
    """These planes, from the solved components. `held` are some of `every` held-out row."""
    # A component may be all noise, so the one that is predicted best speaks for the set-up.
    shares, first = found.shares[planes], min(estimates, key=_unexplained)
    pixels = np.tensordot(shares, [one.pixels for one in estimates], 1)
    pixels += found.means[planes, None, None]
    places = np.argsort(every)[np.searchsorted(np.sort(every), held)]
    missed = [np.resize(one.residual, every.size)[places] for one in estimates]  # 0 if it is flat
    readings = operator.convert(y)[:, held]
    readings = readings - np.outer(found.means[planes], operator.flat_response[held])
    residuals = readings - shares @ (found.rows[:, held] - missed)
    errors = np.array([one.assessment.error if one.assessment else 0.0 for one in estimates])
    # A plane's shares have noise too, and a component that was dropped may be just below the edge.
    unseen = found.noise * (len(estimates) + 1) / operator.measured / operator.typical_precision
    parameters = dict(first.outcome.parameters)  # a component has less noise than a plane
    parameters |= {name: found.noise for name in _NOISES if parameters.get(name) is not None}
    made, outcome = [], replace(first.outcome, history=(), parameters=parameters)
    for image, own, residual, read in zip(pixels, shares, residuals, readings, strict=True):
        if assessment := first.assessment:
            error = math.hypot(*(own * errors), math.sqrt(unseen))
            assessment = replace(
                assessment.times(error / (assessment.error or 1.0)),
                held_out_error=root_mean_square(residual),
                held_out_deviation=root_mean_square(read),
            )
        made.append(Estimate(image, outcome, assessment, residual, read))
    return made
