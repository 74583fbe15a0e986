"""`nonlocal`: a prior under which groups of similar patches have low rank."""

from __future__ import annotations

import math

from ..kernels.patch_groups import PatchGroups
from ..kernels.patch_matching import MEMBERS
from ..sensing.operator import Array
from . import dct
from .blending import blend
from .denoising import Pace, recipe
from .problem import Problem
from .validation import Trial, Validation

SIDE, STRIDE = 6, 4
REMATCH = 2
PACE = Pace(max_iter=20, progress=1e-2, probe_every=2, refit_steps=2, decay=0.95)
BOOST = 1.3


class GroupDenoiser:
    def __init__(self, problem: Problem) -> None:
        self._groups = PatchGroups(problem.camera.shape, SIDE, STRIDE)
        self._guide, self._steps = problem.guide, 0

    def prepare(self, estimate: Array) -> None:
        if self._guide is not None:
            if self._steps == 0:
                self._groups.match(self._guide)
        elif self._steps % REMATCH == 0:
            self._groups.match(estimate)
        self._steps += 1

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        self._groups.shrink(noisy, deviation, out)


def refine(validation: Validation, start: Trial) -> Trial:
    """Go on from the `dct` result, which is good enough to match patches on."""
    problem, camera = validation.problem, validation.problem.camera
    parameters = {"patch": SIDE, "stride": STRIDE, "group": MEMBERS}
    deviation = min(BOOST * math.sqrt(start.error * camera.size / camera.rows), 1.0)
    return validation.attempt(
        recipe(problem, GroupDenoiser, PACE, deviation, parameters, camera.mixes_everything), start
    )


def search(validation: Validation) -> Trial:
    """Very smooth pictures suit the fixed transform better, so it stays a candidate."""
    start = dct.search(validation)
    trials = {"dct": start, "nonlocal": refine(validation, start)}
    return blend(trials, validation.problem.noise_unit)
