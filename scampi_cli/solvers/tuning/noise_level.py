"""Estimates an unknown noise variance from the flat parts of the picture."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ..driver import advance
from ..methods.dct import DctDenoiser
from ..methods.denoisers import EachPlane
from ..methods.vamp import Vamp
from ..monitor import Monitor
from ..problem import Plane

_STEPS = 6
_SIDE = 8
_FLAT_SHARE, _LEAST_BLOCKS = 0.12, 8
_SAMPLES_IN_BLOCK = 16
_NOISE_IN_GRAIN = 0.55  # fine detail is part of it, and too high a guess costs more than too low
_ALL_NOISE = 0.72
_USUAL_SHARE, _SIGNIFICANT = 0.25, 3.0  # of noise in the misfit; in standard errors


def estimate_noise(plane: Plane, monitor: Monitor) -> float | None:
    """Δ, roughly; None where the patterns or the size allow no estimate."""
    operator = plane.operator
    if not operator.is_random:
        return _from_back_projection(plane)
    blocks = np.prod(np.array(operator.shape) // _SIDE)
    if operator.mixes_everything and blocks >= 2 * _LEAST_BLOCKS:
        return _from_message_passing(plane, monitor)
    return None


def _from_back_projection(plane: Plane) -> float | None:
    """Ordered patterns: the plain inverse's grain, against that of pure noise treated alike."""
    operator = plane.operator
    side = math.ceil(math.sqrt(_SAMPLES_IN_BLOCK * operator.size / operator.rows))
    down, across = ((length - 2) // side for length in operator.shape)
    if min(down, across) < 1 or down * across < 4:
        return None

    def grain(readings: Array) -> float:
        image = operator.adjoint(readings).reshape(operator.shape)
        detail = np.diff(np.diff(image, 2, axis=0), 2, axis=1)[: down * side, : across * side]
        energies = np.square(detail).reshape(down, side, across, side).mean(axis=(1, 3))
        return float(np.quantile(energies, 2 * _FLAT_SHARE))

    deviations = np.where(operator.weights > 0, operator.weights, np.inf) ** -0.5
    draws = (np.random.RandomState(seed).standard_normal(operator.rows) for seed in range(4))
    unit = float(np.mean([grain(draw * deviations) for draw in draws]))
    return _NOISE_IN_GRAIN * grain(plane.y) / unit if unit > 1e-6 else None


def _from_message_passing(plane: Plane, monitor: Monitor) -> float | None:
    """Random patterns.

    VAMP told that Δ = 0 expects noise of variance σ² in r. What more the flat blocks show at high
    frequencies is Δ, plus the picture's own grain, which no measurement can tell from noise. Grain
    rarely makes up most of the misfit, so a small excess is put down to it and a large one to Δ.
    """
    operator = plane.operator
    noiseless = replace(plane, noise=0.0, bounds=None)
    vamp = Vamp([noiseless], [None], EachPlane([noiseless], DctDenoiser), probe_every=1)
    advance(vamp, monitor, _STEPS)
    (iteration,) = vamp.planes
    if not iteration.misfit > 0:
        return None
    noisy = iteration.state.noisy[: operator.pixels].reshape(operator.shape)
    floor, samples = _floor_of(noisy)
    excess = (floor - iteration.state.deviation**2) / iteration.misfit
    share = min(_credible(excess, math.sqrt(2 / samples) * floor / iteration.misfit), 1.0)
    noise_gain = operator.noise_gain(plane.shares)
    return share * min(share / _ALL_NOISE, 1.0) * iteration.misfit / noise_gain


def _credible(excess: float, standard_error: float) -> float:
    """At a low rate the excess is a small difference of large figures, and mostly chance."""
    if excess <= 0:
        return 0.0
    by_prior = 1 / (1 + (standard_error / _USUAL_SHARE) ** 2)
    return excess * max(by_prior, 1 - (_SIGNIFICANT * standard_error / excess) ** 2)


def _floor_of(image: Array) -> tuple[float, int]:
    """The mean and count of the high frequencies' powers, where the low ones are weakest."""
    down, across = (side // _SIDE for side in image.shape)
    blocks = image[: down * _SIDE, : across * _SIDE].reshape(down, _SIDE, across, _SIDE)
    index = np.arange(_SIDE)
    basis = (np.cos(np.pi * np.outer(index, index + 0.5) / _SIDE) / 2).astype(np.float32)
    basis[0] /= np.sqrt(2)
    columns = np.einsum("ui,aibj->aubj", basis, blocks)
    power = np.square(np.einsum("vj,aubj->abuv", basis, columns)).reshape(-1, _SIDE, _SIDE)
    frequency = np.add.outer(index, index)
    activity = power[:, (frequency > 0) & (frequency < _SIDE - 1)].sum(axis=1)
    flattest = np.argsort(activity, kind="stable")[
        : max(int(_FLAT_SHARE * len(power)), _LEAST_BLOCKS)
    ]
    high = power[flattest][:, frequency >= _SIDE - 1]
    return float(high.mean(dtype=np.float64)), high.size
