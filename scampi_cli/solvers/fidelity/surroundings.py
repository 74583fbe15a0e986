"""Whether light from beyond the frame reached the sensor, as it does in a blurred photograph.

With a dark surround, the picture dims toward its border. So the outermost pixels are held out, and
each model's linear estimate must predict them.
"""

from __future__ import annotations

import numpy as np

from ...sensing import windows
from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..monitor import Monitor
from .gaussian_prior import with_gaussian_prior
from .linear import smooth_estimate
from .operator import Operators
from .plane import Plane


def border_residual(scan: Scan) -> Array:
    """Of the first exposure, at two corners, in units of its largest reading."""
    assert scan.reach is not None
    residuals, unit = [np.zeros(0)], float(max(scan.y.max(), -scan.y.min())) or 1.0
    for part in windows.corners(scan.frame_shape, scan.reach):
        if (window := scan.window(part, scan.y, scan.noise)) is None or not window[0].has_readings:
            continue
        corner, noise = window
        operator = Operators(corner, Monitor())(0, noise.weights_of(0))
        plane = Plane.normalised(operator, operator.convert(corner.y[0]))
        is_border = operator.convert(corner.border_readings().astype(float)) != 0
        held = np.flatnonzero(is_border & operator.testable)
        missed = np.zeros(operator.rows)
        if plane.scale and held.size < operator.measured:
            picture = smooth_estimate(with_gaussian_prior(plane, Monitor()).without(held))
            missed[held] = (plane.y - operator.forward(picture))[held] * np.float64(plane.scale)
        gains = operator.convert.diagonal(np.ones(operator.rows))
        residuals.append(
            (operator.convert.adjoint(missed / unit) / gains)[corner.border_readings()]
        )
    return np.concatenate(residuals)
