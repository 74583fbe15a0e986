"""A prior of lone points on a dark ground, the rival of every method on a blurred field of stars.

    p(x) ∝ exp(−2(x − black)/e) for x ≥ black        e is the linear estimate's error

Gradient and patch priors leave a star as wide as its blur. This one has only the bound and a cost
on light, as Richardson and Lucy's iteration has.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.plane import Plane
from ..selection.cross_validation import CrossValidation, ValidationRun
from .denoising import EachPlane, PlaneDenoiser
from .plug_and_play import Effort, configuration

_COST_OF_LIGHT = 2.0
_EFFORT = Effort(max_iter=30, progress=5e-3, probe_every=3, refit_steps=2, decay=0.95)


class PointsDenoiser(PlaneDenoiser):
    """The most probable picture under that prior. The loop then applies the bound."""

    def __init__(self, plane: Plane) -> None:
        self._cost = _COST_OF_LIGHT / plane.linear_error

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """x = r − 2σ²/e"""
        np.subtract(noisy, np.float32(self._cost * deviation**2), out=out)


def search(validation: CrossValidation) -> ValidationRun:
    """Its one run, on a plane that `may_be_points`."""
    denoiser = functools.partial(EachPlane, make=PointsDenoiser)
    return validation.attempt(configuration(validation.lead, denoiser, _EFFORT, math.inf, {}))
