"""`nonlocal`: a prior under which groups of similar patches have low rank."""

from __future__ import annotations

import functools
import math

from ..kernels.patch_groups import PatchGroups
from ..kernels.patch_matching import MEMBERS
from ..sensing.operator import Array
from . import dct
from .blending import blend
from .denoising import Pace, recipe
from .problem import Problem
from .validation import Trial, Validation

# A patch's side and the stride of the references. Strong noise needs the larger, dearer patch.
_SMALL, _LARGE = (6, 4), (8, 6)
_STRONG_NOISE = 0.3  # σ, for pixels of variance 1
_REMATCH_EVERY = 2
_PACE = Pace(max_iter=20, progress=1e-2, probe_every=3, refit_steps=2, decay=0.95)

couple = dct.couple


class GroupDenoiser:
    def __init__(self, problem: Problem, side: int, stride: int) -> None:
        self._groups = PatchGroups(problem.camera.shape, side, stride)
        self._guide, self._steps = problem.guide, 0

    def prepare(self, estimate: Array) -> None:
        if self._guide is not None:
            if self._steps == 0:
                self._groups.match(self._guide)
        elif self._steps % _REMATCH_EVERY == 0:
            self._groups.match(estimate)
        self._steps += 1

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        self._groups.shrink(noisy, deviation, out)


def refine(validation: Validation, start: Trial) -> Trial:
    """Go on from the `dct` result, which is good enough to match patches on."""
    problem, camera = validation.problem, validation.problem.camera
    deviation = math.sqrt(start.error * camera.size / camera.rows)
    strong = camera.mixes_everything and deviation > _STRONG_NOISE and problem.guide is None
    side, stride = _LARGE if strong else _SMALL
    denoiser = functools.partial(GroupDenoiser, side=side, stride=stride)
    parameters = {"patch": side, "stride": stride, "group": MEMBERS}
    first_deviation = min(1.3 * deviation, 1.0)
    return validation.attempt(recipe(problem, denoiser, _PACE, first_deviation, parameters), start)


def search(validation: Validation) -> Trial:
    """Very smooth pictures suit the fixed transform better, so it stays a candidate."""
    start = dct.search(validation)
    trials = {"dct": start, "nonlocal": refine(validation, start)}
    return blend(trials, validation.problem.noise_unit)
