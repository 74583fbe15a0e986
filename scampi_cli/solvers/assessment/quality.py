"""How good is the picture, and does the set-up match the readings? Both without the truth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..fast_operator import FastOperator
from ..problem import Plane
from ..result import Quality
from ..selection.cross_validation import CrossValidation, ValidationRun
from ..selection.data_consistency import Fitted, fit_by_bands, is_blind
from ..selection.folds import SCATTERED
from .error_range import Clues, energies, features_of, logarithm
from .noise_level import NoiseLevel
from .power_law import fit_power_law

_LEAST_HELD_OUT, _ROUNDING = 40, 1e-6
_SURE, _DISPROVED = 4.0, 0.5  # in standard errors, and as a share of a known Δ
_NOISE_MATTERS = 0.6  # below this rate, most of the error lies where nothing was measured
_LEAST_SPARE = 5  # combinations of the readings that see only noise: with fewer, Δ may sink to 0
_LEAST_ACTIVITY, _ACTIVITY_POWER = 0.02, 0.7  # a tile's error grows a little slower than its signal
_HIDDEN_NOISE = 0.3  # of noise and finest detail together, where they could not be told apart
_WORSE_THAN_FLAT = 1.1  # times a flat picture's held-out error: less may be chance
_MOSTLY_NOISE = 2.0  # the held-out readings' power over a known Δ
_FRONTIER = 0.2  # of ordered rows: the finest, which are most like those that were not measured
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

_NOISE_ALONE = (
    "the held-out readings are predicted no better than by a flat picture, so its detail may be "
    "noise; scan with more light or more patterns"
)
_DETAIL_TAKEN = (
    "no part of this picture is flat enough to show its noise, so fine detail may have been taken "
    "for noise; give --noise-variance, or compare with --method direct"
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
    factors: tuple[float, float]
    """The ends of the error's range, over `error`."""
    noise_deviation: float


def assess(
    validation: CrossValidation, trial: ValidationRun, fitted: Fitted, noise: NoiseLevel
) -> Assessment:
    """The error to expect of the lead plane's picture, and any reason to doubt it."""
    plane, operator = validation.lead, validation.lead.operator
    level = plane.offset / plane.scale * operator.flat_response[validation.held].astype(np.float64)
    deviation = float(np.std(validation.readings + level))  # of the readings as they were taken
    known = (plane.noise or 0.0) * validation.noise_gain * validation.noise_is_sure
    flat_error = float(np.mean(validation.readings**2))
    is_poor = trial.error > (1 - _POOR_PREDICTION) * (
        deviation**2 if operator.is_orthonormal else flat_error
    )
    # With split noise, most of the held-out error was added by the split.
    is_lost = is_poor and not validation.splits_noise and _looks_scrambled(plane)
    mismatch = is_lost and flat_error > _MOSTLY_NOISE * known
    chance = math.exp(-_SURE * math.sqrt(2 / trial.residual.size))
    noise_too_high = (
        validation.noise_is_known
        and _least_error(validation, trial, validation.readings + level)
        < min(chance, _DISPROVED) * known
    )
    warning = _TOO_HIGH if noise_too_high else None
    caveat, is_uneven = None, np.mean(operator.weights < _DIM) > _MOST_DIM
    if not mismatch and (is_lost or trial.error > _WORSE_THAN_FLAT * flat_error):
        caveat, warning = "nothing stands out of the noise", warning or _NOISE_ALONE
    elif trial.residual.size < _LEAST_HELD_OUT / (1 + operator.is_ordered):
        caveat = "too few measurements could be held out"
    elif not _shows_noise(validation) and operator.rate > _NOISE_MATTERS:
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
    elif noise.is_doubtful:
        caveat, warning = "fine detail cannot be told from noise", _DETAIL_TAKEN
    clues, standard_error = _clues(validation, trial, fitted, noise.ceiling)
    low, energy, high = energies(clues)
    if clues.kind == "random":  # there the held-out rows measure the error itself
        energy = clues.inside + clues.outside
    elif clues.kind == "ordered" and operator.missed_share > SCATTERED:
        energy = math.sqrt(energy * high)  # no reading shows the coarse detail that they miss
    factors = (math.sqrt(end / energy) if energy else 1.0 for end in (low, high))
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
        (min(next(factors), 1.0), max(next(factors), 1.0)),
        math.sqrt((plane.noise or 0.0) * operator.typical_precision) * plane.scale,
    )


def _shows_noise(validation: CrossValidation) -> bool:
    plane = validation.lead
    if plane.prior and not validation.noise_is_sure:
        return plane.prior.freedom * plane.fitted_rows > _LEAST_SPARE
    return plane.noise is not None


def _clues(
    validation: CrossValidation, trial: ValidationRun, fitted: Fitted, ceiling: float
) -> tuple[Clues, float]:
    """And the standard error of their energy. `ceiling` bounds an estimated Δ."""
    plane, operator = validation.lead, validation.lead.operator
    image, noise, standard_error = fitted.image, plane.noise or 0.0, 0.0
    below = np.minimum(image + plane.offset / plane.scale, 0)
    features = {
        **features_of(image.reshape(operator.shape)),
        "rate": math.log(operator.rate),
        "noise": logarithm(noise + 1e-6),
        "noise_is_known": float(validation.noise_is_known or ceiling == 0),
        "bounded": float(plane.bounds is not None),
        "held_out": logarithm(trial.error / (float(np.mean(validation.readings**2)) + 1e-30)),
        "in_noise": logarithm(noise * validation.noise_gain / (trial.error + 1e-30) + 1e-3),
        "below_zero": logarithm(inner(below, below) / operator.pixels + 1e-6),
        "padded": float(operator.size > operator.pixels),
    }
    hidden = 0.0
    if math.isfinite(ceiling) and (operator.is_complete or not operator.is_random):
        hidden = max(_HIDDEN_NOISE * ceiling - noise, 0) * operator.measured
    if plane.prior:
        kind, outside = "general", plane.prior.error**2 * operator.pixels
        moved = (image - plane.prior.image).reshape(operator.shape)[operator.form.frame]
        inside = inner(moved, moved) * operator.pixels / moved.size
        features |= {
            "exponent": plane.prior.exponent,
            "freedom": plane.prior.freedom,
            "linear_error": logarithm(plane.prior.error),
            "moved": logarithm(inside / (outside + 1e-30)),
        }
    elif operator.is_random and not validation.splits_noise:
        kind, (inside, outside, standard_error) = "random", _error_of_random_rows(validation, trial)
        inside += hidden
        features |= {
            "uncertainty": min(standard_error / (inside + outside + 1e-30), 1.0),
            "tiled": float(operator.form.tiles > 1),
            "local": float(operator.form.is_local),
        }
    else:
        by_bands = fit_by_bands(validation, trial, image) if fitted.inside is None else fitted
        inside = by_bands.inside or 0.0
        removed = (plane.y - operator.forward(image)) * (operator.weights > 0)
        features |= {
            "removed": logarithm(inner(removed, removed) / (inside + 1e-30) + 1e-3),
            "hidden": logarithm(hidden / (inside + 1e-30) + 1e-2),
            "local": float(operator.form.squared is not None),
            "is_blend": float(fitted.is_blend),
            "corner": logarithm(
                float(np.var(image.reshape(operator.shape)[:2, :2])) / (inside + 1e-30) + 1e-3
            ),
        }
        if operator.rows == operator.size or operator.testable.sum() < _LEAST_HELD_OUT / 2:
            kind, outside = "complete", hidden + inner(removed, removed)
        else:
            kind, (outside, more) = "ordered", _beyond_ordered_rows(validation, trial, image)
            inside, features = inside + hidden, features | more
    return Clues(kind, inside, outside, features), standard_error


def _most_lost(operator: FastOperator) -> float:
    return float(np.mean(operator.weights.reshape(operator.form.tiles, -1) == 0, axis=1).max())


def _least_error(validation: CrossValidation, trial: ValidationRun, as_read: Array) -> float:
    """The held-out error, or the weaker half's if the rows differ: noise cannot be above it."""
    operator = validation.lead.operator
    if operator.is_random:
        return trial.error
    # A pattern that caught no photon has no noise at all.
    is_lit = np.abs(as_read) > _ROUNDING * np.abs(as_read).max()
    if np.count_nonzero(is_lit) < _LEAST_HELD_OUT:
        return math.inf
    roughness, squares = (
        operator.roughness.sum(axis=0)[validation.held][is_lit],
        trial.residual[is_lit] ** 2,
    )
    return float(min(squares.mean(), squares[roughness >= np.median(roughness)].mean()))


def _error_of_random_rows(
    validation: CrossValidation, trial: ValidationRun
) -> tuple[float, float, float]:
    """The error's energy inside the measured subspace and outside it, and their standard error.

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
    return inside, unmeasured * outside, sensitivity * chance


def _beyond_ordered_rows(
    validation: CrossValidation, trial: ValidationRun, image: Array
) -> tuple[float, dict[str, float]]:
    """The energy that the patterns did not measure, and features of how much the prior missed."""
    plane, operator = validation.lead, validation.lead.operator
    law, rows = fit_power_law(plane, plane.noise or 0.0), np.flatnonzero(operator.testable)
    unmeasured, roughness = law.unmeasured + 1e-30, operator.roughness.sum(axis=0)
    finest = rows[np.argsort(roughness[rows], kind="stable")[-math.ceil(_FRONTIER * rows.size) :]]
    squares = np.square(plane.y[finest], dtype=np.float64) + 1e-30
    is_fine = roughness[validation.held] >= np.median(roughness[validation.held])
    measured = operator.adjoint(operator.forward(image))
    grid, lacking = image.reshape(operator.shape), operator.size - operator.measured
    steps = sum(float(np.sum(np.diff(grid, axis=axis) ** 2)) for axis in (0, 1))
    # Shifted by a pixel, the picture's edges fall elsewhere on the patterns.
    shifted = np.pad(grid, ((1, 0), (1, 0)), "edge")[:-1, :-1].ravel()
    shifted = shifted - operator.adjoint(operator.forward(shifted))
    ringing = np.minimum(measured + plane.offset / plane.scale, 0)
    bends = sum(float(np.sum(np.diff(grid, 2, axis=axis) ** 2)) for axis in (0, 1))
    return unmeasured, {
        "shifted": logarithm(inner(shifted, shifted) / unmeasured + 1e-3),
        "ringing": logarithm(inner(ringing, ringing) / unmeasured + 1e-3),
        "bends": logarithm(bends / (steps + 1e-30)),
        "lacking": math.log(max(1 - operator.measured / operator.pixels, 0.01)),
        "exponent": law.exponent,
        "unmeasured": logarithm(unmeasured / operator.pixels),
        "sharpness": logarithm(steps / unmeasured),
        "unexplained": logarithm(min(validation.unexplained(trial), 1) + 3e-3),
        "filled_in": logarithm(inner(image - measured, image - measured) / unmeasured + 1e-3),
        "frontier": logarithm(float(squares.mean()) * lacking / unmeasured),
        "frontier_tails": logarithm(float(squares.mean() / np.median(squares))),
        "frontier_error": logarithm(
            float(np.mean(trial.residual[is_fine] ** 2)) * lacking / unmeasured
        ),
        "lopsided": float(np.ptp(np.log(operator.roughness[:, rows].mean(axis=1)))),
        "coarse_gaps": logarithm(operator.missed_share / (1 - operator.rate + 1e-3) + 1e-3),
        "smooth_patterns": float(operator.form.is_smooth),
    }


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
    low, high = (
        math.hypot(*(one.error * one.factors[end] for one in assessed)) / len(assessments) ** 0.5
        for end in (0, 1)
    )
    doubtful = Quality(explained, rough_error=high * math.sqrt(1 + min(uncertainty, 1e6)))
    verdicts = [one.mismatch for one in assessments[:judges] if one]
    if sum(verdicts) > len(verdicts) / 2:
        return replace(doubtful, reason="the set-up seems wrong", warning=_MISMATCH)
    if reason := next((one.caveat for one in assessed if one.caveat), None):
        warning = next((one.warning for one in assessed if one.warning), None)
        return replace(doubtful, reason=reason, warning=warning)
    if uncertainty > _MOST_UNCERTAINTY:
        return replace(doubtful, reason="the readings are too noisy for the error to be measured")
    noise = math.hypot(*(one.noise_deviation for one in assessed)) ** 2 / len(assessed)
    return Quality(explained, error, rough_error=high, error_range=(low, high), noise=noise)


def _looks_scrambled(plane: Plane) -> bool:
    """Whether the back-projection is white noise, where even a fine texture would show structure.

    Textures also predict poorly, so that alone would raise false alarms.
    """
    operator = plane.operator
    if not operator.is_orthonormal:  # such rows overlap, and predict each other on any real scene
        return operator.rows >= _LEAST_HELD_OUT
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
