"""Offset and drift: a slow signal in the order of measurement, which no picture made.

A drift is a Gaussian process. Its evidence chooses its speed and its strength (MacKay), so it is
bounded by its prior where the readings say little. Its rival is an exponential decay, as of a lamp
that warms up or of an AC-coupled input.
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
_SETTLING_TIMES, _TIMES_TRIED, _ZOOMS = (0.01, 2.0), 12, 5  # the first in lengths of the scan
_COST_OF_SETTLING = 3.0  # the log of the odds against it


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


def _settling(scores: Array, information: Array) -> Drift:
    """An exponential decay, whose steep start would cost the waves many terms."""
    times, total = _centres(scores.size), float(information.sum()) + 1e-300
    low, high = np.log(_SETTLING_TIMES)
    for _ in range(_ZOOMS):
        logs = np.linspace(low, high, _TIMES_TRIED)
        decays = np.exp(-np.minimum(times / np.exp(logs)[:, None], 100))
        decays -= (decays @ information / total)[:, None]
        along, precisions = decays @ scores, decays**2 @ information + 1e-300
        at = int(np.argmax(chi_squares := along**2 / precisions))
        low, high = logs[max(at - 1, 0)], logs[min(at + 1, logs.size - 1)]
    # Its amplitude and its time each cost what the readings have learnt of them.
    evidence = chi_squares[at] / 2 - np.log1p(chi_squares[at]) - _COST_OF_SETTLING
    course, decay = along[at] / precisions[at] * decays[at], np.exp(-times / np.exp(logs[at]))
    shapes = np.array([decay, times * decay])
    shapes -= shapes.mean(axis=1, keepdims=True)
    level = float(scores.sum()) / total + float(course.mean())
    return Drift(
        course - course.mean(), level, float(evidence), shapes / np.abs(shapes).max(1)[:, None]
    )


def fit_leak(scores: Array, information: Array, readings: Array) -> Drift:
    """What an AC-coupled input loses: a share of the readings' running sum, as in `coupling.py`.

    The ramp stands for the level that was subtracted from them. Each reading is a bin.
    """
    shapes = np.array([np.cumsum(readings), np.arange(readings.size)], float)
    shapes -= (shapes @ information / (total := float(information.sum()) + 1e-300))[:, None]
    shapes /= np.abs(shapes).max(axis=1, keepdims=True) + 1e-300
    along = shapes @ scores
    amounts = np.linalg.lstsq(shapes * information @ shapes.T, along, rcond=1e-12)[0]
    chi_square, course = max(float(amounts @ along), 0.0), amounts @ shapes
    level = float(scores.sum()) / total + float(course.mean())
    evidence = chi_square / 2 - np.log1p(chi_square)
    return Drift(course - course.mean(), level, evidence, shapes - shapes.mean(1, keepdims=True))


def fit_drift(scores: Array, information: Array, is_rest: bool = False) -> Drift:
    """Each reading has the precision `information`, and `scores` is that times its residual.

    The `is_rest` of an earlier fit has lost its slow waves, and may still have quick ones.
    """
    bins = min(scores.size, _MOST_BINS)
    own = np.arange(scores.size) * bins // scores.size
    scores, information = (np.bincount(own, one) for one in (scores, information))
    slow = _fit(scores, information, _FEW_WAVES)
    if slow.evidence < _WORTH_WAVES and not is_rest:
        return slow
    quick = _fit(scores, information, max(min(_MANY_WAVES, bins // 2), _FEW_WAVES))
    waves = quick if quick.evidence > slow.evidence + _WORTH_WAVES else slow
    return max(waves, _settling(scores, information), key=lambda drift: drift.evidence)


def smooth_course(values: Array, usable: Array, deviation: float) -> tuple[Array, float]:
    """Through values with white noise; and the log of its Bayes factor against a constant."""
    level, information = float(values[usable].mean()), usable / deviation**2
    drift = fit_drift((values - level) * information, information)
    return level + drift.level + at_each(values.size, drift.course), drift.evidence
