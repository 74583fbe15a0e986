"""The outer loop of the patch methods: alternate a step toward the data with a denoiser.

    x̃ = x + α(x − r)        r ← r + θ(x̃ + k·Fᵀ(y − F x̃) − r)        x = denoise(r, σ)

Patterns that mix everything make r the picture plus white noise, and then this is denoising VAMP:
α, k and σ are measured, and θ = 1. For other patterns it is relaxed plug-and-play ADMM: α and θ are
constants, k = 1 + 1/α, and σ falls geometrically until the held-out rows say stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..kernels.runtime.tasks import buffer
from ..sensing.operator import Array
from .driver import Parameters
from .problem import Problem, inner
from .validation import Recipe

_PROBE_SIZE = 0.1  # of σ
_DRIFT = 0.03  # of σ: until it moves this much, the last probe of the divergence still holds
_LEAST_DEVIATION = 1e-5
_REFLECTION, _RELAXATION = 0.7, 0.7  # α and θ of ADMM
_UNKNOWN_NOISE = 0.1  # Δ/σ² in ADMM's data step, where nothing is known of Δ
_ANNEALING_PATIENCE = 14


class Denoiser(Protocol):
    def prepare(self, estimate: Array) -> None:
        """Called once before each step, with the latest estimate."""

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None: ...


@dataclass(frozen=True)
class Annealing:
    first: float
    """σ at the first step."""
    decay: float


class DataSide:
    """All of the loop but the denoiser, which reads `noisy` and writes `denoised`."""

    def __init__(
        self,
        problem: Problem,
        annealing: Annealing | None,
        start: Array | None,
        probe_seed: int = 1,
    ) -> None:
        camera = problem.camera
        self._problem, self._annealing, self.change = problem, annealing, 1.0
        self.misfit = 0.0  # s²
        # One array holds x, r, α and σ, so that another run can start from them.
        self.state = buffer(2 * camera.size + 2, 0 if start is None else start)
        self._estimate, self.noisy = self.state[:-2].reshape(2, -1)
        self._work, self._correction = buffer(camera.size), buffer(camera.size)
        self.denoised = self._work[: camera.pixels]
        self.predicted, self._pull = buffer(camera.rows), buffer(camera.rows)
        self._forward = camera.form.transform.plan_forward(self._work, self.predicted)
        self._adjoint = camera.form.transform.plan_adjoint(self._pull, self._correction)
        self._trust = np.minimum(problem.weights, 1) * ~camera.anchors
        if annealing is None:
            bits = np.random.RandomState(probe_seed).randint(0, 2, camera.pixels, np.int8)
            self._probe = (2 * bits - 1).astype(np.float32)
        else:
            self.state[-2] = _REFLECTION
            self.state[-1] = annealing.first / annealing.decay
            if start is None:
                self._estimate[: camera.pixels] = camera.adjoint(problem.y * self._trust)
                self.noisy[:] = self._estimate

    @property
    def deviation(self) -> float:
        return float(self.state[-1])

    def approach_data(self) -> None:
        """Update r and σ."""
        work = self._work
        np.subtract(self._estimate, self.noisy, out=work)
        work *= self.state[-2]
        work += self._estimate
        self._forward()
        np.subtract(self._problem.y, self.predicted, out=self._pull)
        deviation = (
            self._weigh_by_noise()
            if self._annealing is None
            else self._weigh_by_schedule(self._annealing)
        )
        self.state[-1] = max(deviation, _LEAST_DEVIATION)
        self._adjoint()
        work += self._correction
        if self._annealing is not None:
            work *= _RELAXATION
            work += (1 - _RELAXATION) * self.noisy
        self.noisy[:] = work

    def accept(self) -> None:
        """x ← `denoised`."""
        pixels, work = self._problem.camera.pixels, self._work
        work[pixels:] = 0  # the padding is known
        self._forward()
        self._estimate -= work
        self.change = math.sqrt(inner(self._estimate, self._estimate) / (inner(work, work) or 1.0))
        self._estimate[:] = work

    def _weigh_by_noise(self) -> float:
        """VAMP's linear estimator. With equal weights, k = P/M and σ² = (k − 1)s² + Δ."""
        problem, camera, trust = self._problem, self._problem.camera, self._trust
        noise = problem.noise or 0.0
        misfit = self.misfit = inner(trust * self._pull, self._pull) / float(trust.sum())
        noise_share = float(np.sum(trust / camera.weights) / trust.sum())
        noise = min(noise, misfit / noise_share)
        variance = max(misfit - noise * noise_share, 1e-3 * misfit, 1e-20)
        gains = problem.weights / (problem.weights + np.float32(noise / variance + 1e-20))
        mean_gain = float(gains.sum(dtype=np.float64)) / camera.size
        gains /= mean_gain
        gains[camera.anchors] = 1  # not a random row: k times its error would grow at each step
        self._pull *= gains
        return math.sqrt(variance * max(1 / mean_gain - 1, 0))

    def _weigh_by_schedule(self, annealing: Annealing) -> float:
        deviation = self.deviation * annealing.decay
        weights, noise = self._problem.weights, self._problem.noise
        doubt = _UNKNOWN_NOISE if noise is None else noise / max(deviation, _LEAST_DEVIATION) ** 2
        self._pull *= (1 + 1 / _REFLECTION) * weights / (weights + np.float32(doubt + 1e-20))
        return deviation

    def nudged(self) -> Array:
        """r plus a little of the probe."""
        nudged = np.multiply(self._probe, _PROBE_SIZE * self.deviation, out=self.denoised)
        nudged += self.noisy[: nudged.size]
        return nudged

    def learn_divergence(self, response: Array) -> None:
        """α = d / (1 − d) takes out of x what it kept of r's noise. `response` is to `nudged`."""
        response -= self._estimate[: response.size]
        nudge = _PROBE_SIZE * self.deviation * self._problem.camera.size
        divergence = inner(response, self._probe) / nudge
        divergence = min(max(divergence, 0.0), 0.95)
        self.state[-2] = divergence / (1 - divergence)


class DenoisingIteration(DataSide):
    def __init__(
        self, problem: Problem, denoiser: Denoiser, annealing: Annealing | None, probe_every: int,
        start: Array | None,
    ) -> None:  # fmt: skip
        super().__init__(problem, annealing, start)
        self._denoiser, self._probe_every, self._steps = denoiser, probe_every, 0
        self._probed_at = 0.0  # σ

    def step(self) -> None:
        pixels = self._problem.camera.pixels
        self.approach_data()
        self._denoiser.prepare(self._estimate[:pixels])
        self._denoise(self.noisy[:pixels], self.denoised)
        self.accept()
        drifted = abs(self.deviation - self._probed_at) > _DRIFT * self.deviation
        if self._annealing is None and (drifted or self._steps % self._probe_every == 0):
            self._probed_at, response = self.deviation, self._correction[:pixels]
            self._denoise(self.nudged(), response)
            self.learn_divergence(response)
        self._steps += 1

    def _denoise(self, noisy: Array, out: Array) -> None:
        self._denoiser.denoise(noisy, self.deviation, out)
        if self._problem.bounds:
            np.clip(out, *self._problem.bounds, out=out)

    def statistics(self) -> dict[str, float]:
        return {"denoising_deviation": self.deviation * self._problem.scale}


@dataclass(frozen=True)
class Pace:
    """How much work a denoiser gets."""

    max_iter: int
    progress: float
    probe_every: int
    refit_steps: int
    decay: float


def recipe(
    problem: Problem,
    denoiser: Callable[[Problem], Denoiser],
    pace: Pace,
    first_deviation: float,
    parameters: Parameters,
) -> Recipe:
    """`first_deviation` is where ADMM starts to anneal; VAMP measures its own."""
    passing = problem.camera.mixes_everything
    annealing = None if passing else Annealing(first_deviation, pace.decay)

    def start(fold: Problem, state: Array | None) -> DenoisingIteration:
        return DenoisingIteration(fold, denoiser(fold), annealing, pace.probe_every, state)

    parameters = {**parameters, "outer_loop": "vamp" if passing else "admm"}
    if passing:
        return Recipe(
            start, parameters, pace.max_iter, patience=2, progress=pace.progress, refit=start,
            refit_steps=pace.refit_steps,
        )  # fmt: skip
    halving = round(math.log(0.5) / math.log(pace.decay))
    # While σ is above the noise, the data step fits that noise, and the error has a hump to cross.
    halvings = math.log2(2 * first_deviation / math.sqrt(problem.noise)) if problem.noise else 0
    # No refit: the best iterate may be a passing state, so the run is replayed on all the rows.
    return Recipe(
        start, parameters, 12 * halving, _ANNEALING_PATIENCE, progress=3e-3,
        min_iter=round(halving * min(halvings, 5)),
    )  # fmt: skip
