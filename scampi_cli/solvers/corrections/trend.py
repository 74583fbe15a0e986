"""Offset and drift: a slow signal in the order of measurement, which no picture made.

A drift is a Gaussian process. Its evidence chooses its speed and its strength (MacKay), so it is
bounded by its prior where the readings say little.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array

_FEW_WAVES, _MANY_WAVES = 24, 256  # to see whether there is a drift, and to follow one that wanders
_MOST_BINS = 2048  # in time: the quickest wave then has 16 in a cycle
_BANDWIDTHS = (1.5, 3, 6, 12, 30, 90)  # in quarter waves over the scan
_STRENGTHS = 10.0 ** np.arange(-1, 16, 0.5)  # of the prior, against what the readings can resolve
_WORTH_WAVES = 10.0  # the log of a Bayes factor


@dataclass(frozen=True, eq=False)
class Drift:
    """On bins of time. `at` gives it for each reading."""

    course: Array
    """With a mean of 0."""
    level: float
    evidence: float
    """The log of its Bayes factor against a constant."""
    shapes: Array
    """(shapes, bins): those that the readings, and not the prior, have settled."""


def at_each(count: int, binned: Array) -> Array:
    """Values on bins of time, for each of so many readings."""
    return np.interp((np.arange(count) + 0.5) / count, _centres(binned.size), binned)


def _centres(bins: int) -> Array:
    return (np.arange(bins) + 0.5) / bins


def _priors(terms: int) -> list[Array]:
    """The waves' deviations: for a random walk, and for smooth drifts of several speeds."""
    frequency = np.arange(1, terms + 1)
    smooth = [np.exp(-((frequency / width) ** 2) / 2) for width in _BANDWIDTHS if width < terms / 2]
    return [1 / frequency, *smooth]


def _fit(scores: Array, information: Array, terms: int) -> Drift:
    # Cosines over twice the scan's length, so that its ends are not special.
    waves = np.cos(np.outer(np.arange(1, terms + 1), np.pi * (_centres(scores.size) + 0.5) / 2))
    total = float(information.sum()) + 1e-300
    waves -= (waves @ information / total)[:, None]  # the level is free
    normal, score = waves * information @ waves.T, waves @ scores
    evidence, amounts, settled = -np.inf, np.zeros(terms), np.zeros((0, terms))
    for deviations in _priors(terms):
        used = np.flatnonzero(deviations > 1e-6)
        scaled = normal[np.ix_(used, used)] * np.outer(deviations[used], deviations[used])
        values, vectors = np.linalg.eigh(scaled)
        values, directions = (
            np.maximum(values, 1e-13 * values[-1]) + 1e-300,
            np.zeros((terms, used.size)),
        )
        directions[used] = deviations[used, None] * vectors
        along, variances = score @ directions, _STRENGTHS[:, None] / values[-1]
        gains = variances / (1 + variances * values)
        evidences = np.sum(gains * along**2 - np.log1p(variances * values), axis=1) / 2
        if evidences[at := int(np.argmax(evidences))] > evidence:
            evidence, amounts = float(evidences[at]), directions @ (gains[at] * along)
            settled = directions.T[gains[at] * values > 0.5]
    course, shapes = amounts @ waves, settled @ waves
    level = float(scores.sum()) / total + float(course.mean())
    return Drift(course - course.mean(), level, evidence, shapes - shapes.mean(1, keepdims=True))


def fit_drift(scores: Array, information: Array) -> Drift:
    """Each reading has the precision `information`, and `scores` is that times its residual."""
    bins = min(scores.size, _MOST_BINS)
    own = np.arange(scores.size) * bins // scores.size
    scores, information = (np.bincount(own, one) for one in (scores, information))
    slow = _fit(scores, information, _FEW_WAVES)
    if slow.evidence < _WORTH_WAVES:
        return slow
    quick = _fit(scores, information, max(min(_MANY_WAVES, bins // 2), _FEW_WAVES))
    return quick if quick.evidence > slow.evidence + _WORTH_WAVES else slow


def smooth_course(values: Array, usable: Array, deviation: float) -> tuple[Array, float]:
    """Through values with white noise; and the log of its Bayes factor against a constant."""
    level, information = float(values[usable].mean()), usable / deviation**2
    drift = fit_drift((values - level) * information, information)
    return level + drift.level + at_each(values.size, drift.course), drift.evidence
