"""The last step of a self-tuned solve: agree with the readings as far as their noise warrants."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..sensing.operator import Array
from .options import METHODS
from .problem import Problem, inner
from .validation import Trial, Validation

_MOST_STEPS, _FEW_STEPS = 300, 8
_MOST_RELEASE = 2.0
_CLEARLY_PREDICTED = 0.2


def finish_image(validation: Validation, trial: Trial, image: Array) -> Array:
    problem, error = validation.problem, trial.error / validation.noise_gain
    unexplained = trial.error / (float(np.mean(validation.readings**2)) or 1.0)
    if validation.noise_is_told or (problem.noise is not None and problem.camera.is_random):
        image = fit_readings(problem, image, problem.noise or 0.0, error)
    elif not problem.camera.is_random:
        # Fine texture looks like noise, so a solve that predicts little is not trusted to denoise.
        trust = min(max((1 - unexplained) / _CLEARLY_PREDICTED, 0), 1)
        noise = trust * (problem.noise or 0.0)
        image = fit_readings(problem, image, noise, error, release=1)
    if problem.camera.is_random:
        return image
    return _temper(problem, image, METHODS[validation.options.method].softening, unexplained)


def _temper(problem: Problem, image: Array, softening: float, unexplained: float) -> Array:
    """Soften and shrink what the prior guessed outside the span of ordered patterns.

    No held-out row resembles the missing ones, so nothing has tested that guess. Priors overdo its
    edges, and the more of a typical picture the patterns miss, the more arbitrary it is.
    """
    camera = problem.camera
    missed = max(1 - float(camera.smooth_power[~camera.anchors].sum()) / camera.size, 0.0)
    trust = 0.9 / (1 + (8 * missed * min(2 - 2 * camera.rows / camera.size, 1)) ** 2)
    trust /= max(unexplained, 1) ** 2  # it predicted the held-out rows worse than zeros would
    soft = image.reshape(camera.shape)
    for _ in range(2):
        edged = np.pad(soft, ((1, 1), (0, 0)), mode="edge")
        soft = (soft + softening * (edged[:-2] + edged[2:] - 2 * soft)).T
    unmeasured = replace(problem, y=np.zeros_like(problem.y))
    return image + fit_readings(unmeasured, trust * soft.ravel() - image, 0.0, 1.0)


def fit_readings(
    problem: Problem,
    image: Array,
    noise: float,
    held_out_error: float,
    release: float = _MOST_RELEASE,
) -> Array:
    """Scale the residual to the size that the best estimator would leave.

    If a row left out is missed by variance h, then fitting it optimally leaves Δ²/h. With no noise
    this is the projection onto Fx = y, which can only bring a picture nearer to the truth.
    """
    camera = problem.camera
    residual = problem.y - camera.forward(image)
    trust = np.minimum(problem.weights, 1)
    misfit = inner(trust * residual, residual) / camera.rows
    if misfit == 0:
        return image
    share_left = math.sqrt(noise * min(noise / max(held_out_error, 1e-30), 1.0) / misfit)
    if share_left >= 1:
        return image - (min(share_left, release) - 1) * camera.adjoint(trust * residual)
    residual *= problem.weights / (problem.weights + np.float32(share_left / (1 - share_left)))
    if camera.size == camera.pixels:
        return image + camera.adjoint(residual)
    # Over the real pixels alone the rows are not orthonormal, so this takes conjugate gradients.
    # Few steps regularise: only noiseless readings that fix the picture are fitted to the end.
    steps = _FEW_STEPS if noise == 0 else 1
    if noise == 0 and (camera.rows > 0.7 * camera.pixels or not camera.is_random):
        steps = _MOST_STEPS
    image, direction = image.copy(), camera.adjoint(residual)
    slope = inner(direction, direction)
    for _ in range(steps):
        if slope <= 1e-13 * camera.rows:
            break
        response = camera.forward(direction)
        step = slope / inner(response, response)
        image += step * direction
        residual -= step * response
        gradient = camera.adjoint(residual)
        slope, last_slope = inner(gradient, gradient), slope
        direction = gradient + slope / last_slope * direction
    return image
