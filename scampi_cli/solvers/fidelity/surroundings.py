"""Whether light from beyond the frame reached the sensor, as it does in a blurred photograph."""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..monitor import Monitor
from .gaussian_prior import with_gaussian_prior
from .operator import Operators
from .plane import Plane

_CLEARLY_BETTER = 0.8


def _costs(scan: Scan, operators: Operators, monitor: Monitor) -> Array:
    """Of the first plane's linear estimate: its leave-one-out error, and Δ times its own error.

    A wrong border passes for noise, or for a rougher picture, so the second has their product.
    """
    operator = operators()
    plane = with_gaussian_prior(Plane.normalised(operator, operator.convert(scan.y[0])), monitor)
    if (prior := plane.prior) is None:
        return np.zeros(2)
    size = (plane.scale / float(abs(scan.y[0]).max())) ** 2  # the two models have their own scales
    left_out = np.mean(prior.residual**2) / prior.freedom**2
    return (
        size
        * operator.typical_precision
        * np.array([left_out, prior.noise * prior.error**2 * size])
    )


def with_surroundings(scan: Scan, monitor: Monitor) -> tuple[Scan, Operators]:
    """The scan of a scene with a margin, if that explains it better; and its operators.

    A margin that is not needed costs little, and one that is lacking costs much.
    """
    dark = scan, Operators(scan, monitor)
    if (wider := scan.with_margin()) is None:
        return dark
    lit = wider, Operators(wider, monitor)
    with monitor.stage("the border", 0.08, 12):
        is_lit = (_costs(*lit, monitor) < _costs(*dark, monitor) * [1, _CLEARLY_BETTER]).any()
    return lit if is_lit else dark
