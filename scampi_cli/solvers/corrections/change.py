"""Whether the scene changed during a scan under random patterns, in whatever way.

The residual, with one stretch of time set against the rest, is back-projected. For a still scene
that is white noise. For one that changed, it holds the difference between the two pictures.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..fidelity.operator import FastOperator

_STRETCHES = (0, 0.15), (0, 0.35), (0, 0.62), (0, 0.85), (0.3, 0.7)  # of the scan
_BLOCKS = (4, 8, 16, 32)  # along each side; each divides the last
_SURE = 4.7  # in standard deviations: all these tests pass it by chance once in 10⁵ scans
_MATTERS = 0.06  # of the residual's power: a smaller change costs a quarter of a decibel


@functools.lru_cache(maxsize=16)
def _membership(side: int, blocks: int) -> Array:
    """(blocks, side), of 0 and 1."""
    return np.equal.outer(range(blocks), np.arange(side) * blocks // side).astype(np.float32)


def _memberships(shape: Sequence[int], blocks: int) -> list[Array]:
    return [_membership(side, min(blocks, side)) for side in shape]


def _block_sums(image: Array, blocks: int) -> Array:
    down, across = _memberships(image.shape, blocks)
    return down @ image @ across.T


def _block_areas(shape: Sequence[int], blocks: int) -> Array:
    return np.outer(*(one.sum(axis=1) for one in _memberships(shape, blocks)))


def _back_projected(operator: FastOperator, scores: Array) -> Array:
    """Less their mean, which all Hadamard patterns would put on one pixel."""
    rows = operator.convert(scores - scores.mean()) * operator.testable
    return operator.adjoint(rows / (np.abs(rows).max() or 1.0)).reshape(operator.shape)


def _moment(operator: FastOperator, scores: Array, contrast: Array, blocks: int) -> float:
    """When the readings turn from one side of that difference to the other."""
    sums = _block_sums(image := _back_projected(operator, scores * contrast), blocks)
    counts, (down, across) = _block_areas(image.shape, blocks), _memberships(image.shape, blocks)
    difference = (down.T @ (sums / counts) @ across).ravel()
    agreement = scores * operator.convert.adjoint(operator.forward(difference) * operator.testable)
    # Each reading has put some of its own pattern there, whatever the scene did.
    own, of_noise = scores**2 * contrast, sums.size * image.var() / np.sum(sums**2 / counts)
    agreement -= of_noise * own * (agreement @ contrast) / (own @ contrast)
    times = np.arange(1, scores.size) / scores.size
    turns = np.abs(np.cumsum(agreement - agreement.mean())[:-1]) / (times * (1 - times)) ** 0.25
    return float(times[np.argmax(turns)])


def _stretches(times: Array) -> list[Array]:
    return [(times > start) & (times < stop) for start, stop in _STRETCHES]


def time_of_change(operator: FastOperator, scores: Array) -> float | None:
    """As a fraction of the scan. `scores` are the readings' residuals, in their order."""
    times, found = (np.arange(scores.size) + 0.5) / scores.size, []
    for contrast in (1.0 * is_inside - is_inside.mean() for is_inside in _stretches(times)):
        image = _back_projected(operator, scores * contrast)
        variance, finest = inner(image, image) / image.size + 1e-30, _block_sums(image, _BLOCKS[-1])
        for blocks in (one for one in _BLOCKS if 8 * one**2 <= operator.pixels):
            sums, counts = _block_sums(finest, blocks), _block_areas(image.shape, blocks)
            chi_square, count = float(np.sum(sums**2 / counts)) / variance, sums.size
            spread = 2 / (9 * count)  # Wilson and Hilferty's
            score = ((chi_square / count) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
            if score > _SURE and chi_square - count > _MATTERS * operator.measured:
                found.append((score, contrast, blocks))
    return _moment(operator, scores, *max(found, key=lambda one: one[0])[1:]) if found else None
