"""`dct`: a prior of patches that are sparse in the DCT.

Each coefficient c of every 8×8 patch is kept as far as |c| > 2.7σ. With p its value in that first
result, it then becomes c·p² / (p² + σ²). Yu and Sapiro, "DCT image denoising", IPOL 2011; the
second pass is that of BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kernels.colour_dct import ColourDct
from ...kernels.dct_bands import SIDE
from ...kernels.sliding_dct import SlidingDct
from ...sensing.operators.base import Array
from ..options import Options
from ..problem import Plane, Stack
from ..result import Parameters
from ..tuning.validation import Recipe, Trial, Validation
from .base import Clip, Method
from .denoisers import EachPlane, PlaneDenoiser
from .plug_and_play import Effort, recipe

_THRESHOLD = 2.7  # in deviations of the noise
_COLOUR_THRESHOLD = 3.6  # of the length of three coefficients
_EFFORT = Effort(max_iter=60, progress=5e-3, probe_every=4, refit_steps=4, decay=0.9)


class DctDenoiser(PlaneDenoiser):
    def __init__(self, plane: Plane) -> None:
        self._patches = SlidingDct(plane.operator.shape)

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        self._patches.threshold(noisy, _THRESHOLD * deviation, out)
        self._patches.wiener(noisy, out, deviation, out)


class ColourDctDenoiser:
    def __init__(self, stack: Stack, clip: Clip) -> None:
        self._patches, self._clip = ColourDct(stack[0].operator.shape), clip

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Its transform is fixed."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        units = np.array(deviations, np.float32)[:, None]
        whitened = np.array(noisy) / units
        denoised = np.empty_like(whitened)
        self._patches.threshold(whitened, _COLOUR_THRESHOLD, denoised)
        self._patches.wiener(whitened, denoised, 1.0, denoised)
        denoised *= units
        self._clip(denoised)
        for target, plane in zip(out, denoised, strict=True):
            target[:] = plane


def couple(stack: Stack, chosen: Sequence[Parameters], options: Options, clip: Clip) -> Recipe:
    effort = replace(_EFFORT, probe_every=1)
    return recipe(stack[0], lambda fold: ColourDctDenoiser(fold, clip), effort, 1.0, {})


def search(validation: Validation) -> Trial:
    parameters = {"patch": SIDE, "threshold": _THRESHOLD}
    return validation.attempt(
        recipe(validation.lead, lambda fold: EachPlane(fold, DctDenoiser), _EFFORT, 1.0, parameters)
    )


METHOD = Method(
    search, bytes_per_pixel=50, softening=0.06, keeps_bounds=True, couple=couple, usual_steps=15
)
