"""Offset, drift and outliers under random patterns that cannot be made orthonormal.

The linear estimate leaves the residual Δ·C⁻¹y, where C is the readings' covariance. For such
patterns that is about `freedom` times each reading's error, as the other readings would predict it.
"""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..methods.gaussian_prior import GaussianFit
from ..monitor import Monitor
from ..problem import Plane
from ..row_variance import robust_deviation
from .faults import Faults
from .trend import smooth_course

_OUTLIER, _OFFSET, _DRIFT = 6.0, 6.0, 12.0  # standard deviations, twice; the log of a Bayes factor
_MOST_TURNS, _SETTLED = 8, 0.3  # the latter is a change, in standard deviations of the residual
_LEAST_SPARE = 20  # combinations of the readings that see no picture


def screen_linearly(
    operator: FastOperator,
    y: Array,
    known: Array,
    kinds: Set[str],
    insists: bool,
    monitor: Monitor,
) -> Faults:
    """`known` marks outliers, and `insists` fits the trends even if they do not show."""
    convert, faults = operator.form.convert, Faults(known, np.zeros(y.size))
    plane = Plane.normalised(operator, convert(y), None, None)
    if not plane.scale:
        return Faults(np.zeros(y.size, bool), np.zeros(y.size))
    unit, fit = convert(np.ones(y.size)) / plane.scale, GaussianFit(plane, monitor)
    ones = operator.centred(unit)
    of_ones = fit.residual_of(ones) if kinds & {"offset", "drift"} else 0 * ones
    drift, offset = np.zeros(y.size), 0.0
    has_drift, has_offset = (insists and name in kinds for name in ("drift", "offset"))
    for _ in range(_MOST_TURNS if fit.freedom * y.size > _LEAST_SPARE else 0):
        before, errors = drift + offset + faults.errors, fit.residual / fit.freedom / unit
        deviation = robust_deviation(errors) + 1e-300
        if "outliers" in kinds:  # the largest go first, since they echo in the others
            sizes = np.abs(errors) * ~faults.outliers
            faults.outliers = faults.outliers | (sizes > max(_OUTLIER * deviation, sizes.max() / 4))
        faults.errors = faults.errors + errors * faults.outliers
        if "drift" in kinds:
            course, evidence = smooth_course(errors + drift, ~faults.outliers, deviation)
            if has_drift := has_drift or evidence > _DRIFT:
                drift = course - course.mean()
        if (weight := float(ones @ of_ones)) > 0:
            step = float(ones @ fit.residual) / weight
            shows = abs(step) > _OFFSET * (fit.noise / weight) ** 0.5
            has_offset = has_offset or (shows and "offset" in kinds)
            offset += step * has_offset
        after = drift + offset + faults.errors
        if np.abs(after - before).max() < _SETTLED * deviation:
            break
        fit.refit(plane.y - operator.centred(unit * after))
    faults.drift = drift if has_drift else None
    faults.offset = offset if has_offset or has_drift else None
    return faults
