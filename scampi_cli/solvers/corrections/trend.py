"""Offset and drift: a slow signal in the order of measurement, which no picture made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator

FEW_WAVES, MANY_WAVES = 24, 256  # to see whether there is a drift, and to follow one that wanders
_READINGS_FOR_WAVE, _MOST_ENTRIES = 2, 1 << 23
_BANDWIDTHS = (1.5, 3, 6, 12, 30, 90)  # in quarter waves over the scan
_STRENGTHS = 10.0 ** np.arange(-1, 16, 0.5)  # of the prior, against what the readings can resolve
_AT_ONCE = 1 << 22  # entries of the terms, lest a large scan hold several copies of them all


def _waves(count: int, most: int) -> Array:
    """(terms, count): cosines over twice the scan's length, so that its ends are not special."""
    terms = max(min(most, count // _READINGS_FOR_WAVE, _MOST_ENTRIES // count), FEW_WAVES)
    basis = np.ones((terms + 1, count))
    basis[1] = np.cos(np.pi * ((np.arange(count) + 0.5) / count + 0.5) / 2)
    for at in range(2, len(basis)):  # Chebyshev's recurrence
        basis[at] = 2 * basis[1] * basis[at - 1] - basis[at - 2]
    basis[1:] -= basis[1:].mean(axis=1, keepdims=True)
    return basis[1:]


def _parts(table: Array) -> list[slice]:
    step = max(_AT_ONCE // table.shape[1], 1)
    return [slice(at, at + step) for at in range(0, len(table), step)]


def _priors(terms: int) -> list[Array]:
    """The terms' deviations: for a random walk, and for smooth drifts of several speeds."""
    frequency = np.arange(1, terms + 1)
    smooth = [np.exp(-((frequency / width) ** 2) / 2) for width in _BANDWIDTHS if width < terms / 2]
    return [1 / frequency, *smooth]


@dataclass(frozen=True, eq=False)
class _Drift:
    coefficients: Array
    evidence: float
    """The log of its Bayes factor against no drift."""
    directions: Array
    """The combinations of terms that the readings, and not the prior, have settled."""


class _Regression:
    """Gaussian regression, with the prior and its strength chosen by their evidence (MacKay)."""

    def __init__(self, normal: Array) -> None:
        """`normal` is BᵀΛB, for terms B and the residual's precision Λ."""
        self._models = []
        for deviations in _priors(len(normal)):
            used = np.flatnonzero(deviations > 1e-6)
            scaled = normal[np.ix_(used, used)] * np.outer(deviations[used], deviations[used])
            values, vectors = np.linalg.eigh(scaled)
            directions = np.zeros((len(normal), used.size))
            directions[used] = deviations[used, None] * vectors
            self._models.append((np.maximum(values, 1e-13 * values[-1]) + 1e-300, directions))

    def __call__(self, score: Array) -> _Drift:
        """`score` is BᵀΛ·residual."""
        best = _Drift(np.zeros(score.size), -np.inf, np.zeros((0, score.size)))
        for values, directions in self._models:
            along, variances = score @ directions, _STRENGTHS[:, None] / values[-1]
            gains = variances / (1 + variances * values)
            evidences = np.sum(gains * along**2 - np.log1p(variances * values), axis=1) / 2
            if evidences[at := int(np.argmax(evidences))] > best.evidence:
                settled = directions.T[gains[at] * values > 0.5]
                best = _Drift(directions @ (gains[at] * along), float(evidences[at]), settled)
        return best


@dataclass(frozen=True, eq=False)
class Trend:
    """An offset and a drift, as functions of time with a Gaussian prior."""

    drift: Array
    """For each reading, with a mean of 0."""
    evidence: float
    """The log of the drift's Bayes factor against none."""
    offset: float
    offset_without_drift: float
    standard_error: float
    """Of the latter."""
    shapes: Array
    """(shapes, readings): the drift is all but a mixture of these."""


class TrendFit:
    """Generalised least squares on the fast rows, with the picture's mean left free."""

    def __init__(self, operator: FastOperator, count: int, most_waves: int) -> None:
        self._waves = _waves(count, most_waves)
        self._terms = np.empty((1 + len(self._waves), operator.rows))
        self._terms[0] = operator.centred(operator.form.convert(np.ones(count)))
        for part in _parts(self._waves):
            self._terms[1:][part] = operator.centred(operator.form.convert(self._waves[part]))

    def __call__(self, residual: Array, precisions: Array) -> Trend:
        terms = self._terms
        normal = np.vstack([terms[part] * precisions @ terms.T for part in _parts(terms)])
        level = max(float(normal[0, 0]), 1e-300)
        leans = normal[1:, 0] / level  # how much each wave looks like an offset
        regression = _Regression(normal[1:, 1:] - np.outer(leans, normal[0, 1:]))
        score = terms @ (precisions * residual)
        drift, alone = regression(score[1:] - leans * score[0]), float(score[0]) / level
        offset, evidence = alone - float(leans @ drift.coefficients), drift.evidence
        course, shapes = drift.coefficients @ self._waves, drift.directions @ self._waves
        return Trend(course, evidence, offset, alone, level**-0.5, shapes)


def running_median(values: Array, window: int) -> Array:
    """Of blocks, joined by straight lines."""
    blocks = max(values.size // window, 1)
    size = values.size // blocks
    medians = np.median(values[: blocks * size].reshape(blocks, size), axis=1)
    return np.interp(np.arange(values.size), (np.arange(blocks) + 0.5) * size - 0.5, medians)


def smooth_course(values: Array, usable: Array, deviation: float) -> tuple[Array, float]:
    """Through values with white noise; and the log of its Bayes factor against a constant."""
    waves, level = _waves(values.size, MANY_WAVES), float(values[usable].mean())
    waves -= waves[:, usable].mean(axis=1, keepdims=True)
    seen = waves[:, usable] / deviation
    drift = _Regression(seen @ seen.T)(seen @ (values[usable] - level) / deviation)
    return level + drift.coefficients @ waves, drift.evidence
