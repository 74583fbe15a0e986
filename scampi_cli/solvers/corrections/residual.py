"""A residual with each row's expected power, in which the faults look for themselves."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.operator import FastOperator
from ..fidelity.row_power import row_variances

LEAST_ROWS = 40  # with fewer, a fault cannot be told from the scene
_ROUNDING = 1e-5  # of the residual's standard deviation
_CLIPPED = 5.0  # in standard deviations: an outlier must not pass for a drift or a tone


class Residual:
    """`rows` are the operator's. The faults belong to the `readings` as they were measured."""

    def __init__(
        self,
        operator: FastOperator,
        readings: Array,
        rows: Array,
        missing: Array,
        least: Array | float = 0.0,
    ) -> None:
        """The `missing` rows are ignored, and no variance is below `least`."""
        usual = operator.testable & ~missing
        self.usual = usual if np.count_nonzero(usual) >= LEAST_ROWS // 2 else operator.testable
        floor = least + _ROUNDING**2 * float(np.mean(rows**2)) + 1e-300
        self.operator, self.readings, self.rows = operator, readings, rows
        self.variances = row_variances(operator, rows, self.usual, floor)
        self.precisions = self.usual / self.variances

    @cached_property
    def weighted(self) -> Array:
        """Each row, clipped, times its precision."""
        limit = _CLIPPED * self.variances**0.5
        return self.precisions * self.rows.clip(-limit, limit)

    @cached_property
    def scores(self) -> Array:
        """For each reading: the slope of the log-likelihood in an error of that reading."""
        return self.operator.convert.adjoint(self.weighted)

    @cached_property
    def information(self) -> Array:
        """For each reading: the curvature."""
        return self.operator.convert.diagonal(self.precisions)

    def chi_square(self, readings: Array) -> float:
        """Of an error of the readings, beyond what the picture's mean explains."""
        rows = self.operator.centred(self.operator.convert(readings))
        return float(np.sum(rows**2 / self.variances, where=self.operator.testable))
