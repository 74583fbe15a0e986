"""Estimates an unknown noise variance, and the most that it could be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.noise.model import NoiseBound
from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..methods.gaussian_prior import GaussianFit
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..problem import Plane
from ..row_variance import row_variances
from ..spectra import dct_basis
from .power_law import fit_power_law

_ROUGH_STEPS, _MOST_STEPS = 3, 12
_SETTLED = 0.8  # of the last misfit: a step that leaves more is the last
_SIDE = 8
_FLAT_SHARE, _LEAST_BLOCKS = 0.12, 8
_PATCH, _FINE = 6, 4  # a patch's side, and the u + v from which its DCT counts as fine detail
_FINEST, _WHITE, _FRINGES = 7, 1.3, 8.0  # u + v; and the power below that over the power above
_IN_DOUBT = 0.125  # of the estimate: a gain shrinks about in proportion, and a loss as its square
_VISIBLE = 1.5e-3  # of the picture's variance
_LEAST_PATCHES, _MOST_PATCHES = 60, 1 << 14
_NOISE_RATIO, _DETAIL_RATIO = 1.15, 1.7  # of the next eigenvalues to the least
_MARGIN = 1.2  # by which a figure for noise and detail together may fall short by chance
_LEAST_ROWS, _MOST_FRAMES = 40, 32
_PILOT_ROWS, _MOST_FOLDS = 12_000, 6
_LEAST_PREDICTED = 0.06  # with no noise, weak rows are predicted about as the strong ones, squared
_BEYOND_NOISE = 12.0  # times the upper quartile of the squares, which is 4 deviations
_LEAST_IN_TILE, _ALIKE = 12, 4.0  # rows; standard errors
_EMPTY_TILE = 0.015  # of the mean tile's variance: an even texture is alike everywhere too
_NOISE_IN_REST = 0.3
_STILL = 0.5  # the weak rows' change over the strong ones': a moving scene has far less
_ALL_NOISE = 0.72
_USUAL_SHARE, _SIGNIFICANT = 0.25, 3.0  # of noise in the misfit; in standard errors


@dataclass(frozen=True)
class NoiseLevel:
    """Δ in a plane's units, or None where the readings do not show it."""

    estimate: float | None
    ceiling: float = math.inf
    """Noise and the finest detail together."""
    is_doubtful: bool = False
    """Whether the estimate may well be detail, and is large enough to matter."""


def estimate_noise(plane: Plane, bound: NoiseBound | None, monitor: Monitor) -> NoiseLevel:
    """By whichever means the patterns allow, and within the bound."""
    operator, level = plane.operator, NoiseLevel(None)
    has_patches = operator.measured >= operator.pixels and min(operator.shape) >= 2 * _PATCH
    has_blocks = np.prod(np.array(operator.shape) // _SIDE) >= 2 * _LEAST_BLOCKS
    if not operator.is_orthonormal:
        level = NoiseLevel(GaussianFit(plane, monitor).noise)
    elif has_patches and (operator.is_complete or operator.form.tiles == 1):
        level = _from_flat_patches(plane)
    elif operator.mixes_everything and has_blocks:
        level = _from_message_passing(plane, monitor)
    elif operator.is_random and operator.form.tiles > 1:
        level = _from_flat_tiles(plane)
    if operator.is_ordered and np.count_nonzero(operator.testable) >= _LEAST_ROWS:
        weak = _from_unpredictable_rows(plane, monitor)
        if level.estimate is None:
            level = NoiseLevel(min(max(fit_power_law(plane, None).noise, weak.least), weak.likely))
        ceiling = min(level.ceiling, weak.most)
        level = replace(level, estimate=min(level.estimate or 0.0, ceiling), ceiling=ceiling)
    if bound is None:
        return level
    ceiling = min(bound.variance / plane.noise_unit, level.ceiling)
    if bound.is_only_noise:
        return NoiseLevel(ceiling, 0.0)
    return NoiseLevel(level.estimate and min(level.estimate, ceiling), ceiling)


def scatter_between_frames(operator: FastOperator, y: Array) -> NoiseBound | None:
    """It is only noise if ordered frames differ about as much in weak rows as in strong ones."""
    rows = np.flatnonzero(operator.testable)
    if len(y) < 2 or not operator.is_ordered or rows.size < _LEAST_ROWS:
        return None
    rows = rows[np.argsort(operator.roughness.sum(axis=0)[rows], kind="stable")]
    unit = float(np.abs(y).max()) or 1.0
    changes = np.diff(operator.form.convert(y[:_MOST_FRAMES] / unit), axis=0)
    powers = np.square(changes[:, rows]) * operator.form.precisions[rows] / 2
    _, strong, middling, weak = (
        float(np.median(part.mean(axis=1))) for part in np.array_split(powers, 4, axis=1)
    )
    # A coarse digitiser reads the weakest rows as a steady 0, so they alone would show too little.
    variance = (strong + middling + weak) / 3 * unit * unit
    return NoiseBound(variance, weak > _STILL * strong) if weak else None


def _pure_noise(plane: Plane, seed: int) -> Array:
    operator = plane.operator
    deviations = np.where(operator.weights > 0, operator.weights, np.inf) ** -0.5
    return np.random.RandomState(seed).standard_normal(operator.rows) * deviations


def _fine_spectrum(image: Array) -> tuple[float, float, float, float]:
    """Of the flattest patches' fine detail: its least eigenvalues, the next ones, and its tilt.

    Last comes the finest power of a typical patch over theirs.
    """
    windows = np.lib.stride_tricks.sliding_window_view(image, (_PATCH, _PATCH))
    stride = 1 + math.isqrt(image.size // _MOST_PATCHES)
    basis, frequency = dct_basis(_PATCH), np.add.outer(*[np.arange(_PATCH)] * 2).ravel()
    spectra = windows[::stride, ::stride].reshape(-1, _PATCH**2) @ np.kron(basis, basis).T
    activity = np.sum(spectra[:, (frequency > 0) & (frequency < _FINE)] ** 2, axis=1)
    flattest = np.argsort(activity, kind="stable")[
        : max(int(_FLAT_SHARE * len(spectra)), _LEAST_PATCHES)
    ]
    fine = spectra[flattest][:, frequency >= _FINE]
    values = np.linalg.eigvalsh(fine.T @ fine / len(fine))
    finest = np.mean(spectra[:, frequency >= _FINEST] ** 2, axis=1) + 1e-30
    tilt = np.mean(spectra[flattest][:, (frequency >= _FINE) & (frequency < _FINEST)] ** 2)
    return (
        float(values[:8].mean()),
        float(values[8:18].mean()),
        float((tilt + 1e-30) / finest[flattest].mean()),
        float(np.median(finest) / np.median(finest[flattest])),
    )


def _from_flat_patches(plane: Plane) -> NoiseLevel:
    """A complete scan. Noise fills every direction of a patch alike, and detail only some."""
    operator = plane.operator
    noises = [
        _pure_noise(plane, seed) for seed in range(1 if operator.pixels > _MOST_PATCHES else 3)
    ]
    images = [operator.adjoint(rows).reshape(operator.shape) for rows in (plane.y, *noises)]
    spectra = np.array([_fine_spectrum(image.astype(np.float64)) for image in images])
    least, following, tilt, unevenness = np.maximum(spectra[0], 0) / spectra[1:].mean(axis=0)
    evenness = (_DETAIL_RATIO - following / (least or 1.0)) / (_DETAIL_RATIO - _NOISE_RATIO)
    # Noise is white. Fringes tilt it steeply, but leave the same floor in every patch.
    is_noise = 1 / _WHITE < tilt < _WHITE or (tilt > _FRINGES and unevenness < _WHITE)
    estimate = float(least * np.clip(evenness, 0, 1)) * (1 if is_noise else _IN_DOUBT)
    return NoiseLevel(estimate, float(_MARGIN * least), not is_noise and estimate > _VISIBLE)


def _from_flat_tiles(plane: Plane) -> NoiseLevel:
    """Tiles that read far less than the rest, and alike to within chance, read only noise."""
    operator = plane.operator
    counts = operator.testable.reshape(operator.form.tiles, -1).sum(axis=1) - 1
    if counts.min() < _LEAST_IN_TILE:
        return NoiseLevel(None)
    variances = plane.tile_energies(np.sqrt(operator.weights)) / counts
    quietest = variances <= variances.min() * np.exp(_ALIKE * np.sqrt(2 / counts))
    noise = float(variances[quietest].mean())
    is_ground = quietest.sum() >= max(2, _FLAT_SHARE * quietest.size)
    return NoiseLevel(noise if is_ground and noise < _EMPTY_TILE * variances.mean() else None)


@dataclass(frozen=True)
class _Range:
    least: float
    likely: float
    most: float


def _from_unpredictable_rows(plane: Plane, monitor: Monitor) -> _Range:
    """Fine detail may have a flat spectrum too, but the other rows predict some of it."""
    operator, y = plane.operator, plane.y.astype(np.float64)
    pilot = Pilot(operator, monitor, min(math.ceil(_PILOT_ROWS / operator.rows), _MOST_FOLDS))
    powers = row_variances(operator, y, operator.testable, 1e-12)
    rows = pilot.held[operator.testable[pilot.held]]
    residual = pilot.residual(y)
    weak, *_, strong = np.array_split(
        rows[np.argsort((powers * operator.weights)[rows], kind="stable")], 3
    )

    def predictability(band: Array) -> float:
        """The squared correlation: a prediction that noise has spoilt still counts."""
        readings, predicted = (v[band] / powers[band] ** 0.5 for v in (y, y - residual))
        return float(readings @ predicted) ** 2 / float(
            (readings @ readings) * (predicted @ predicted) + 1e-30
        )

    squares = (y**2 * operator.weights)[weak]
    power = float(np.mean(np.minimum(squares, _BEYOND_NOISE * np.quantile(squares, 0.75))))
    signal_share = max(predictability(weak) - 1 / weak.size, 0) / max(
        predictability(strong) ** 2, _LEAST_PREDICTED
    )
    left = power * (1 - predictability(weak))
    # Where nearly all is predicted, the scene is simple, and much of what is left is noise.
    least = _NOISE_IN_REST * left * predictability(weak) ** 2
    return _Range(least, max(power * (1 - signal_share), least), _MARGIN * left)


def _from_message_passing(plane: Plane, monitor: Monitor) -> NoiseLevel:
    """Random patterns.

    VAMP with Δ = 0 expects noise of variance σ² in r. What more the flat blocks show at high
    frequencies is Δ, plus the picture's own grain, which no measurement can tell from noise. Grain
    rarely makes up most of the misfit, so a small excess is put down to it and a large one to Δ.
    """
    from ..methods.dct import DctDenoiser  # a solve with a known Δ need not load these
    from ..methods.vamp import Vamp

    operator = plane.operator
    noiseless = replace(plane, noise=0.0, bounds=None)
    vamp = Vamp([noiseless], [None], DctDenoiser([noiseless], _ROUGH_STEPS), probe_every=1)
    (iteration,) = vamp.planes
    vamp.approach_data()
    for step in range(_MOST_STEPS):
        before = iteration.misfit
        vamp.denoise()
        vamp.approach_data()
        monitor.count_step()
        if step >= _ROUGH_STEPS and not iteration.misfit < _SETTLED * before:
            break
    if not iteration.misfit > 0:
        return NoiseLevel(None)
    noisy = iteration.state.noisy[: operator.pixels].reshape(operator.shape)
    floor, samples = _floor_of(noisy)
    excess = (floor - iteration.state.deviation**2) / iteration.misfit
    share = min(_credible(excess, math.sqrt(2 / samples) * floor / iteration.misfit), 1.0)
    ceiling = iteration.misfit / operator.noise_gain(plane.shares)
    return NoiseLevel(share * min(share / _ALL_NOISE, 1.0) * ceiling, ceiling)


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
    index, basis = np.arange(_SIDE), dct_basis(_SIDE).astype(np.float32)
    columns = np.einsum("ui,aibj->aubj", basis, blocks)
    power = np.square(np.einsum("vj,aubj->abuv", basis, columns)).reshape(-1, _SIDE, _SIDE)
    frequency = np.add.outer(index, index)
    activity = power[:, (frequency > 0) & (frequency < _SIDE - 1)].sum(axis=1)
    flattest = np.argsort(activity, kind="stable")[
        : max(int(_FLAT_SHARE * len(power)), _LEAST_BLOCKS)
    ]
    high = power[flattest][:, frequency >= _SIDE - 1]
    return float(high.mean(dtype=np.float64)), high.size
