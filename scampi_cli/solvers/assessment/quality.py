"""How good is the picture, and does the set-up match the readings? Both without the truth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.conjugate_gradients import inner
from ..fast_operator import FastOperator
from ..problem import Plane
from ..result import Quality
from ..selection.cross_validation import CrossValidation, ValidationRun
from ..selection.data_consistency import Fitted, fit_by_bands, is_blind
from ..selection.folds import SCATTERED
from .power_law import fit_power_law

_LEAST_HELD_OUT = 40
_SURE, _DISPROVED = 4.0, 0.5  # in standard errors, and as a share of the Δ that was told
_NOISE_MATTERS = 0.6  # below this rate, most of the error lies where nothing was measured
_LEAST_ACTIVITY, _ACTIVITY_POWER = 0.02, 0.7  # a tile's error grows a little slower than its signal
_HIDDEN_NOISE = 0.3  # of noise and finest detail together, where they could not be told apart
# Of the unmeasured energy, the share that priors miss. The powers are those of the signs in
# `_error_of_ordered_rows`, fitted to 560 random scans of training pictures and lab targets.
_MISSED, _POWERS = 0.142, (0.13, 0.61, -1.2, 0.08)
_LEAST_BUSY, _LEAST_UNEXPLAINED = 1e-4, 0.003
_MISSED_BY_BLEND = 0.85  # by the same scans: its picture is sharper, yet nearer the scene
_ALL_MISSED = 1.25  # a wrong guess adds its own energy
_FLAT_SPECTRUM = 1.2  # the exponent of a power law: photographs have 2 or more, and stars 0
_MISSED_OF_POINTS = 0.3
_LOPSIDED, _COARSE_GAPS = 0.6, 0.3  # a log of mean roughness down over across; a share of a picture
_DIM, _MOST_DIM = 0.1, 0.2  # of the usual weight, and the share of such rows
_MOST_LOST = 0.3  # of a tile's readings
_SKEWED = 5.0  # in standard errors: stars give 7 or more, and a wrong seed 1.4
_POOR_PREDICTION = 0.25
_UNSEEN_NOISE = 0.05  # of the held-out error: the estimate of Δ leans low, and is 0 when in doubt

_MOST_UNCERTAINTY = 0.3  # the standard error of a predicted squared error, as a share of it

_MISMATCH = (
    "the estimate cannot predict the held-out readings: the patterns, seed or layout probably do "
    "not match them; `scampi identify` can help"
)

_TOO_HIGH = (
    "the held-out readings are predicted far better than the given noise variance allows, so it "
    "is too high and blurs the picture; try --noise-variance auto"
)
_DETAIL_OR_NOISE = (
    "the finer readings are noise, or detail that these patterns do not resolve, so little was "
    "smoothed; give --noise-variance, or scan with more or scrambled patterns"
)


@dataclass(frozen=True)
class Assessment:
    """One plane's figures. All are deviations in the archive's units, lest they overflow."""

    held_out_error: float
    held_out_deviation: float
    error: float
    """Expected of a pixel."""
    uncertainty: float
    """Squared, it is the standard error of error²."""
    caveat: str | None
    """Why `error` cannot be promised."""
    mismatch: bool
    warning: str | None


def assess(
    validation: CrossValidation, trial: ValidationRun, fitted: Fitted, ceiling: float
) -> Assessment:
    """`ceiling` is the most that an estimated Δ could have been."""
    plane, operator = validation.lead, validation.lead.operator
    level = plane.offset / plane.scale * operator.flat_response[validation.held].astype(np.float64)
    deviation = float(np.std(validation.readings + level))  # of the readings as they were taken
    mismatch = trial.error > (1 - _POOR_PREDICTION) * deviation**2 and _looks_scrambled(plane)
    mismatch &= not validation.splits_noise  # most of that error was added by the split
    told = (plane.noise or 0.0) * validation.noise_gain * validation.noise_is_known
    chance = math.exp(-_SURE * math.sqrt(2 / trial.residual.size))
    noise_too_high = bool(told) and _least_error(validation, trial) < min(chance, _DISPROVED) * told
    warning = _TOO_HIGH if noise_too_high else None
    caveat, is_uneven = None, np.mean(operator.weights < _DIM) > _MOST_DIM
    if trial.residual.size < _LEAST_HELD_OUT:
        caveat = "too few measurements could be held out"
    elif plane.noise is None and operator.rate > _NOISE_MATTERS:
        caveat = "the noise variance is unknown and could not be estimated; give --noise-variance"
    elif operator.form.is_local and is_uneven and not validation.splits_noise:
        caveat = "some patterns are much dimmer than those held out, and see other pixels"
    elif operator.form.is_local and not (operator.is_random or operator.is_complete):
        caveat = "part of the picture was never seen"
    elif operator.form.tiles > 1 and _most_lost(operator) > _MOST_LOST:
        caveat = "some tiles have lost many of their readings"
    elif noise_too_high:
        caveat = "the given noise variance is too high"
    elif is_blind(validation, trial):
        caveat, warning = "fine detail cannot be told from noise", _DETAIL_OR_NOISE
    if validation.splits_noise:
        energy, standard_error = fitted.inside or 0.0, 0.0
    elif plane.prior:
        energy, standard_error = plane.prior.error**2 * operator.pixels, 0.0
    elif operator.is_random:
        energy, standard_error = _error_of_random_rows(validation, trial)
    else:
        energy, standard_error = _error_of_ordered_rows(validation, trial, fitted), 0.0
    if math.isfinite(ceiling) and (operator.is_complete or not operator.is_random):
        energy += max(_HIDDEN_NOISE * ceiling - (plane.noise or 0.0), 0) * operator.measured
    error, uncertainty = (
        math.sqrt(sum_ / operator.pixels) * plane.scale for sum_ in (energy, standard_error)
    )
    held_out_error = math.sqrt(trial.error) * plane.scale
    return Assessment(
        held_out_error,
        deviation * plane.scale,
        error,
        uncertainty,
        caveat,
        mismatch,
        warning,
    )


def _most_lost(operator: FastOperator) -> float:
    return float(np.mean(operator.weights.reshape(operator.form.tiles, -1) == 0, axis=1).max())


def _least_error(validation: CrossValidation, trial: ValidationRun) -> float:
    """The held-out error, or the weaker half's if the rows differ: noise cannot be above it."""
    operator = validation.lead.operator
    if operator.is_random:
        return trial.error
    roughness = operator.roughness.sum(axis=0)[validation.held]
    return min(trial.error, float(np.mean(trial.residual[roughness >= np.median(roughness)] ** 2)))


def _error_of_random_rows(validation: CrossValidation, trial: ValidationRun) -> tuple[float, float]:
    """The error's energy, and its standard error.

    Held-out rows sample the error outside the measured subspace. Inside, the readings help.
    """
    plane, operator = validation.lead, validation.lead.operator
    noise, held_out = plane.noise or 0.0, trial.error
    squares = trial.residual**2
    if (tiles := operator.form.tiles) > 1:
        # The error gathers in the busy tiles, which by chance may have more or fewer rows held out.
        activity = np.repeat(plane.tile_energies(plane.shares), operator.rows // tiles)
        activity = (activity + _LEAST_ACTIVITY * activity.mean() + 1e-30) ** _ACTIVITY_POWER
        held_out *= float(activity.mean() / activity[validation.held].mean())
    if not validation.noise_is_known:
        noise = max(noise, _UNSEEN_NOISE * held_out / validation.noise_gain)
    chance = (
        float(np.std(squares)) / math.sqrt(squares.size)
        if tiles > 1
        else math.sqrt(2 / squares.size) * held_out
    )
    # The error falls about as 1/M, and the final run had the held-out rows too.
    outside = max(held_out - noise * validation.noise_gain, 1e-30) * validation.fitted_share
    noises = noise / plane.weights[plane.weights > 0].astype(np.float64)
    inside = float(np.sum(noises * outside / (noises + outside)))
    unmeasured = operator.size - operator.measured
    sensitivity = unmeasured + float(np.sum(np.square(noises / (noises + outside))))
    return unmeasured * outside + inside, sensitivity * chance


def _error_of_ordered_rows(
    validation: CrossValidation, trial: ValidationRun, fitted: Fitted
) -> float:
    """What the last fit leaves within the span, and the share of the rest that the prior missed."""
    plane, operator, image = validation.lead, validation.lead.operator, fitted.image
    inside = fitted.inside
    if inside is None:
        inside = fit_by_bands(validation, trial, image).inside or 0.0
    if operator.rows == operator.size or np.count_nonzero(operator.testable) < _LEAST_HELD_OUT / 2:
        return inside
    law, grid = fit_power_law(plane, plane.noise or 0.0), image.reshape(operator.shape)
    # Held-out rows are like missing ones.
    if operator.missed_share > SCATTERED and law.exponent < _FLAT_SPECTRUM:
        return inside + min(_ALL_MISSED * validation.unexplained(trial), 1) * law.unmeasured
    steps = np.r_[np.diff(grid, axis=0).ravel(), np.diff(grid, axis=1).ravel()].astype(float) ** 2
    busy = np.median(steps) / (steps.mean() + 1e-30) + _LEAST_BUSY  # edges everywhere, or a few
    sharpness = steps.mean() * operator.pixels / (law.unmeasured + 1e-30)
    unexplained = min(max(validation.unexplained(trial), _LEAST_UNEXPLAINED), 1)
    missed = _MISSED * math.prod(map(pow, (busy, sharpness, operator.rate, unexplained), _POWERS))
    missed *= _MISSED_BY_BLEND if fitted.is_blend else 1
    if law.exponent < _FLAT_SPECTRUM:  # points, whose places the held-out rows do not test
        guess = image - operator.adjoint(operator.forward(image))
        missed = max(missed, 1 - inner(guess, guess) / (law.unmeasured + 1e-30), _MISSED_OF_POINTS)
    sideways = np.ptp(np.log(operator.roughness[:, operator.testable].mean(axis=1)))
    if sideways > _LOPSIDED or operator.missed_share > _COARSE_GAPS * (1 - operator.rate):
        missed = max(missed, _ALL_MISSED)  # coarse patterns are missing, which no prior can guess
    return inside + missed * law.unmeasured


def pooled_quality(assessments: Sequence[Assessment | None], judges: int | None) -> Quality:
    """Of all the planes. The first `judges` of them decide whether the set-up is wrong."""
    assessed = [one for one in assessments if one]
    if not assessed:
        return Quality(reason="no measurements were held out")
    missed = math.hypot(*(one.held_out_error for one in assessed))
    deviation = math.hypot(*(one.held_out_deviation for one in assessed))
    explained = 1 - (missed / deviation) ** 2 if deviation else None
    error = math.hypot(*(one.error for one in assessed))
    uncertainty = math.hypot(*((one.uncertainty / (error or 1)) ** 2 for one in assessed))
    error /= math.sqrt(len(assessments))
    doubtful = Quality(explained, rough_error=error * math.sqrt(1 + min(uncertainty, 1e6)))
    verdicts = [one.mismatch for one in assessments[:judges] if one]
    if sum(verdicts) > len(verdicts) / 2:
        return replace(doubtful, reason="the set-up seems wrong", warning=_MISMATCH)
    if reason := next((one.caveat for one in assessed if one.caveat), None):
        warning = next((one.warning for one in assessed if one.warning), None)
        return replace(doubtful, reason=reason, warning=warning)
    if uncertainty > _MOST_UNCERTAINTY:
        reason = "the error is too small beside the noise for the held-out readings to measure it"
        return replace(doubtful, reason=reason)
    return Quality(explained, error, rough_error=error)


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
    skew = np.mean((blocks - blocks.mean()) ** 3, dtype=np.float64) / (variance + 1e-30) ** 1.5
    if operator.form.tiles == 1 and skew > _SKEWED * math.sqrt(6 / blocks.size):
        return False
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
