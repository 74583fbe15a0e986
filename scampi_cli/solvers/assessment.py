"""How good is the picture, and does the set-up match the readings? Both without the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .problem import Problem
from .validation import Trial, Validation

_LEAST_HELD_OUT = 60
_POOR_PREDICTION = 0.25
_UNSEEN_NOISE = 0.05  # of the held-out error: the estimate of Δ leans low, and is 0 when in doubt

MISMATCH = (
    "the estimate cannot predict the held-out readings: the patterns, seed or layout probably do "
    "not match them"
)


@dataclass(frozen=True)
class Assessment:
    """One plane's figures. All are deviations in the archive's units, lest they overflow."""

    held_out_error: float
    held_out_spread: float
    error: float | None
    """Expected of a pixel."""
    uncertainty: float
    """Squared, it is the standard error of error²."""
    caveat: str | None
    """Why `error` is None."""
    mismatch: bool


def assess(validation: Validation, trial: Trial) -> Assessment:
    problem, camera = validation.problem, validation.problem.camera
    spread = validation.spread
    mismatch = trial.error > (1 - _POOR_PREDICTION) * spread**2 and _looks_scrambled(problem)
    caveat, error, uncertainty = None, None, 0.0
    if not camera.is_random:
        caveat = "with ordered patterns, held-out readings say little about the unmeasured ones"
    elif camera.form.tiles > 1:
        caveat = (
            "with tiles, the error gathers in a few of them, which the held-out readings may miss"
        )
    elif trial.residual.size < _LEAST_HELD_OUT:
        caveat = "too few measurements could be held out"
    elif problem.noise is None:
        caveat = "the noise variance is unknown and could not be estimated; give --noise-variance"
    else:
        noise = problem.noise
        if not validation.noise_is_told:
            noise = max(noise, _UNSEEN_NOISE * trial.error / validation.noise_gain)
        # Held-out rows sample the error outside the measured subspace. Inside, the readings help.
        outside = max(trial.error - noise * validation.noise_gain, 1e-30)
        # The error falls about as 1/M, and the final run had the held-out rows too.
        outside *= validation.fitted_share
        noises = noise / problem.weights.astype(np.float64)
        inside = float(np.sum(noises * outside / (noises + outside)))
        unmeasured = camera.size - camera.rows
        error = math.sqrt((unmeasured * outside + inside) / camera.pixels) * problem.scale
        doubt = math.sqrt(2 / trial.residual.size) * trial.error
        sensitivity = unmeasured + float(np.sum(np.square(noises / (noises + outside))))
        uncertainty = math.sqrt(sensitivity * doubt / camera.pixels) * problem.scale
    held_out_error = math.sqrt(trial.error) * problem.scale
    return Assessment(held_out_error, spread * problem.scale, error, uncertainty, caveat, mismatch)


def _looks_scrambled(problem: Problem) -> bool:
    """Whether the back-projection is white noise, where even a fine texture would show structure.

    Textures also predict poorly, so that alone would raise false alarms.
    """
    camera = problem.camera
    # Rows that all see the mean predict any real scene well, through its brightness alone.
    mean_tells = np.mean(np.square(camera.flat_response[~camera.anchors])) > 0.5
    if mean_tells and camera.form.tiles > 1:
        return camera.rows >= 50
    if not camera.is_random:
        return False
    power = camera.rows / math.sqrt(camera.size)
    if power < 5 and not (mean_tells and camera.rows >= 50):
        return False
    limit = 3.0 if mean_tells else min(3.5, 0.35 * power)
    blocks = camera.adjoint(problem.y * np.minimum(problem.weights, 1)).reshape(camera.shape)
    variance = float(np.var(blocks, dtype=np.float64))
    while blocks.size >= 16:
        even = len(blocks) // 2 * 2
        if even:
            blocks = (blocks[0:even:2] + blocks[1:even:2]) / math.sqrt(2)
        blocks = blocks.T
        # Wilson and Hilferty's normal score of a chi-square. Tiles repeat one matrix's quirks.
        width = 2 / 9 / max(blocks.size / camera.form.tiles, 1)
        ratio = float(np.mean(np.square(blocks), dtype=np.float64)) / (variance + 1e-30)
        if (ratio ** (1 / 3) - 1 + width) / math.sqrt(width) > limit:
            return False
    return True
