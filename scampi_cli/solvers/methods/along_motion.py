"""A prior for frames that follows their motion, around any denoiser of single pictures.

    x̄ₜ = (rₜ + Σ wₛ·r̃ₛ) / (1 + Σ wₛ)        wₛ = exp(−mean (r̃ₛ − rₜ)² / 2h²)
    x = denoise(x̄, kσ)

r̃ₛ is a neighbouring frame, moved onto frame t along the optical flow of the current estimate. The
weight drops where the flow is wrong or something is hidden.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.plane import Stack
from ..selection.cross_validation import Configuration, CrossValidation, Start, ValidationRun
from .admm import Admm, Annealing
from .denoising import Denoiser, levels_of
from .optical_flow import Flow
from .splitting import SplitState

_REACH, _WINDOW = 3, 5  # frames on each side; and pixels across, over which the mean is taken
_TOLERANCE = 1.0  # h over σ
# k. Frames with readings of their own have unrelated errors, which the average mostly removes.
_LEFT, _LEFT_IN_SNAPSHOT = 0.35, 0.75
_REFLOW_EVERY = 6  # steps
_HOTTEST, _DECAY = 0.4, 0.91  # σ at the start: more would undo the frames that the flow needs
_LEAST_STEPS, _MOST_STEPS, _PATIENCE, _PROGRESS, _LAST_STEPS = 12, 36, 6, 0.01, 4


class AlongMotion:
    """The planes must share one scale."""

    def __init__(self, stack: Stack, spatial: Denoiser) -> None:
        self._spatial, self._shape = spatial, stack[0].operator.plane_shape
        self._left = _LEFT_IN_SNAPSHOT if stack[0].operator.adds_planes else _LEFT
        self._levels, self._steps = levels_of(stack), 0

    def _as_frames(self, planes: Sequence[Array]) -> Array:
        return (np.array(planes) + self._levels).reshape(-1, *self._shape)

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Now and then, find the flow anew."""
        if self._steps % _REFLOW_EVERY == 0:
            self._flow = Flow(self._as_frames(estimates))
        self._steps += 1
        self._spatial.prepare(estimates)

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Average along the flow, and then denoise each frame."""
        from scipy.ndimage import uniform_filter

        frames, averages = self._as_frames(noisy), []
        for at, (frame, deviation) in enumerate(zip(frames, deviations, strict=True)):
            sums, weights = frame.copy(), np.ones_like(frame)
            for other in self._flow.aligned(frames, at, _REACH):
                misfit = uniform_filter((other - frame) ** 2, _WINDOW)
                weight = np.exp(np.maximum(misfit * (-0.5 / (_TOLERANCE * deviation) ** 2), -30))
                sums += weight * other
                weights += weight
            averages.append((sums / weights).ravel() - self._levels[at])
        self._spatial.denoise(averages, [self._left * one for one in deviations], out)


def refine(
    validation: CrossValidation, after: ValidationRun, spatial: Callable[[Stack], Denoiser]
) -> ValidationRun:
    """Go on from a run whose frames have formed, since the flow needs them."""

    def start(annealing: Annealing) -> Start:
        return lambda stack, starts: Admm(
            stack, starts, AlongMotion(stack, spatial(stack)), annealing
        )

    first = min(validation.lead.back_projected_error(after.error), _HOTTEST) + 1e-6
    states = [[SplitState(one.image, one.image) for one in fold] for fold in after.states]
    configuration = Configuration(
        start(Annealing(first, _DECAY)), {"outer_loop": "admm"}, _MOST_STEPS, _PATIENCE,
        min_iter=_LEAST_STEPS, stride=2, progress=_PROGRESS, refit_steps=_LAST_STEPS,
        refit=start(Annealing(None, 1.0)),
    )  # fmt: skip
    return validation.attempt(configuration, replace(after, states=states))
