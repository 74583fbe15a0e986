"""Hands a correction to the judge, where rows overlap.

Their linear residual holds whatever of the scene is not Gaussian, and that looks like a fault. But
such rows predict each other well, so a real fault spoils the prediction, and a scene does not.
"""

from __future__ import annotations

import math

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.gaussian_prior import with_gaussian_prior
from ..fidelity.operator import FastOperator
from ..fidelity.plane import Plane
from ..methods import tv
from ..monitor import Monitor
from ..options import Options
from ..selection import judge
from ..selection.cross_validation import CrossValidation
from ..selection.folds import choose_folds

_LEAST_GAIN = 0.25  # of the held-out error: fitting a fault to those rows too gains some by itself
# Times that error. A local fault spoils few rows, which then make the standard error as large as
# the gain, however great it is.
_BEYOND_DOUBT = 10.0


def predicts_better(
    operator: FastOperator, corrected: Array, as_read: Array, left_out: Array, monitor: Monitor
) -> bool:
    """Whether `tv` clearly predicts the corrected rows better. Those `left_out` do not count."""
    folds = [fold[~left_out[fold]] for fold in choose_folds(operator)]
    residuals = []
    for rows in (corrected, as_read):
        plane = with_gaussian_prior(Plane.normalised(operator, rows), monitor)
        if not (plane.scale and folds and all(map(np.size, folds))):
            return False
        validation = CrossValidation([plane], folds, Options(method="tv"), monitor)
        residuals.append(plane.scale * tv.search(validation).residual)
    if np.mean(residuals[1] ** 2) > _BEYOND_DOUBT * np.mean(residuals[0] ** 2):
        return True
    handicapped = residuals[0] / math.sqrt(1 - _LEAST_GAIN)
    return judge.advantage(handicapped, residuals[1]) > judge.CLEARLY_BETTER
