"""The caller's own denoiser as the prior, in the loops that ours run in.

It goes on from the `dct` result, which saves most of its calls, and spares it the strong noise of
the first steps, for which few denoisers were made.
"""

from __future__ import annotations

import functools

import numpy as np

from ...errors import SolverError
from ...sensing.operators.base import Array
from ..fidelity.plane import Plane
from ..options import DenoisingFunction
from ..selection.cross_validation import CrossValidation, ValidationRun
from . import dct
from .base import Method
from .denoising import EachPlane, PlaneDenoiser
from .plug_and_play import Effort, configuration, starting_deviation

_EFFORT = Effort(max_iter=30, progress=5e-3, probe_every=3, refit_steps=3, decay=0.93)
_WIDEST = 100  # in the pixels' deviations: a value range beyond this says nothing of the picture


class OwnDenoiser(PlaneDenoiser):
    """The caller's function as a `PlaneDenoiser`."""

    def __init__(self, plane: Plane, function: DenoisingFunction, start: Array) -> None:
        self._function, self._shape = function, plane.operator.plane_shape
        low, high = float(start.min()), float(start.max())
        if plane.bounds and plane.bounds[1] - plane.bounds[0] < _WIDEST:
            low, high = plane.bounds
        self._low, self._span = np.float32(low), np.float32(max(high - low, 1))

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """Call it on a plane scaled to about [0, 1], and check its answer."""
        scaled = (noisy.reshape(self._shape) - self._low) / self._span
        answer = np.asarray(self._function(scaled, deviation / float(self._span)))
        if answer.shape != self._shape or answer.dtype.kind not in "fiu":
            raise SolverError(
                f"the denoiser returned {answer.dtype} of shape {answer.shape}; it must return a "
                f"plane of real numbers, of the shape that it gets, {self._shape}"
            )
        if not np.isfinite(answer).all():
            raise SolverError("the denoiser returned NaN or infinity; it must return finite values")
        out[:] = answer.ravel() * self._span + self._low


def search(validation: CrossValidation) -> ValidationRun:
    """Cross-validate the outer loop around the caller's denoiser."""
    with validation.monitor.stage("dct", 0.1, dct.METHOD.usual_steps):
        start = dct.search(validation)
    function, image = validation.options.denoiser, start.states[0][0].image
    assert function is not None
    own = functools.partial(
        OwnDenoiser, function=function, start=image[: validation.lead.operator.pixels]
    )
    denoiser, deviation = (
        functools.partial(EachPlane, make=own),
        starting_deviation(validation, start),
    )
    return validation.attempt(
        configuration(validation.lead, denoiser, _EFFORT, deviation, {}), start
    )


METHOD = Method("denoiser", search, bytes_per_pixel=60, keeps_bounds=True, usual_steps=15)
