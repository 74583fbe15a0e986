"""The last step of a self-tuned solve: agree with the readings as far as their noise warrants."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import inner
from ..problem import Plane
from .validation import Trial, Validation

_MOST_STEPS, _FEW_STEPS = 300, 8
_MOST_LOOSENING = 2.0  # of a residual that is too small: beyond it, Δ is more likely wrong
_CLEARLY_PREDICTED = 0.2  # of the held-out energy
_NEARLY_COMPLETE = 0.7  # rows for each pixel, from which noiseless readings may fix the picture
_SOLVED = 1e-13  # for each row: the squared gradient that float32 leaves
_MOST_OF_GUESS = 0.9
_HALVING_MISS = 1 / 8  # patterns that miss this much of a typical picture keep half of the guess


def finish_image(validation: Validation, trial: Trial, image: Array, softening: float) -> Array:
    """The first plane's image, fitted to its readings."""
    plane, error = validation.lead, trial.error / validation.noise_gain
    unexplained = trial.error / (float(np.mean(validation.readings**2)) or 1.0)
    if validation.noise_is_told or (plane.noise is not None and plane.operator.is_random):
        image = fit_readings(plane, image, plane.noise or 0.0, error)
    elif not plane.operator.is_random:
        # Fine texture looks like noise, so a solve that predicts little is not trusted to denoise.
        belief = min(max((1 - unexplained) / _CLEARLY_PREDICTED, 0), 1)
        image = fit_readings(plane, image, belief * (plane.noise or 0.0), error, loosening=1)
    if plane.operator.is_random:
        return image
    return _shrink_guess(plane, image, softening, unexplained)


def _shrink_guess(plane: Plane, image: Array, softening: float, unexplained: float) -> Array:
    """Soften and shrink what the prior guessed outside the span of ordered patterns.

    No held-out row resembles the missing ones, so nothing has tested that guess. Priors overdo its
    edges, and the more of a typical picture the patterns miss, the more arbitrary it is.
    """
    operator = plane.operator
    missed = max(1 - float(operator.smooth_power[~operator.mean_rows].sum()) / operator.size, 0.0)
    kept = _MOST_OF_GUESS / (1 + (missed / _HALVING_MISS * min(2 - 2 * operator.rate, 1)) ** 2)
    kept /= max(unexplained, 1) ** 2  # it predicted the held-out rows worse than zeros would
    soft = image.reshape(operator.shape)
    for _ in range(2):
        edged = np.pad(soft, ((1, 1), (0, 0)), mode="edge")
        soft = (soft + softening * (edged[:-2] + edged[2:] - 2 * soft)).T
    unmeasured = replace(plane, y=np.zeros_like(plane.y))
    return image + fit_readings(unmeasured, kept * soft.ravel() - image, 0.0, 1.0)


def fit_readings(
    plane: Plane,
    image: Array,
    noise: float,
    held_out_error: float,
    loosening: float = _MOST_LOOSENING,
) -> Array:
    """Scale the residual to the size that the best estimator would leave.

    If a row left out is missed by variance h, then fitting it optimally leaves Δ²/h. With no noise
    this is the projection onto Fx = y, which can only bring a picture nearer to the truth.
    """
    operator, shares = plane.operator, plane.shares
    residual = plane.y - operator.forward(image)
    misfit = inner(shares * residual, residual) / operator.measured
    if misfit == 0:
        return image
    share_left = math.sqrt(noise * min(noise / max(held_out_error, 1e-30), 1.0) / misfit)
    if share_left >= 1:
        return image - (min(share_left, loosening) - 1) * operator.adjoint(shares * residual)
    residual *= plane.weights / (plane.weights + np.float32(share_left / (1 - share_left) + 1e-30))
    if operator.size == operator.pixels:
        return image + operator.adjoint(residual)
    # Over the real pixels alone the rows are not orthonormal, so this takes conjugate gradients.
    # Few steps regularise: only noiseless readings that fix the picture are fitted to the end.
    steps = _FEW_STEPS if noise == 0 else 1
    if noise == 0 and (
        operator.rows > _NEARLY_COMPLETE * operator.pixels or not operator.is_random
    ):
        steps = _MOST_STEPS
    image, direction, used = image.copy(), operator.adjoint(residual), plane.weights > 0
    slope = inner(direction, direction)
    for _ in range(steps):
        if slope <= _SOLVED * operator.rows:
            break
        response = operator.forward(direction) * used
        step = slope / inner(response, response)
        image += step * direction
        residual -= step * response
        gradient = operator.adjoint(residual)
        slope, last_slope = inner(gradient, gradient), slope
        direction = gradient + slope / last_slope * direction
    return image
