"""The last step of a self-tuned solve: agree with the readings as far as their noise warrants.

If a row that is left out is missed by the variance h, the best estimator leaves a residual of
variance Δ²/h when it is fitted. So the picture's residual is scaled to that. With no noise this is
the projection onto Fx = y, which can only bring a picture nearer to the truth.

Rows of very different strength have different h, so they are taken in bands of like power.
"""

from __future__ import annotations

import math

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.steps import change_toward
from .cross_validation import SPLIT, CrossValidation, ValidationRun

_ROWS_IN_BAND, _MOST_BANDS = 50, 6  # held out
_NOISE_BAND = 4.0  # the ratio of variances that a band spans
_LARGEST_NOISE = 3.0  # in standard deviations: a larger residual is the method's bias
_HEAVY_TAIL = 20  # times the median square: a few strong rows must not set a band's h
_MOST_LOOSENING = 2.0  # of a residual that is too small: beyond it, Δ is more likely wrong
_PROVEN = 0.08  # of the held-out signal: a prior that misses less is softened less
_FADED = 0.3  # of the detail that no reading supports
_LEAST_INSIDE = 0.05  # of Δ: held-out rows cannot show a smaller error


def last_fit(
    validation: CrossValidation, trial: ValidationRun, image: Array, softening: float = 0.0
) -> tuple[Array, float]:
    """The lead plane's fitted picture, and the energy of the noise that its readings then keep."""
    plane, operator = validation.lead, validation.lead.operator
    residual = (plane.y - operator.forward(image)).astype(np.float64)
    left, kept_noise = np.zeros(operator.rows), 0.0
    if noise := validation.noise_within(plane, trial.error):
        noises = noise / np.maximum(operator.weights.astype(np.float64), 1e-30)
        if validation.splits_noise:
            band_of = np.floor(np.log(noises / noises.min()) / math.log(_NOISE_BAND)).astype(int)
        else:
            powers = validation.row_powers / noises
            bands = max(min(validation.held.size // _ROWS_IN_BAND, _MOST_BANDS), 1)
            edges = np.quantile(powers[validation.held], np.arange(1, bands) / bands)
            band_of = np.searchsorted(edges, powers)
        missed = trial.residual / np.sqrt(noises[validation.held])
        for band in np.unique(band_of[operator.weights > 0]):
            rows = np.flatnonzero((band_of == band) & (operator.weights > 0))
            is_own = band_of[validation.held] == band
            held = is_own if is_own.any() else ~is_own
            if validation.splits_noise:
                apart = (plane.y[validation.held] - validation.readings)[held]
                apart /= np.sqrt(noises[validation.held][held])
                left[rows], kept = _fraction_by_split(missed[held], (1 + SPLIT**2) * apart)
            else:
                squares = residual[rows] ** 2 / noises[rows]
                left[rows], kept = _fractions_left(squares, missed[held] ** 2)
            kept_noise += kept * float(noises[rows].sum())
    image = image + change_toward(plane, residual, left)
    if softening and plane.unmeasured_share:
        # Where ordered patterns saw nothing, a gradient prior makes edges sharper than a
        # photograph's. No held-out row is fine enough to show that, so they are softened there
        # unless the prior predicts nearly all.
        unproven = min(validation.unexplained(trial) / _PROVEN, 1) ** 2
        change = unproven * (softening * _laplacian(image.reshape(operator.shape)) - _FADED * image)
        image = image + change - change_toward(plane, operator.forward(change), 0.0)
    return image, kept_noise


def _laplacian(image: Array) -> Array:
    edged = np.pad(image, 1, "edge")
    around = edged[:-2, 1:-1] + edged[2:, 1:-1] + edged[1:-1, :-2] + edged[1:-1, 2:]
    return (around - 4 * image).ravel()


def _fractions_left(squares: Array, missed: Array) -> tuple[Array, float]:
    """Of each residual in a band; and the error that then remains in a row, over Δ.

    `squares` are the band's squared residuals and `missed` its held-out ones, both over Δ.
    """
    plausible = np.minimum(_LARGEST_NOISE**2 / np.maximum(squares, 1e-30), 1)
    misfit = float(np.mean(squares * plausible**2)) + 1e-30
    typical = np.minimum(missed, _HEAVY_TAIL * np.median(missed) + _LARGEST_NOISE**2).mean()
    error = max(float(typical), 1.0, misfit)
    # Less one standard error: a reading is restored only as far as the evidence is clear.
    least = max(error / (1 + math.sqrt(2 / missed.size)), 1.0, misfit)
    share = min(1 / math.sqrt(misfit * least), _MOST_LOOSENING)
    remaining = 1 - (2 * share * math.sqrt(misfit / error) - share**2 * misfit)
    return share * plausible, max(remaining, _LEAST_INSIDE)


def _fraction_by_split(missed: Array, apart: Array) -> tuple[float, float]:
    """As `_fractions_left`, where the noise was split, so that the testing copy can choose it.

    `missed` is that copy's residual, and `apart` is the fitted copy less it, both over √Δ.
    """
    fitted = missed + apart
    products = missed * fitted
    # Plus one standard error: in doubt, the reading is the safer.
    shared = float(products.mean() + products.std() / math.sqrt(products.size))
    restored = min(max(shared / (float(np.mean(fitted**2)) + 1e-30), 0), 1)
    remaining = float(np.mean((missed - restored * fitted) ** 2)) - (1 + SPLIT**-2)
    return 1 - restored, min(max(remaining, _LEAST_INSIDE), 1)
