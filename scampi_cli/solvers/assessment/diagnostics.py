"""Gathers what the page of diagnostics shows."""

from __future__ import annotations

import numpy as np

from ..corrections.corrected import Corrected
from ..fidelity.gaussian_prior import with_gaussian_prior
from ..fidelity.linear import linear_residual
from ..fidelity.plane import Plane
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..result import Diagnostics, Solution


def evidence(corrected: Corrected, solution: Solution) -> Diagnostics:
    """Of the first exposure, or of the one with most faults.

    A finished picture fits even a faulty reading, so each is set against a pilot that never saw it.
    """
    scan, faults, count = corrected.scan, corrected.faults, corrected.y.shape[1]
    at = max(faults, key=lambda at: (faults[at].outliers.sum(), bool(faults[at])), default=0)
    operator, unit = corrected.operators(at), float(np.abs(corrected.y[at]).max()) or 1.0
    rows = operator.convert(corrected.y[at] / unit)
    plane = with_gaussian_prior(Plane.normalised(operator, rows), Monitor())
    if plane.rows_predict_each_other or operator.adds_planes:
        rows = plane.scale * linear_residual(plane)
    else:
        rows = Pilot(operator, Monitor()).residual(rows)
    lengths = operator.convert.diagonal(operator.weights.astype(np.float64))
    residual = (
        unit * operator.convert.adjoint(rows * operator.weights) / np.maximum(lengths, 1e-300)
    )
    trend, outliers = np.zeros(count), np.zeros(count, bool)
    if found := faults.get(at):
        trend, outliers, residual = trend + found.trend, found.outliers, residual + found.total
    sums = None if scan.sums is None else scan.sums[at]
    # Hum is counted in values as shown.
    showing = None if sums is None else next(scan.detectors()).showings[0]
    values_each = showing.length / len(showing.members) if showing else 1.0
    left = corrected.sums[at] if corrected.sums else None
    return Diagnostics(at, residual, trend, outliers, solution.held_out, sums, left, values_each)
