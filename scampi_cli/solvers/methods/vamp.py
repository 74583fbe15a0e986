"""Denoising VAMP: the outer loop for patterns that mix everything.

With k = P/M and s² the mean squared residual, r = x̃ + k·Fᵀ(y − F x̃) is the picture plus white
noise of variance σ² = (k − 1)s² + Δ. With d the denoiser's divergence, α = d / (1 − d) takes out of
x what it kept of that noise. Schniter, Rangan and Fletcher, "Denoising based vector approximate
message passing", arXiv:1611.01376.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..driver import Starts
from ..fidelity.plane import Plane, Stack
from .denoising import Denoiser
from .splitting import SplitPlane, SplitState, apply_denoiser, denoise

_PROBE_SIZE = 0.1  # of σ
_STALE_PROBE = 0.03  # of σ: until it moves this much, the last probe of the divergence still holds
_GOLDEN = 0.618034  # of the picture: shifts by its multiples keep far from each other
_LEAST_ERROR = 1e-3  # of the misfit, where Δ seems to be all of it
_MOST_DIVERGENCE = 0.95  # α is infinite at 1


@functools.lru_cache(maxsize=32)
def _signs(seed: int, count: int) -> Array:
    return 2 * np.random.RandomState(seed).randint(0, 2, count, np.int8) - 1


class VampPlane(SplitPlane):
    """One plane's linear step, and its Onsager coefficient α."""

    def __init__(self, plane: Plane, start: SplitState | None, seed: int) -> None:
        super().__init__(plane, start)
        operator = plane.operator
        self.misfit = 0.0
        """s²"""
        self._residual = buffer(operator.rows)
        self._adjoint = operator.transform.plan_adjoint(self._residual, self._correction)
        self._shares = plane.shares * ~operator.mean_rows
        self._noise_gain = operator.noise_gain(self._shares)
        self._mean_rows = np.flatnonzero(operator.mean_rows & (plane.weights > 0))
        self._signs = np.tile(_signs(seed, operator.pixels), 2).astype(np.float32)
        """Twice over, so that a rotation of them is a slice."""
        self._probe = self._signs[: operator.pixels]
        self._probed_at = 0.0
        self.response = self._correction[: operator.pixels]
        """Where the denoiser answers the probe."""

    def approach_data(self) -> None:
        """The linear estimator, which gives a noisier row a smaller gain."""
        self._reflect()
        self._forward()
        plane, residual = self.plane, np.subtract(self.plane.y, self.predicted, out=self._residual)
        misfit = self.misfit = inner(self._shares * residual, residual) / float(self._shares.sum())
        noise = min(plane.noise or 0.0, misfit / self._noise_gain)
        variance = max(misfit - noise * self._noise_gain, _LEAST_ERROR * misfit, 1e-20)
        gains = plane.weights / (plane.weights + np.float32(noise / variance + 1e-20))
        mean_gain = float(gains.sum(dtype=np.float64)) / plane.operator.size
        gains /= mean_gain
        gains[self._mean_rows] = 1  # not random rows: k times their error would grow at each step
        residual *= gains
        self._adjoint()
        self.state.noisy[:] = self._corrected(math.sqrt(variance * max(1 / mean_gain - 1, 0)))

    @property
    def probe_is_stale(self) -> bool:
        """Whether the denoiser's divergence must be measured again."""
        return abs(self.state.deviation - self._probed_at) > _STALE_PROBE * self.state.deviation

    def nudged(self) -> Array:
        """r plus a little of the probe."""
        nudged = np.multiply(self._probe, _PROBE_SIZE * self.state.deviation, out=self.denoised)
        nudged += self.noisy
        return nudged

    def add_probe(self) -> None:
        """Nudge r itself with a probe that the last x has never seen, and keep that x."""
        state, pixels = self.state, self._probe.size
        state.probes += 1
        self._probe = self._signs[pixels - int(state.probes * _GOLDEN % 1 * pixels) :][:pixels]
        self.noisy[:] = self.nudged()
        self.response[:] = self.estimate

    def learn_divergence(self, is_riding: bool = False) -> None:
        """Set α from the denoiser's response to a probe."""
        self.response -= self.estimate
        self._probed_at = self.state.deviation
        nudge = _PROBE_SIZE * self.state.deviation * self.plane.operator.size
        nudge *= -1 if is_riding else 1  # it is then `estimate` that has the probe
        divergence = min(max(inner(self.response, self._probe) / nudge, 0.0), _MOST_DIVERGENCE)
        self.state.onsager = divergence / (1 - divergence)


class Vamp:
    """The `Iteration`: a linear step on each plane, and one denoiser for all."""

    def __init__(self, stack: Stack, starts: Starts, denoiser: Denoiser, probe_every: int) -> None:
        self.planes = list(map(VampPlane, stack, starts, range(1, len(stack) + 1)))
        self._denoiser, self._probe_every, self._steps = denoiser, probe_every, 0
        # A probe that rides on a step's own r spares a call of the denoiser. The step's change then
        # adds about 3/√pixels of noise to the divergence.
        self._probe_rides = stack[0].may_hurry

    def approach_data(self) -> None:
        """The linear step of every plane."""
        # Only now, since a run's last step needs no divergence.
        if self._steps and not self._probe_rides and self._needs_probe(self._steps - 1):
            self._probe_apart()
        for plane in self.planes:
            plane.approach_data()

    def denoise(self) -> None:
        """x = denoise(r, σ), with a probe where one is due."""
        probed = self.planes if self._probe_rides and self._needs_probe(self._steps) else []
        for plane in probed:
            plane.add_probe()
        denoise(self.planes, self._denoiser)
        for plane in probed:
            plane.learn_divergence(is_riding=True)
        self._steps += 1

    def step(self) -> None:
        """The linear step, and then the denoiser."""
        self.approach_data()
        self.denoise()

    def _needs_probe(self, step: int) -> bool:
        return step % self._probe_every == 0 or any(plane.probe_is_stale for plane in self.planes)

    def _probe_apart(self) -> None:
        planes = self.planes
        nudged = [plane.nudged() for plane in planes]
        apply_denoiser(planes, self._denoiser, nudged, [plane.response for plane in planes])
        for plane in planes:
            plane.learn_divergence()
