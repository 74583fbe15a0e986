"""The last step of a self-tuned solve: agree with the readings as closely as their noise warrants."""

from __future__ import annotations

import math

import numpy as np

from ..sensing.operator import Array
from .problem import Problem, inner
from .validation import Trial, Validation

_MOST_STEPS, _FEW_STEPS = 300, 8
_MOST_RELEASE = 2.0


def guard_against_direct(validation: Validation, trial: Trial, image: Array) -> Array:
    problem = validation.problem
    if problem.noise is None:
        return image
    return fit_readings(problem, image, problem.noise, trial.error / validation.noise_gain)


def fit_readings(problem: Problem, image: Array, noise: float, held_out_error: float) -> Array:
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
        return image - (min(share_left, _MOST_RELEASE) - 1) * camera.adjoint(trust * residual)
    residual *= problem.weights / (problem.weights + np.float32(share_left / (1 - share_left)))
    if camera.size == camera.pixels:
        return image + camera.adjoint(residual)
    # Over the real pixels alone the rows are not orthonormal, and the step takes conjugate gradients.
    # Their number regularises it: only noiseless readings that fix the picture are fitted to the end.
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
