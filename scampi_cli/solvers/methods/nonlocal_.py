"""`nonlocal`: a prior under which groups of similar patches have low rank.

Each group U·diag(s)·Vᵀ becomes U·diag(η(s))·Vᵀ, with η from Gavish and Donoho, "Optimal shrinkage
of singular values", 2017. The grouping follows Dong, Shi, Li, Ma and Huang, "Compressive sensing
via nonlocal low-rank regularization", 2014.
"""

from __future__ import annotations

import functools

from ...kernels.patch_groups import PatchGroups
from ...kernels.patch_matching import MEMBERS
from ...sensing.operators.base import Array
from ..fidelity.plane import Plane
from ..selection.blending import blend
from ..selection.cross_validation import CrossValidation, ValidationRun
from . import along_motion, dct
from .base import Method
from .denoising import EachPlane, PlaneDenoiser
from .plug_and_play import Effort, configuration, starting_deviation

# A patch's side and the stride of the references. Strong noise needs the larger, dearer patch.
_SMALL, _LARGE = (6, 4), (8, 6)
_STRONG_NOISE = 0.3  # σ, for pixels of variance 1
_REMATCH_EVERY = 2
_EFFORT = Effort(max_iter=20, progress=1e-2, probe_every=3, refit_steps=2, decay=0.95)


class GroupDenoiser(PlaneDenoiser):
    """Low-rank shrinkage of groups of similar patches."""

    def __init__(self, plane: Plane, side: int, stride: int) -> None:
        self._groups = PatchGroups(plane.operator.plane_shape, side, stride)
        self._guide, self._steps = plane.guide, 0

    def prepare(self, estimate: Array) -> None:
        """Match patches on the current estimates."""
        if self._guide is not None:
            if self._steps == 0:
                self._groups.match(self._guide)
        elif self._steps % _REMATCH_EVERY == 0:
            self._groups.match(estimate)
        self._steps += 1

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """Shrink each group's singular values, and average the patches."""
        self._groups.shrink(noisy, deviation, out)


def refine(validation: CrossValidation, start: ValidationRun) -> ValidationRun:
    """Go on from the `dct` result, which is good enough to match patches on."""
    plane, operator = validation.lead, validation.lead.operator
    deviation = plane.back_projected_error(start.error)
    strong = operator.offers_vamp and deviation > _STRONG_NOISE and plane.guide is None
    side, stride = _LARGE if strong else _SMALL
    groups = functools.partial(GroupDenoiser, side=side, stride=stride)
    denoiser = functools.partial(EachPlane, make=groups)
    if operator.adds_planes:
        return along_motion.refine(validation, start, denoiser)
    parameters = {"patch": side, "stride": stride, "group": MEMBERS}
    first_deviation = starting_deviation(validation, start)
    run = configuration(
        plane, denoiser, _EFFORT, first_deviation, parameters, holds_few=validation.holds_few
    )
    return validation.attempt(run, start)


def search(validation: CrossValidation) -> ValidationRun:
    """Very smooth pictures suit the fixed transform better, so it stays a candidate."""
    with validation.monitor.stage("dct", 0.12, dct.METHOD.usual_steps):
        start = dct.search(validation)
    runs = {"dct": start, "nonlocal": refine(validation, start)}
    return blend(runs, validation.lead.noise_unit)


METHOD = Method(
    "nonlocal",
    search,
    bytes_per_pixel=105,
    keeps_bounds=True,
    couple=dct.couple,
    joins_planes=True,
    is_heavy=True,
    usual_steps=10,
)
