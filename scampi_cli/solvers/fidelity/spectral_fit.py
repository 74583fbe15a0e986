"""A convolution's Gaussian prior and its Δ, from the spectrum of the readings.

    S(f) = |H|²·P(f) + N(f)        P = s·f^−α·exp(−βf)        N = N₀ + N₁·exp(−f²/w)

No real kernel is exact, and demosaicing and JPEG leave little noise at the highest frequencies. So
N has a smooth part beside the white one. Whittle's likelihood is maximised over all five terms.
Δ is then the white level whose Wiener filter errs least under that P and N: in effect, the noise at
the frequencies where the scene sinks below it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...sensing.operators.base import Array, Shape
from ..spectra import fourier_frequencies
from .fourier import smooth_solver_of
from .plane import GaussianPrior, Plane

_LARGEST_SIDE, _FREQUENCIES = 512, 2500  # of the window; and about how many are fitted
_TAPERED = 0.7  # of the window: less lets the coarse detail leak over the noise
_LOWEST = 2.2  # cycles in the window: below, its own spectrum rules
_WIDTH = 1.5  # w: the smooth part halves at a period of six pixels
# N₁ may reach the larger of these, times the picture's power and times N₀. More would be texture.
_MOST_SMOOTH, _SMOOTH_OVER_WHITE = 0.05, 10
_COLOURED = 12.0  # nats: a smaller gain from N₁ may be chance
_STEEPEST, _FASTEST = 4.0, 2.0  # α and β
# α. Only points on a dark ground have a flatter spectrum; on a lit one it would be JPEG's noise.
_FLATTEST_IF_LIT = 1.5
_NEARLY_BLACK = 1.5  # a picture's mean, in its pixels' deviations
_STEEPEST_PRIOR = 2.0  # α: edges leave more detail than a steeper law would expect
_LEAST_SHARE = 0.3  # of the picture's power, which the prior keeps even if fringes hold it all
_CAP = 4.0  # times S: a stronger frequency counts as this, so that edges and fringes sway little
_CAPPED_MEAN = 1 - math.exp(-_CAP)
_STEPS, _LONGEST_STEP, _SETTLED = 40, 3.0, 0.1  # the last in nats
_LEAST_NOISE = 1e-6  # of the readings' power: float32 would amplify rounding below it
_FILLINGS = 3  # rounds in which the linear estimate fills the gaps


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """At a sample of the frequencies. The last two are (aliases, frequencies)."""

    powers: Array
    shares: Array
    """Of all the frequencies, what each stands for."""
    gains: Array
    """|H|²"""
    frequencies: Array

    @cached_property
    def logs(self) -> Array:
        return np.log(self.frequencies)

    @cached_property
    def smooth(self) -> Array:
        return np.exp(-(self.frequencies**2) / _WIDTH)


def _taper(length: int) -> Array:
    """Tukey's."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    return np.sin(np.pi / 2 * np.minimum(2 * inward / (_TAPERED * (length + 1)), 1)) ** 2


def _spectrum_of(plane: Plane, y: Array) -> _Spectrum:
    """Of the luminance, or averaged over a mosaic's lattices, in the middle of the sensor."""
    from scipy import fft

    blur = plane.operator.form.blur
    assert blur is not None
    stride = blur.stride
    down, across = (min(side, _LARGEST_SIDE) // stride for side in blur.sensor)
    top, left = (
        (side - stride * own) // 2 for side, own in zip(blur.sensor, (down, across), strict=True)
    )
    values, weights = (
        one.reshape(-1, *blur.sensor)[:, top:, left:][:, : stride * down, : stride * across]
        .reshape(-1, down, stride, across, stride)
        .transpose(0, 2, 4, 1, 3)
        .reshape(-1, down, across)
        for one in (y, plane.weights)
    )
    if blur.mixer is not None and stride == 1:
        # The luminance has most of the scene, and all of the noise that the colours share.
        values, weights = (
            np.tensordot(blur.mixer[:, :1].T, values, 1),
            weights.min(0, keepdims=True),
        )
    counts = np.count_nonzero(weights, axis=(1, 2))
    values, weights = (one[2 * counts >= counts.max()] for one in (values, weights))
    taper = np.outer(_taper(down), _taper(across))
    means = np.einsum("kij,ij->k", values, taper) / taper.sum()
    powers = np.mean(np.abs(fft.fft2((values - means[:, None, None]) * taper)) ** 2, axis=0)
    variances = np.divide(1, weights, np.zeros(weights.shape), where=weights > 0).mean(axis=0)
    # In units in which a reading of weight 1 adds Δ.
    unit = float(np.sum(variances * taper**2)) or 1.0
    torus = stride * down, stride * across
    gains = blur.kernels.seen_powers(torus, list(map(_taper, torus))).mean(axis=0)
    gains *= np.sum(taper**2) / unit * _share_of_light(plane)
    gains, frequencies = (
        one.reshape(stride, down, stride, across).swapaxes(1, 2).reshape(stride**2, -1)
        for one in (gains, fourier_frequencies(torus, torus[0]).astype(np.float64))
    )
    lowest = frequencies.min(axis=0)[: (down // 2 + 1) * across]  # the rest mirror these
    # Fewer of the many high frequencies, which say little that the others do not.
    chances = (lowest > _LOWEST * 2 * np.pi / max(torus)) / lowest
    chances *= _FREQUENCIES / chances.sum()
    used = np.flatnonzero(np.random.RandomState(0).rand(chances.size) < chances)
    shares = 1 / np.minimum(chances[used], 1)
    return _Spectrum(
        powers.ravel()[used] / unit + 1e-20, shares / shares.sum(), gains[:, used] + 1e-20,
        frequencies[:, used],
    )  # fmt: skip


def _share_of_light(plane: Plane) -> float:
    """Of each component's white noise, the power that a plane reads, over the kernel's energy."""
    operator, blur = plane.operator, plane.operator.form.blur
    assert blur is not None
    if blur.is_compact:
        return 1.0 if blur.mixer is None or blur.stride == 1 else float(np.mean(blur.mixer**2)) * 3
    white = np.random.RandomState(0).randint(0, 2, operator.pixels, np.int8) * 2 - 1
    energy = float(np.sum(blur.kernels.values**2)) / len(blur.kernels.values)
    return float(np.mean(operator.forward(white) ** 2)) / energy


@dataclass(frozen=True, eq=False)
class _Fit:
    terms: Array
    """log s, α, β, log N₀ and log N₁."""
    signal: Array
    noise: Array
    """P and N."""
    cost: float
    """In nats."""


def _evaluated(spectrum: _Spectrum, terms: Array) -> tuple[_Fit, Array, Array]:
    """With the slopes of log S in the terms, and the score of log S."""
    f, logs = spectrum.frequencies, spectrum.logs
    signal = np.exp(terms[0] - terms[1] * logs - terms[2] * f)
    seen, white = spectrum.gains * signal, np.full(f.shape, math.exp(terms[3]))
    smooth = math.exp(terms[4]) * spectrum.smooth
    slopes = np.array([seen, -logs * seen, -f * seen, white, smooth]).mean(axis=1)
    expected = slopes[0] + slopes[3] + slopes[4]
    ratios = spectrum.powers / expected
    capped = np.minimum(ratios, _CAP)
    cost = np.sum(np.log(expected) * _CAPPED_MEAN + capped + _CAP * np.log(ratios / capped))
    return (
        _Fit(terms, signal, white + smooth, float(cost)),
        slopes / expected,
        capped - _CAPPED_MEAN,
    )


def _fitted(spectrum: _Spectrum, start: Array, low: Array, high: Array) -> _Fit:
    """Levenberg and Marquardt's steps. A term stays at a bound while the score pushes it there."""
    (fit, slopes, score), damping = _evaluated(spectrum, np.clip(start, low, high)), 1.0
    for _ in range(_STEPS):
        terms, rise = fit.terms.copy(), slopes @ score
        free = np.where(rise > 0, terms < high, terms > low)
        information = slopes[free] @ slopes[free].T + damping * np.eye(free.sum())
        change = np.linalg.solve(information, rise[free])
        terms[free] += change / max(np.abs(change).max(initial=0) / _LONGEST_STEP, 1)
        trial = _evaluated(spectrum, np.clip(terms, low, high))
        if (gain := fit.cost - trial[0].cost) > 0:
            (fit, slopes, score), damping = trial, damping / 3
        else:
            damping *= 10
        if abs(gain) < _SETTLED:
            break
    return fit


def _equivalent_level(spectrum: _Spectrum, fit: _Fit) -> float:
    seen, levels = spectrum.gains * fit.signal, np.geomspace(fit.noise.min(), fit.noise.max(), 24)
    each = levels[:, None, None]
    errors = fit.signal * (each**2 + seen * fit.noise) / (seen + each) ** 2
    return float(levels[np.argmin(errors.sum(axis=1) @ spectrum.shares)])


def _prior_of(plane: Plane, y: Array) -> GaussianPrior:
    spectrum, power = _spectrum_of(plane, y), float(np.mean(y * y * plane.weights)) + 1e-20
    gains, f = spectrum.gains.mean(axis=0), spectrum.frequencies.min(axis=0)
    strong, weak = gains >= np.quantile(gains, 0.9), gains <= np.quantile(gains, 0.1)
    level = math.log(np.mean((spectrum.powers * f * f / gains)[strong]))
    noise = math.log(np.median(spectrum.powers[weak]))
    start = np.array([level, 2, 0, noise, noise])
    low, high = np.array([-60, 0, 0, -60, -90.0]), np.array([60, _STEEPEST, _FASTEST, 60, -90])
    low[1] = _FLATTEST_IF_LIT * (plane.offset > _NEARLY_BLACK * plane.scale)
    fit = _fitted(spectrum, start, low, high)
    high[4] = max(math.log(_MOST_SMOOTH * power), noise + math.log(_SMOOTH_OVER_WHITE))
    smooth = _fitted(spectrum, np.r_[fit.terms[:4], noise + 1], low, high)
    fit = smooth if smooth.cost < fit.cost - _COLOURED else fit
    variance = _equivalent_level(spectrum, fit) if plane.noise is None else plane.noise
    variance = max(variance, _LEAST_NOISE * power)
    # The prior is a plain power law, with no less than its share of the picture's power.
    low[0] = math.log(_LEAST_SHARE * max(power - variance, 1e-6) / math.log(y.size))
    high[1:3], low[3:], high[3:] = (_STEEPEST_PRIOR, 0), fit.terms[3:], fit.terms[3:]
    law = _fitted(spectrum, start, low, high)
    seen = spectrum.gains * law.signal
    fitted = seen / (seen.sum(axis=0) + len(seen) * variance)
    return GaussianPrior(
        variance,
        math.exp(law.terms[0]),
        float(law.terms[1]),
        freedom=max(1 - float(fitted.sum(axis=0) @ spectrum.shares), 1e-6),
        error=math.sqrt((law.signal * (1 - fitted)).mean(axis=0) @ spectrum.shares) + 1e-6,
    )


def _without_lamps(plane: Plane, sensor: Shape, stride: int) -> Plane:
    """A clipped lamp and its bright rim would pass for noise over the whole picture."""
    from scipy.ndimage import maximum_filter

    is_near = np.zeros(plane.y.size, bool)
    is_near[plane.operator.form.clipped] = True
    near = maximum_filter(is_near.reshape(-1, *sensor), (1, *[2 * stride + 1] * 2)).ravel()
    is_kept = ~near if plane.weights[~near].any() else ~is_near
    return replace(plane, y=plane.y * is_kept, weights=plane.weights * is_kept)


def prior_from_spectrum(plane: Plane) -> GaussianPrior:
    """Of a normalised plane. Its Δ is kept if it has one."""
    operator, blur = plane.operator, plane.operator.form.blur
    assert blur is not None
    if operator.form.clipped.size:
        plane = _without_lamps(plane, blur.sensor, blur.stride)
    prior = _prior_of(plane, plane.y)
    has_gaps = operator.measured < operator.rows // (blur.planes if blur.stride > 1 else 1)
    for _ in range(_FILLINGS * has_gaps):
        solver = smooth_solver_of(replace(plane, prior=prior, noise=prior.noise))
        prior = _prior_of(plane, plane.y - solver.residual * (plane.weights == 0))
    return prior
