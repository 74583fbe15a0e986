"""How good is the picture, and does the set-up match the readings? Both without the truth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..problem import Plane
from ..result import Quality
from .validation import Trial, Validation

_LEAST_HELD_OUT = 60
_POOR_PREDICTION = 0.25
_UNSEEN_NOISE = (
    0.05  # of the held-out error: the estimate of Δ leans low, and is 0 when in standard_error
)

_MOST_UNCERTAINTY = 0.3  # the standard error of a predicted squared error, as a share of it

_MISMATCH = (
    "the estimate cannot predict the held-out readings: the patterns, seed or layout probably do "
    "not match them"
)


@dataclass(frozen=True)
class Assessment:
    """One plane's figures. All are deviations in the archive's units, lest they overflow."""

    held_out_error: float
    held_out_deviation: float
    error: float | None
    """Expected of a pixel."""
    uncertainty: float
    """Squared, it is the standard error of error²."""
    caveat: str | None
    """Why `error` is None."""
    mismatch: bool


def assess(validation: Validation, trial: Trial) -> Assessment:
    plane, operator = validation.lead, validation.lead.operator
    level = plane.offset / plane.scale * operator.flat_response[validation.held].astype(np.float64)
    deviation = float(np.std(validation.readings + level))  # of the readings as they were taken
    mismatch = trial.error > (1 - _POOR_PREDICTION) * deviation**2 and _looks_scrambled(plane)
    caveat, error, uncertainty = None, None, 0.0
    if not operator.is_random:
        caveat = "with ordered patterns, held-out readings say little about the unmeasured ones"
    elif operator.form.tiles > 1:
        caveat = (
            "with tiles, the error gathers in a few of them, which the held-out readings may miss"
        )
    elif trial.residual.size < _LEAST_HELD_OUT:
        caveat = "too few measurements could be held out"
    elif plane.noise is None:
        caveat = "the noise variance is unknown and could not be estimated; give --noise-variance"
    else:
        noise = plane.noise
        if not validation.noise_is_told:
            noise = max(noise, _UNSEEN_NOISE * trial.error / validation.noise_gain)
        # Held-out rows sample the error outside the measured subspace. Inside, the readings help.
        outside = max(trial.error - noise * validation.noise_gain, 1e-30)
        # The error falls about as 1/M, and the final run had the held-out rows too.
        outside *= validation.fitted_share
        noises = noise / plane.weights[plane.weights > 0].astype(np.float64)
        inside = float(np.sum(noises * outside / (noises + outside)))
        unmeasured = operator.size - operator.measured
        error = math.sqrt((unmeasured * outside + inside) / operator.pixels) * plane.scale
        standard_error = math.sqrt(2 / trial.residual.size) * trial.error
        sensitivity = unmeasured + float(np.sum(np.square(noises / (noises + outside))))
        uncertainty = math.sqrt(sensitivity * standard_error / operator.pixels) * plane.scale
    held_out_error = math.sqrt(trial.error) * plane.scale
    return Assessment(held_out_error, deviation * plane.scale, error, uncertainty, caveat, mismatch)


def pooled_quality(assessments: Sequence[Assessment | None], judges: int | None) -> Quality:
    """Of all the planes. The first `judges` of them decide whether the set-up is wrong."""
    assessed = [one for one in assessments if one]
    if not assessed:
        return Quality(reason="no measurements were held out")
    missed = math.hypot(*(one.held_out_error for one in assessed))
    deviation = math.hypot(*(one.held_out_deviation for one in assessed))
    explained = 1 - (missed / deviation) ** 2 if deviation else None
    verdicts = [one.mismatch for one in assessments[:judges] if one]
    if sum(verdicts) > len(verdicts) / 2:
        return Quality(explained, reason="the set-up seems wrong", warning=_MISMATCH)
    if reason := next((one.caveat for one in assessed if one.caveat), None):
        return Quality(explained, reason=reason)
    error = math.hypot(*(one.error or 0.0 for one in assessed))
    if math.hypot(*((one.uncertainty / (error or 1)) ** 2 for one in assessed)) > _MOST_UNCERTAINTY:
        reason = "the error is too small beside the noise for the held-out readings to measure it"
        return Quality(explained, reason=reason)
    return Quality(explained, error / math.sqrt(len(assessments)))


def _looks_scrambled(plane: Plane) -> bool:
    """Whether the back-projection is white noise, where even a fine texture would show structure.

    Textures also predict poorly, so that alone would raise false alarms.
    """
    operator = plane.operator
    # Rows that all see the mean predict any real scene well, through its brightness alone.
    mean_tells = np.mean(np.square(operator.flat_response[~operator.mean_rows])) > 0.5
    if mean_tells and operator.form.tiles > 1:
        return operator.rows >= 50
    if not operator.is_random:
        return False
    power = operator.rows / math.sqrt(operator.size)
    if power < 5 and not (mean_tells and operator.rows >= 50):
        return False
    limit = 3.0 if mean_tells else min(3.5, 0.35 * power)
    blocks = operator.adjoint(plane.y * np.minimum(plane.weights, 1)).reshape(operator.shape)
    variance = float(np.var(blocks, dtype=np.float64))
    while blocks.size >= 16:
        even = len(blocks) // 2 * 2
        if even:
            blocks = (blocks[0:even:2] + blocks[1:even:2]) / math.sqrt(2)
        blocks = blocks.T
        # Wilson and Hilferty's normal score of a chi-square. Tiles repeat one matrix's quirks.
        width = 2 / 9 / max(blocks.size / operator.form.tiles, 1)
        ratio = float(np.mean(np.square(blocks), dtype=np.float64)) / (variance + 1e-30)
        if (ratio ** (1 / 3) - 1 + width) / math.sqrt(width) > limit:
            return False
    return True
