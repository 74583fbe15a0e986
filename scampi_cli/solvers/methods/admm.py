"""Plug-and-play ADMM: the outer loop for any operator on which VAMP would diverge.

    r ← r + θ(x̃ + (1 + 1/α)(z − x̃) − r)        z = argmin ‖y − Fz‖²/Δ + ‖z − x̃‖²/σ²

α and θ are constants, unless the operator wants no reflection. σ falls geometrically until the
held-out rows say stop. Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based
reconstruction", GlobalSIP 2013.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..driver import Starts
from ..fidelity.plane import Plane, Stack
from ..fidelity.steps import data_step
from .denoising import Denoiser
from .splitting import LEAST_DEVIATION, SplitPlane, SplitState, denoise

_ONSAGER, _RELAXATION = 0.7, 0.7  # α and θ
_UNKNOWN_NOISE = 0.1  # Δ/σ², where nothing is known of Δ


@dataclass(frozen=True)
class Annealing:
    """How σ falls: by the factor `decay` at each step."""

    first: float | None
    """σ at the first step. None goes on from the start's."""
    decay: float


class AdmmPlane(SplitPlane):
    """One plane's r, σ and data step."""

    def __init__(self, plane: Plane, start: SplitState | None, annealing: Annealing) -> None:
        super().__init__(plane, start)
        self._decay, reflection = annealing.decay, plane.operator.reflection
        self.state.onsager, self._overshoot = reflection * _ONSAGER, 1 + reflection / _ONSAGER
        self._relaxation = 1 - reflection * (1 - _RELAXATION)
        if annealing.first is not None:
            self.state.deviation = float(np.float32(annealing.first / annealing.decay))
        self._data_step = data_step(plane, self._work, self._correction, self.predicted)
        if start is None:
            self.estimate[:] = self.noisy[:] = self._data_step.first_picture()

    def approach_data(self) -> None:
        """r ← the data step from x̃, relaxed."""
        noise, deviation = self.plane.noise, self.state.deviation * self._decay
        ratio = _UNKNOWN_NOISE if noise is None else noise / max(deviation, LEAST_DEVIATION) ** 2
        self._reflect()
        self._data_step(ratio + 1e-20)
        self._correction *= np.float32(self._overshoot)
        target = self._corrected(deviation)
        target *= self._relaxation
        self.state.noisy *= 1 - self._relaxation
        self.state.noisy += target


class Admm:
    """The `Iteration`: a data step on each plane, and one denoiser for all."""

    def __init__(
        self, stack: Stack, starts: Starts, denoiser: Denoiser, annealing: Annealing
    ) -> None:
        self.planes = [AdmmPlane(*pair, annealing) for pair in zip(stack, starts, strict=True)]
        self._denoiser = denoiser

    def step(self) -> None:
        """Update r, and then x = denoise(r, σ)."""
        for plane in self.planes:
            plane.approach_data()
        denoise(self.planes, self._denoiser)
