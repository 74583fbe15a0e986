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
from ..problem import Stack
from ..result import Parameters
from ..tuning.validation import Recipe, Trial, Validation
from .base import Clip, Method
from .denoisers import deliver
from .plug_and_play import Effort, recipe
from .splitting import SplitState

THRESHOLD = 2.7  # in deviations of the noise
_COLOUR_THRESHOLD = 3.6  # of the length of three coefficients
_EFFORT = Effort(max_iter=60, progress=5e-3, probe_every=4, refit_steps=4, decay=0.9)
_FOLLOWING = replace(_EFFORT, progress=2e-2, refit_steps=2, decay=0.85)
_REHEATING = 4.0  # times the σ at which ADMM left the frames before: it must forget what has moved
_PARAMETERS = {"patch": SIDE, "threshold": THRESHOLD}


class DctDenoiser:
    """Each plane on its own, but all in one call, so that threads can take whole planes."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self._patches = stack, SlidingDct(stack[0].operator.shape, len(stack))

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Its transform is fixed."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        self._patches.threshold(noisy, np.multiply(deviations, THRESHOLD))
        self._patches.wiener(deviations)
        deliver(self._stack, self._patches.image, out)


class ColourDctDenoiser:
    def __init__(self, stack: Stack, clip: Clip) -> None:
        self._patches, self._clip = ColourDct(stack[0].operator.shape, 3), clip

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Its transform is fixed."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        units = np.array(deviations, np.float32)[:, None]
        self._patches.threshold(np.array(noisy) / units, _COLOUR_THRESHOLD)
        self._patches.wiener(1.0)
        self._clip(denoised := self._patches.image * units)
        for target, plane in zip(out, denoised, strict=True):
            target[:] = plane


def couple(stack: Stack, chosen: Sequence[Parameters], options: Options, clip: Clip) -> Recipe:
    effort = replace(_EFFORT, probe_every=1)
    return recipe(stack[0], lambda fold: ColourDctDenoiser(fold, clip), effort, 1.0, {})


def search(validation: Validation) -> Trial:
    return validation.attempt(
        recipe(validation.lead, DctDenoiser, _EFFORT, 1.0, _PARAMETERS, len(validation.stack))
    )


def follow(validation: Validation, before: Trial) -> Trial:
    reached = max(state.deviation for state in before.states[0] if isinstance(state, SplitState))
    own = recipe(
        validation.lead,
        DctDenoiser,
        _FOLLOWING,
        min(_REHEATING * reached, 1.0),
        _PARAMETERS,
        len(validation.stack),
    )
    return validation.attempt(
        replace(own, patience=min(own.patience, 1 + own.patience // 4)), before
    )


METHOD = Method(
    search,
    bytes_per_pixel=50,
    softening=0.06,
    keeps_bounds=True,
    couple=couple,
    joins_planes=True,
    follow=follow,
    usual_steps=15,
)
