"""`dct`: a prior of patches that are sparse in the DCT.

Each coefficient c of every 8×8 patch is kept as far as |c| > 2.7σ. With p its value in that first
result, it then becomes c·p² / (p² + σ²). Yu and Sapiro, "DCT image denoising", IPOL 2011; the
second pass is that of BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kernels.colour_dct import ColourDct
from ...kernels.dct_bands import SIDE
from ...kernels.sliding_dct import SlidingDct
from ...sensing.operators.base import Array
from ..driver import Iteration, Starts
from ..fidelity.plane import Stack
from ..options import Options
from ..result import Parameters
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from . import across_planes
from .admm import Admm, Annealing
from .base import Clip, Method
from .denoising import THRESHOLD, deliver, plane_count
from .plug_and_play import Effort, configuration
from .vamp import Vamp

_COLOUR_THRESHOLD = 3.6  # of the length of three coefficients
_EFFORT = Effort(max_iter=60, progress=5e-3, probe_every=4, refit_steps=4, decay=0.9)
_VAMP_FOLLOWS, _ADMM_FOLLOWS, _FINE_STEPS = 10, 20, 2  # steps for a frame; the last are not rough
_COOLEST = 0.05  # σ: in so few steps, annealing any further is too quick
_ROUGH_STRIDE, _QUICK_STRIDE = 3, 4
_PARAMETERS = {"patch": SIDE, "threshold": THRESHOLD}


class DctDenoiser:
    """Each plane on its own, but all in one call, so that threads can take whole planes.

    A rough step takes only every third row of patches, and the next step others.
    """

    def __init__(self, stack: Stack, rough_steps: float = 0) -> None:
        self._patches = SlidingDct(stack[0].operator.plane_shape, plane_count(stack))
        self._rough_steps, self._steps = rough_steps, 0

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Count a step, which shifts the grid of patches."""
        self._steps += 1

    @property
    def _stride(self) -> int:
        return _ROUGH_STRIDE if self._steps <= self._rough_steps else 1

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Hard thresholding, and then Wiener gains from that pilot."""
        patches, stride, phase = self._patches, self._stride, self._steps
        patches.threshold(noisy, np.multiply(deviations, THRESHOLD), stride, phase)
        patches.wiener(deviations, stride, phase + 1)
        deliver(patches.image, out)


class QuickDenoiser(DctDenoiser):
    """Thresholding alone, on every fourth row of patches: for a picture that nobody will see."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """A third of the work of a rough step."""
        thresholds = np.multiply(deviations, THRESHOLD)
        self._patches.threshold(noisy, thresholds, _QUICK_STRIDE, self._steps)
        deliver(self._patches.image, out)


class ColourDctDenoiser(DctDenoiser):
    """The same for three planes, whose coefficients are thresholded by their joint length."""

    def __init__(
        self, stack: Stack, rough_steps: float = 0, clip: Clip = lambda planes: None
    ) -> None:
        self._patches, self._clip = ColourDct(stack[0].operator.plane_shape, 3), clip
        self._rough_steps, self._steps = rough_steps, 0

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """In units of each plane's σ."""
        units = np.array(deviations, np.float32)[:, None]
        self._patches.threshold(
            np.array(noisy) / units, _COLOUR_THRESHOLD, self._stride, self._steps
        )
        self._patches.wiener(1.0, self._stride, self._steps + 1)
        self._clip(denoised := self._patches.image * units)
        deliver(denoised, out)


def couple(
    stack: Stack, chosen: Sequence[Parameters], options: Options, clip: Clip
) -> Configuration:
    """The run that solves three colours in step."""
    effort = replace(_EFFORT, probe_every=1)
    return configuration(
        stack[0], lambda fold: ColourDctDenoiser(fold, 0, clip), effort, math.inf, {}
    )


def search(validation: CrossValidation, is_alone: bool = False) -> ValidationRun:
    """As a candidate among others, it must be judged by the denoiser that it ends with."""
    lead = validation.lead
    if lead.operator.adds_planes:
        return across_planes.separate(validation)
    is_colour = lead.operator.planes == 3 and len(validation.stack) == 1  # which share their edges
    denoiser = ColourDctDenoiser if is_colour else DctDenoiser
    rough = denoiser if is_alone else None
    own = configuration(lead, denoiser, _EFFORT, math.inf, _PARAMETERS, rough, validation.holds_few)
    # VAMP has a fixed point, whatever its start. ADMM must anneal again.
    return validation.attempt(own, validation.before if lead.operator.offers_vamp else None)


def follow(validation: CrossValidation, before: ValidationRun) -> ValidationRun:
    """A few steps on all the rows. The frames before have already found where to stop."""
    is_vamp = validation.lead.operator.offers_vamp
    steps = _VAMP_FOLLOWS if is_vamp else _ADMM_FOLLOWS

    def start(stack: Stack, starts: Starts) -> Iteration:
        denoiser = DctDenoiser(stack, rough_steps=steps - _FINE_STEPS)
        if is_vamp:
            return Vamp(stack, starts, denoiser, steps)
        # Afresh: ordered patterns would never correct the stale detail of the frame before.
        last = np.clip(np.median([one.deviation for one in starts]), _COOLEST, 0.5)
        annealing = Annealing(1.0, float(last) ** (1 / (steps - 1)))
        return Admm(stack, [None] * len(stack), denoiser, annealing)

    parameters = {**_PARAMETERS, "outer_loop": "vamp" if is_vamp else "admm"}
    return validation.repeat(before, start, steps, parameters)


METHOD = Method(
    "dct",
    functools.partial(search, is_alone=True),
    bytes_per_pixel=87,
    keeps_bounds=True,
    drafts=True,
    couple=couple,
    joins_planes=True,
    follow=follow,
    usual_steps=15,
)
