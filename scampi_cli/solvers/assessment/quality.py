"""How good is a plane's picture, and is there a reason to doubt that figure? Without the truth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.suspicions import Doubt
from ..result import Quality
from ..selection.cross_validation import CrossValidation, ValidationRun
from .error_range import error_range, terms_of
from .set_up import MISMATCH, check_set_up

_LEAST_HELD_OUT, _ROUNDING = 24, 1e-6
_SURE, _DISPROVED = 4.0, 0.5  # in standard errors, and as a fraction of a given Δ
_NOISE_MATTERS = 0.6  # rows for each pixel: with fewer, most error lies where nothing was measured
_NEARLY_ALL, _HARDLY = 0.97, 0.1  # rows for each pixel; and Δ over the most that it could be
_UNPREDICTED = 0.75  # of the held-out signal: one photograph in twenty is predicted so badly

_TOO_HIGH = Doubt(
    "the given noise variance is too high",
    "the held-out readings are predicted far better than the given noise variance allows, so it "
    "is too high and blurs the picture; try --noise-variance auto",
)
_DETAIL_OR_NOISE = Doubt(
    "fine detail cannot be told from noise",
    "the finer readings cannot be predicted, so detail may have been taken for noise, or noise "
    "for detail; give --noise-variance, or scan with more or scrambled patterns",
)


@dataclass(frozen=True)
class Assessment:
    """One plane's figures, in the archive's units. All are rms values: squares could overflow."""

    held_out_error: float
    held_out_deviation: float
    low: float
    error: float
    """Expected of a pixel, between `low` and `high`."""
    high: float
    doubt: Doubt | None
    """Why it cannot be promised."""

    def times(self, factor: float) -> Assessment:
        """For a picture whose error is so many times this one's."""
        return replace(
            self, low=factor * self.low, error=factor * self.error, high=factor * self.high
        )


def assess(
    validation: CrossValidation, trial: ValidationRun, image: Array, kept_noise: float
) -> Assessment:
    """The error to expect of the lead plane's picture. `kept_noise` is from the last fit."""
    plane, operator = validation.lead, validation.lead.operator
    level = plane.offset / plane.scale * operator.flat_response[validation.held].astype(np.float64)
    as_read = validation.readings + level
    deviations = math.sqrt(trial.error), float(np.std(as_read))
    low, error, high = error_range(terms_of(validation, trial, image, kept_noise))
    missed, deviation, low, error, high = (
        plane.scale * one for one in (*deviations, low, error, high)
    )
    return Assessment(missed, deviation, low, error, high, _doubt(validation, trial, as_read))


def _doubt(validation: CrossValidation, trial: ValidationRun, as_read: Array) -> Doubt | None:
    plane, operator = validation.lead, validation.lead.operator
    is_too_high = plane.noise_source == "given" and _refutes_noise(validation, trial, as_read)
    if (doubt := check_set_up(validation, trial)) is MISMATCH:
        return doubt
    if trial.residual.size < _LEAST_HELD_OUT:
        doubt = doubt or Doubt("too few measurements could be held out")
    elif not plane.shows_noise and operator.rate > _NOISE_MATTERS:
        reason = "the noise variance is unknown and could not be estimated; give --noise-variance"
        doubt = doubt or Doubt(reason)
    elif operator.has_unsampled_region:
        doubt = doubt or Doubt("part of the picture was never seen")
    if is_too_high:
        return replace(_TOO_HIGH, reason=(doubt or _TOO_HIGH).reason)
    # A complete scan that was hardly smoothed has lost nothing, and the range allows for its noise.
    is_untouched = (
        operator.rate > _NEARLY_ALL and (plane.noise or 0) < _HARDLY * plane.noise_ceiling
    )
    is_a_guess = plane.noise_source == "estimated" and not is_untouched
    if is_a_guess and validation.unexplained(trial) > _UNPREDICTED:
        return doubt if doubt and not doubt.warning else _DETAIL_OR_NOISE
    return doubt


def _refutes_noise(validation: CrossValidation, trial: ValidationRun, as_read: Array) -> bool:
    """Noise cannot exceed the held-out error, of all the rows or of the weaker half."""
    # A pattern that caught no photon has no noise at all.
    is_lit = np.abs(as_read) > _ROUNDING * np.abs(as_read).max()
    if not is_lit.any():
        return False
    powers = validation.row_powers[validation.held][is_lit]
    squares = (trial.residual**2 / validation.noise_gains)[is_lit]
    weaker = squares[powers <= np.median(powers)]
    chance = math.exp(-_SURE * math.sqrt(2 / weaker.size))
    least = min(squares.mean(), weaker.mean())
    return bool(least < min(chance, _DISPROVED) * (validation.lead.noise or 0.0))


def pooled_quality(assessments: Sequence[Assessment | None], judges: int | None) -> Quality:
    """Of all the planes. Most of the first `judges` must doubt the set-up, for it to be wrong."""
    if not (assessed := [one for one in assessments if one]):
        return Quality(doubt=Doubt("no measurements were held out"))
    missed, deviation, low, error, high = (
        math.hypot(*(getattr(one, name) for one in assessed)) / math.sqrt(len(assessments))
        for name in ("held_out_error", "held_out_deviation", "low", "error", "high")
    )
    explained = 1 - (missed / deviation) ** 2 if deviation else None
    doubts = [one.doubt for one in assessments[:judges] if one]
    if doubts.count(MISMATCH) <= len(doubts) / 2:
        doubts = [doubt for doubt in doubts if doubt and doubt is not MISMATCH]
        doubts.sort(key=lambda doubt: not (doubt and doubt.warning))
    else:
        doubts = [MISMATCH]
    if doubts:
        return Quality(explained, doubt=doubts[0], rough_error=high)
    return Quality(explained, error, rough_error=high, error_range=(low, high))
