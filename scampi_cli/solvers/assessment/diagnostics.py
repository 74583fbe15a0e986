"""Gathers what the page of diagnostics shows."""

from __future__ import annotations

import numpy as np

from ...sensing.measurements import Measurements
from ..corrections.planes import Corrected
from ..fast_operator import Operators
from ..methods.gaussian_prior import GaussianFit
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..problem import Plane
from ..result import Diagnostics, Solution


def evidence(
    measurements: Measurements,
    operators: Operators,
    corrected: Corrected,
    solution: Solution,
    monitor: Monitor,
) -> Diagnostics:
    """Of the first plane, or of the one with most faults.

    A finished picture fits even a faulty reading, so each is set against a pilot that never saw it.
    """
    faults = corrected.faults
    at = int(np.argmax([one.outliers.sum() + bool(one) for one in faults])) if faults else 0
    operator, fast = measurements._operator_of(at), operators(at)
    unit = float(np.abs(corrected.y[at]).max()) or 1.0
    rows = fast.form.convert(corrected.y[at] / unit)
    plane = Plane.normalised(fast, rows, None, None)
    if fast.is_orthonormal or not plane.scale:
        rows = Pilot(fast, monitor).residual(rows)
    else:
        fit = GaussianFit(plane, monitor)
        rows = fit.residual * plane.scale / fit.freedom
    if fast.form.convert.keeps_rows:
        lengths = fast.form.convert.diagonal(np.ones(rows.size))
        residual = unit * fast.form.convert.adjoint(rows) / np.maximum(lengths, 1e-300)
    else:
        residual = unit * operator.forward(fast.adjoint(rows).reshape(fast.shape))
    trend, outliers = np.zeros(residual.size), np.zeros(residual.size, bool)
    if faults:
        trend, outliers = trend + faults[at].trend, faults[at].outliers
        residual = residual + trend + faults[at].errors + faults[at].hum
    held_out = np.zeros((2, 0)) if solution.held_out is None else solution.held_out
    sums = None if measurements._pair_sums is None else np.atleast_2d(measurements._pair_sums)[at]
    values_each = 1.0
    if sums is not None:  # hum is counted in values as shown
        values_each = operator.steps.count / operator.count if operator.steps else 2.0
    left = corrected.sums[at] if corrected.sums else None
    return Diagnostics(at, residual, trend, outliers, held_out, sums, left, values_each)
