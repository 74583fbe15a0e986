"""Estimates an unknown noise variance from the flat parts of the picture."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..sensing.operator import Array
from .dct import DctDenoiser
from .denoising import DenoisingIteration
from .driver import Monitor
from .problem import Problem

_STEPS = 6
_SIDE = 8
_FLAT_SHARE, _LEAST_BLOCKS = 0.12, 8
_ALL_NOISE = 0.72


def estimate_noise(problem: Problem, monitor: Monitor) -> float | None:
    """Δ, roughly; None where the patterns or the size allow no estimate.

    VAMP told that Δ = 0 expects noise of variance σ² in r. What more the flat blocks show at high
    frequencies is Δ, plus the picture's own grain, which no measurement can tell from noise. Grain
    rarely makes up most of the misfit, so a small excess is put down to it and a large one to Δ.
    """
    camera = problem.camera
    if not camera.mixes_everything or np.prod(np.array(camera.shape) // _SIDE) < 2 * _LEAST_BLOCKS:
        return None
    noiseless = replace(problem, noise=0.0, bounds=None)
    iteration = DenoisingIteration(noiseless, DctDenoiser(noiseless), None, 1, None)
    for _ in range(_STEPS):
        monitor.step(iteration)
    if not iteration.misfit > 0:
        return None
    noisy = iteration.noisy[: camera.pixels].reshape(camera.shape)
    excess = (_floor_of(noisy) - iteration.deviation**2) / iteration.misfit
    share = min(max(excess, 0.0), 1.0)
    trust = np.minimum(camera.weights, 1)
    noise_gain = float(np.sum(trust / camera.weights) / trust.sum())
    return share * min(share / _ALL_NOISE, 1.0) * iteration.misfit / noise_gain


def _floor_of(image: Array) -> float:
    """The power of the high frequencies, in the blocks whose low frequencies are weakest."""
    down, across = (side // _SIDE for side in image.shape)
    blocks = image[: down * _SIDE, : across * _SIDE].reshape(down, _SIDE, across, _SIDE)
    index = np.arange(_SIDE)
    basis = (np.cos(np.pi * np.outer(index, index + 0.5) / _SIDE) / 2).astype(np.float32)
    basis[0] /= np.sqrt(2)
    columns = np.einsum("ui,aibj->aubj", basis, blocks)
    power = np.square(np.einsum("vj,aubj->abuv", basis, columns)).reshape(-1, _SIDE, _SIDE)
    frequency = np.add.outer(index, index)
    activity = power[:, (frequency > 0) & (frequency < _SIDE - 1)].sum(axis=1)
    flattest = np.argsort(activity, kind="stable")[: max(int(_FLAT_SHARE * len(power)), _LEAST_BLOCKS)]
    return float(power[flattest][:, frequency >= _SIDE - 1].mean(dtype=np.float64))
