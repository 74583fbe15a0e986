"""`dct`: a prior of patches that are sparse in the DCT."""

from __future__ import annotations

from ..kernels.sliding_dct import SIDE, SlidingDct
from ..sensing.operator import Array
from .denoising import Pace, recipe
from .problem import Problem
from .validation import Trial, Validation

_THRESHOLD = 2.7  # in deviations of the noise
_PACE = Pace(max_iter=60, progress=5e-3, probe_every=4, refit_steps=4, decay=0.9)


class DctDenoiser:
    """A smooth threshold, then Wiener gains taken from its result."""

    def __init__(self, problem: Problem) -> None:
        self._patches = SlidingDct(problem.camera.shape)

    def prepare(self, estimate: Array) -> None:
        """Its transform is fixed."""

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        self._patches.threshold(noisy, _THRESHOLD * deviation, out)
        self._patches.wiener(noisy, out, deviation, out)


def search(validation: Validation) -> Trial:
    parameters = {"patch": SIDE, "threshold": _THRESHOLD}
    return validation.attempt(recipe(validation.problem, DctDenoiser, _PACE, 1.0, parameters))
