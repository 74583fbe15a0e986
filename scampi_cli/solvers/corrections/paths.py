"""The path of a sliding scene, from what each reading says of its own shift.

To first order a shift s adds g·s to a reading, where g is the reading of the picture's negative
gradient. So the readings' cost is Σ sᵀHs − 2bᵀs, with H = ggᵀ and b = g·residual, in units of the
residual's variance. A path is a polynomial in time or one jolt, whichever gains most for its terms.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array

_DEGREES = (1, 2, 3, 5, 8, 12, 20)
_BINS = 128  # of time, for the polynomials
_COST_OF_TERM, _COST_OF_MOMENT = 5.0, 8.0  # in χ²: for a coefficient, and for the time of a jolt
_FURTHEST = 8.0  # pixels: the prior's deviation, which holds what a straight edge cannot show
_AT_ENDS = 0.03  # of the scan: too few readings lie before such a jolt, or after it
_MOST_MOMENTS = 4096


@dataclass(frozen=True, eq=False)
class Path:
    """A scene's shifts, down and to the right, and the χ² that they gain beyond their cost."""

    shifts: Array
    """(M, 2)"""
    evidence: float
    is_jolt: bool = False


def _polynomials(curvatures: Array, slopes: Array) -> tuple[Array, float]:
    count = len(slopes)
    starts = np.unique(np.linspace(0, count, _BINS, endpoint=False).astype(int))
    curvatures, slopes = (np.add.reduceat(one, starts) for one in (curvatures, slopes))
    times = (starts + np.r_[starts[1:], count]) / count - 1
    basis = np.polynomial.legendre.legvander(times, _DEGREES[-1])
    terms = 2 * basis.shape[1]
    weighed = (basis[:, None, :, None] * curvatures[:, :, None]).reshape(len(basis), -1)
    normal, scores = (basis.T @ weighed).reshape(terms, terms), (basis.T @ slopes).ravel()
    normal += np.eye(terms) / _FURTHEST**2
    fits = []
    for degree in (0, *_DEGREES):
        own = slice(2 * degree + 2)
        coefficients = np.linalg.solve(normal[own, own], scores[own])
        fits.append((float(coefficients @ scores[own]) - 2 * degree * _COST_OF_TERM, coefficients))
    evidence, coefficients = max(fits[1:], key=lambda fit: fit[0])
    return coefficients.reshape(-1, 2), evidence - fits[0][0]


def _fitted(curvatures: Array, slopes: Array) -> tuple[Array, Array]:
    """One shift for each 2×2 system, and its χ²."""
    (a, b), (_, d) = (curvatures + np.eye(2) / _FURTHEST**2).transpose(1, 2, 0)
    p, q = slopes.T
    shifts = np.stack([d * p - b * q, a * q - b * p], axis=1) / (a * d - b * b)[:, None]
    return shifts, np.sum(shifts * slopes, axis=1)


def _jolt(curvatures: Array, slopes: Array) -> Path:
    count = len(slopes)
    starts = np.arange(0, count, 1 + count // _MOST_MOMENTS)
    curvatures, slopes = (
        np.add.reduceat(one, starts).cumsum(axis=0) for one in (curvatures, slopes)
    )
    before, first = _fitted(curvatures, slopes)
    after, second = _fitted(curvatures[-1] - curvatures, slopes[-1] - slopes)
    edge = max(int(_AT_ENDS * starts.size), 1)
    best = edge + int(np.argmax((first + second)[edge:-edge]))
    shifts = np.where(np.arange(count)[:, None] < starts[best + 1], before[best], after[best])
    gain = first[best] + second[best] - first[-1]
    return Path(shifts, float(gain) - 2 * _COST_OF_TERM - _COST_OF_MOMENT, True)


def likeliest_path(curvatures: Array, slopes: Array) -> Path:
    """From each reading's H and b, as (M, 2, 2) and (M, 2)."""
    jolt, (coefficients, evidence) = _jolt(curvatures, slopes), _polynomials(curvatures, slopes)
    if evidence < jolt.evidence:
        return jolt
    times = (2 * np.arange(len(slopes)) + 1) / len(slopes) - 1
    return Path(np.polynomial.legendre.legval(times, coefficients).T, evidence)
