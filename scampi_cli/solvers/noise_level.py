"""The one estimate of an unknown noise variance Δ, which all the planes then share.

Noise is what no picture explains, so the estimate includes any error of the camera's model. The
sums of pairs measure it. Without them, it is read where the scene is weakest:

- Rows that overlap have combinations that see no picture (`fidelity/gaussian_prior.py`).
- Otherwise the readings give a picture plus noise. The fine detail of its patches is that noise and
  the scene's own grain. Noise is alike in every direction and in every patch, and grain is not. So
  the weakest power counts as noise only as far as the next ones do not rise above it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from ..sensing.scan import Scan
from .fidelity.gaussian_prior import with_gaussian_prior
from .fidelity.linear import plain_inverse
from .fidelity.operator import Operators
from .fidelity.plane import Plane
from .monitor import Monitor
from .spectra import dct_basis

_SAMPLED_EXPOSURES = 3
_ROUGH_STEPS, _MOST_STEPS = 3, 12  # of VAMP
_SETTLED = 0.8  # of the last misfit: a step that leaves more is the last
_SIDE, _LARGEST_SIDE, _LEAST_SIDE = 6, 16, 3  # of a patch; the first is for a complete scan
_MOST_PATCHES, _PROBED_PIXELS, _MOST_PROBES = 1 << 14, 1 << 14, 6
_MEASURED = 0.3  # of the most: a frequency or a patch that gets less noise was hardly measured
_FLAT, _QUIET = 0.2, 0.5  # quantiles of the patches' activity
_MARGIN = 1.2  # by which noise and grain together may fall short by chance
_LEAST_FREQUENCIES, _LEAST_PATCHES = 4, 16
_BY_CHANCE = 0.13  # in the log of a ratio of two powers in the flat patches
_FEW_READINGS = 1100  # so few patches hardly show a direction, so uneven patches count too
_STILL = 4.0  # the power of a change between frames, over that of its finest detail
_DISTRUST = 15  # an estimate that is too high costs far more than one that is too low


def estimate_noise(
    scan: Scan, y: Array, noise: Noise, operators: Operators, monitor: Monitor
) -> Noise:
    """With Δ filled in, unless it was given or these readings cannot show it."""
    if noise.variance is not None:
        return noise
    if noise.bound and noise.bound.is_only_noise:
        return replace(noise, variance=noise.bound.variance, source="measured")
    levels, stills, own = [], 0, noise
    if sample := scan.sample(y, noise):
        scan, own = sample
        y, operators = scan.y, Operators(scan, monitor)
    with monitor.stage("noise level", 0.15, 6):
        for at, readings, is_change in _quiet_readings(scan, y, own):
            operator = operators(at, own.weights_of(at))
            plane = Plane.normalised(operator, operator.convert(readings))
            if plane.scale and (level := level_of(plane, monitor)):
                power = float(np.mean(plane.weights * plane.y**2))
                if is_change and power < _STILL * level[1]:  # so little moved that it has no grain
                    level, stills = (level[1] / _MARGIN, level[1]), stills + 1
                levels.append(np.multiply(level, plane.noise_unit))
    if not levels or not np.isfinite(levels).all():
        return replace(noise, source="estimated")
    most = noise.bound.variance if noise.bound else math.inf
    usual = np.median(levels, axis=0)
    variance, ceiling = np.minimum(usual + scan.unseen_error(y, usual[0]), most).tolist()
    noise = replace(noise, variance=variance, ceiling=ceiling)
    return replace(noise, source="measured" if 2 * stills > len(levels) else "estimated")


def _quiet_readings(scan: Scan, y: Array, noise: Noise) -> Iterator[tuple[int, Array, bool]]:
    """Of a few exposures. The change between two frames has their noise, and less of the scene."""
    is_stream = scan.repeats_patterns and scan.exposures_are != "colours" and noise.weights is None
    for at in np.unique(np.linspace(0, len(y) - 1, _SAMPLED_EXPOSURES).astype(int)).tolist():
        change = (y[at] - y[at - 1 if at else min(1, len(y) - 1)]) / math.sqrt(2)
        yield (at, change, True) if is_stream and change.any() else (at, y[at], False)


def level_of(plane: Plane, monitor: Monitor) -> tuple[float, float] | None:
    """Δ in the plane's units, and the most that it could be."""
    if fitted := (gaussian := with_gaussian_prior(plane, monitor)).noise:
        if gaussian.strength_is_known:
            from .model_error import with_model_error

            fitted = with_model_error(gaussian, monitor)
        return fitted, fitted
    if plane.operator.adds_planes:  # what one plane leaves in another would pass for noise
        return None
    image, probes, aliasing, misfit = _picture_with_noise(plane, monitor)
    side = min(_SIDE / math.sqrt(1 if aliasing else plane.operator.rate), _LARGEST_SIDE)
    if (side := min(round(side), min(plane.operator.plane_shape) // 2)) < _LEAST_SIDE:
        return None
    coefficients, *of_noise = (_patch_dct(one, side) for one in (image, *probes))
    powers = np.mean(np.square(of_noise), axis=0)
    local = powers.sum(axis=1)
    patches = local > _MEASURED * np.quantile(local, 0.9)
    gains = powers[patches].mean(axis=0)
    # From coarse to fine, and without the patch's mean.
    order = np.argsort(np.add.outer(range(side), range(side)), axis=None, kind="stable")[1:]
    kept = order[gains[order] > _MEASURED * gains[order[:side]].max()]
    if kept.size < _LEAST_FREQUENCIES or patches.sum() < _LEAST_PATCHES:
        return None
    own, *others = (
        _powers(one[patches][:, kept] / gains[kept] ** 0.5) for one in (coefficients, *of_noise)
    )
    # Pure noise goes through the same choices, which would otherwise bias these figures.
    powers = np.maximum(np.nan_to_num(own / np.mean(others, axis=0)) - aliasing, 1e-30)
    flat, quiet, flat_least, flat_most, least, middling = powers.tolist()
    rise = min(
        max(math.log(middling / least) - _BY_CHANCE * math.sqrt(_FLAT), 0),
        max(abs(math.log(flat_most / flat_least)) - _BY_CHANCE, 0),
    )
    if plane.operator.measured < _FEW_READINGS:
        rise += max(math.log(quiet / flat) - _BY_CHANCE, 0) / 2
    # The aliasing may be far larger than the noise, so the difference has its standard error.
    error = (flat + aliasing) * math.sqrt(6 / _FLAT / image.size) if aliasing else 0.0
    estimate = min(max(min(flat, least) - error, 0), misfit) * math.exp(-_DISTRUST * rise)
    return estimate, min(_MARGIN * (flat + error), misfit)


def _patch_dct(image: Array, side: int) -> Array:
    """(patches, side²)"""
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    stride = max(1 + math.isqrt(image.size * side * side // _SIDE**2 // _MOST_PATCHES), side // 4)
    basis = dct_basis(side).astype(np.float32)
    return windows[::stride, ::stride].reshape(-1, side * side) @ np.kron(basis, basis).T


def _powers(coefficients: Array) -> Array:
    """Six powers of the patches' detail, which are equal if it is all noise.

    They are of the finest third in the flat patches and in the quiet ones; of the weakest and the
    strongest principal directions in the flat patches; and of the weakest and the middling ones in
    all. The coarsest third ranks the patches, so that the rest's noise has no say in that.
    """
    coarse, _, fine = (one.mean(axis=1) for one in np.array_split(coefficients**2, 3, axis=1))
    ranked, detail = (
        np.argsort(coarse, kind="stable"),
        coefficients[:, coefficients.shape[1] // 3 :],
    )
    flat, quiet, _ = np.split(ranked, [math.ceil(share * ranked.size) for share in (_FLAT, _QUIET)])
    in_flat, in_all = (
        [third.mean() for third in np.array_split(np.linalg.eigvalsh(one.T @ one / len(one)), 3)]
        for one in (detail[flat].astype(np.float64), detail.astype(np.float64))
    )
    return np.array([fine[flat].mean(), fine[quiet].mean(), *in_flat[::2], *in_all[:2]])


def _picture_with_noise(plane: Plane, monitor: Monitor) -> tuple[Array, list[Array], float, float]:
    """A picture that has the readings' noise, and pictures of noise alone for Δ = 1.

    Then come the variance that the missing rows add to it, and a bound on Δ. Random rows spread
    what they miss over the whole plain inverse, so VAMP first takes most of that away.
    """
    operator, random = plane.operator, np.random.RandomState(0)
    count = min(math.ceil(_PROBED_PIXELS / operator.pixels), _MOST_PROBES)
    if operator.offers_vamp and operator.measured < operator.size:
        image, aliasing, misfit = _after_vamp(plane, monitor)
        probes = [random.standard_normal(operator.pixels).astype(np.float32) for _ in range(count)]
    else:
        deviations = np.where(operator.weights > 0, operator.weights, np.inf) ** -0.5
        draws = (random.standard_normal(operator.rows) * deviations for _ in range(count))
        image, *probes = (plain_inverse(plane, rows) for rows in (plane.as_read, *draws))
        aliasing, misfit = 0.0, math.inf
    image, *probes = (one.reshape(operator.shape) for one in (image, *probes))
    return image, probes, aliasing, misfit


def _after_vamp(plane: Plane, monitor: Monitor) -> tuple[Array, float, float]:
    """Its r when run with Δ = 0, the variance that it expects there, and its last misfit."""
    from .methods.dct import DctDenoiser, QuickDenoiser  # a known Δ need not load these
    from .methods.vamp import Vamp

    noiseless = replace(plane, noise=0.0, noise_source="estimated")
    kind = QuickDenoiser if noiseless.may_hurry else DctDenoiser
    vamp = Vamp([noiseless], [None], kind([noiseless], _ROUGH_STEPS), probe_every=1)
    (iterate,) = vamp.planes
    vamp.approach_data()
    for step in range(_MOST_STEPS):
        before = iterate.misfit
        vamp.denoise()
        vamp.approach_data()
        monitor.count_step()
        if step >= _ROUGH_STEPS and not iterate.misfit < _SETTLED * before:
            break
    bound = iterate.misfit / plane.operator.noise_gain(plane.shares)
    return iterate.noisy, iterate.state.deviation**2, bound
