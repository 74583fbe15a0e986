"""`dct`: a prior of patches that are sparse in the DCT."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.colour_dct import ColourDct
from ..kernels.dct_bands import SIDE
from ..kernels.sliding_dct import SlidingDct
from ..sensing.operator import Array
from .coupling import Clip, Coupling
from .denoising import DataSide, Pace, recipe
from .driver import Parameters
from .options import Options
from .problem import Problem
from .validation import Trial, Validation

_THRESHOLD = 2.7  # in deviations of the noise
_COLOUR_THRESHOLD = 3.6  # of the length of three coefficients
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


class ColourDctIteration:
    """VAMP on three planes in step, with one denoiser for them all."""

    def __init__(
        self, problems: Sequence[Problem], starts: Sequence[Array | None], clip: Clip
    ) -> None:
        self.planes = [
            DataSide(problem, None, start, probe_seed=seed)
            for seed, (problem, start) in enumerate(zip(problems, starts, strict=True))
        ]
        camera = problems[0].camera
        self._patches, self._clip = ColourDct(camera.shape), clip
        self._noisy, self._denoised = np.empty((2, 3, camera.pixels), np.float32)

    def step(self) -> None:
        for plane, noisy in zip(self.planes, self._noisy, strict=True):
            plane.approach_data()
            noisy[:] = plane.noisy[: noisy.size]
        self._denoise()
        for plane, noisy, denoised in zip(self.planes, self._noisy, self._denoised, strict=True):
            plane.denoised[:] = denoised
            plane.accept()
            noisy[:] = plane.nudged()
        self._denoise()
        for plane, response in zip(self.planes, self._denoised, strict=True):
            plane.learn_divergence(response)

    def _denoise(self) -> None:
        deviations = np.array([[plane.deviation] for plane in self.planes], np.float32)
        self._noisy /= deviations
        self._patches.threshold(self._noisy, _COLOUR_THRESHOLD, self._denoised)
        self._patches.wiener(self._noisy, self._denoised, 1.0, self._denoised)
        self._denoised *= deviations
        self._clip(self._denoised)


def couple(
    problems: Sequence[Problem], chosen: Sequence[Parameters], options: Options, clip: Clip
) -> Coupling:
    return Coupling(
        lambda problems, starts: ColourDctIteration(problems, starts, clip),
        stride=1, max_iter=_PACE.max_iter, progress=_PACE.progress, refit_steps=_PACE.refit_steps,
    )  # fmt: skip


def search(validation: Validation) -> Trial:
    parameters = {"patch": SIDE, "threshold": _THRESHOLD}
    return validation.attempt(recipe(validation.problem, DctDenoiser, _PACE, 1.0, parameters))
