"""What VAMP and ADMM share: each alternates a step toward the data with a denoiser.

x̃ = x + α(x − r)        r ← x̃ + Fᵀ(gains · (y − F x̃))        x = denoise(r, σ)
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..driver import State
from ..fidelity.plane import Plane
from ..result import Figures
from .denoising import Denoiser

LEAST_DEVIATION = 1e-5  # for pixels of variance 1: below it, float32 rounds more than it denoises


@dataclass(eq=False)
class SplitState(State):
    """x, with the r, α and σ that led to it."""

    noisy: Array
    """r"""
    onsager: float = 0.0
    """α"""
    deviation: float = 0.0
    """σ"""
    probes: int = 0
    """How many have been added to r so far."""


class SplitPlane:
    """One plane's side of the loop. The denoiser reads `noisy` and writes `denoised`."""

    def __init__(self, plane: Plane, start: SplitState | None) -> None:
        operator = plane.operator
        self.plane, self.change = plane, 1.0
        self.state = SplitState(buffer(operator.size), buffer(operator.size))
        if start is not None:
            self.state.take(start)
        self._work, self._correction = buffer(operator.size), buffer(operator.size)
        self.estimate, self.noisy, self.denoised = (
            array[: operator.pixels] for array in (self.state.image, self.state.noisy, self._work)
        )
        self.predicted = buffer(operator.rows)
        self._forward = operator.transform.plan_forward(self._work, self.predicted)

    def _reflect(self) -> None:
        """Form x̃."""
        state, work = self.state, self._work
        np.subtract(state.image, state.noisy, out=work)
        work *= np.float32(state.onsager)
        work += state.image

    def _corrected(self, deviation: float) -> Array:
        """x̃ plus the correction, whose noise has this standard deviation."""
        self.state.deviation = float(np.float32(max(deviation, LEAST_DEVIATION)))
        self._work += self._correction
        return self._work

    def accept(self) -> None:
        """x ← `denoised`."""
        image, work = self.state.image, self._work
        work[self.denoised.size :] = 0  # the padding is known
        self._forward()
        image -= work
        self.change = math.sqrt(inner(image, image) / (inner(work, work) or 1.0))
        image[:] = work

    def statistics(self) -> Figures:
        """σ, for the history."""
        return {"denoising_deviation": self.state.deviation * self.plane.scale}


def _each_plane(planes: Sequence[SplitPlane], images: Sequence[Array]) -> list[Array]:
    pairs = zip(planes, images, strict=True)
    return [one for own, image in pairs for one in image.reshape(own.plane.operator.planes, -1)]


def apply_denoiser(
    planes: Sequence[SplitPlane], denoiser: Denoiser, noisy: Sequence[Array], out: Sequence[Array]
) -> None:
    """out ← denoise(noisy, σ), within the bounds."""
    deviations = [one.state.deviation for one in planes for _ in range(one.plane.operator.planes)]
    denoiser.denoise(_each_plane(planes, noisy), deviations, _each_plane(planes, out))
    for own, image in zip(planes, out, strict=True):
        own.plane.clip(image)


def denoise(planes: Sequence[SplitPlane], denoiser: Denoiser) -> None:
    """x = denoise(r, σ)."""
    denoiser.prepare(_each_plane(planes, [plane.estimate for plane in planes]))
    apply_denoiser(planes, denoiser, [p.noisy for p in planes], [p.denoised for p in planes])
    for plane in planes:
        plane.accept()
