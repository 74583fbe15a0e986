"""Whether light from beyond the frame reached the sensor, as it does in a blurred photograph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..sensing.measurements import Measurements
from ..sensing.operators.base import Frame
from .fast_operator import Operators
from .methods.gaussian_prior import GaussianFit
from .monitor import Monitor
from .problem import Plane

# A wrong border passes for noise, or for a rougher picture, so their product is compared.
_CLEARLY_BETTER = 0.8


def _fit(measurements: Measurements, monitor: Monitor) -> tuple[float, float]:
    """Δ and the linear estimate's error, for the first plane."""
    operator = Operators(measurements)()
    y = operator.form.convert(np.atleast_2d(measurements.y)[0])
    if not (plane := Plane.normalised(operator, y, None, None)).scale:
        return 0.0, 0.0
    prior = GaussianFit(plane, monitor).prior()
    return prior.noise * plane.noise_unit, prior.error * plane.scale


def with_surroundings(measurements: Measurements, monitor: Monitor) -> tuple[Measurements, Frame]:
    """For a scene with a margin if that explains them better; and the part to keep of it."""
    if widened := measurements._operator.with_margin():
        wider = replace(measurements, _operator=widened[0])
        with monitor.stage("the border", 0.08, 12):
            (dark_noise, dark_error), (noise, error) = (
                _fit(one, monitor) for one in (measurements, wider)
            )
        if noise * error**2 < _CLEARLY_BETTER * dark_noise * dark_error**2:
            return wider, widened[1]
    return measurements, (slice(None), slice(None))
