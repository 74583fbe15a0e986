"""Whether readings that were taken for pairs behave as pairs."""

from __future__ import annotations

import numpy as np

from ..operators.base import Array

UNSTEADY = (
    "these pairs have no steady sum, as the two halves of a pattern must; check --pairs or "
    "--steps, and that no reading is lost; `scampi identify` can help"
)
_LEAST_PAIRS = 24
_TRIMMED = 0.96  # the quantile at which steps are capped, so that spikes decide nothing
_ALL_NOISE = 2.5  # times the variance of a sum: a step has twice that
_BY_CHANCE = 4.0  # in standard errors
_AS_LARGE = 0.7  # the sums' power over the differences': wrong pairs give 1, as does pure noise


def sums_are_steady(sums: Array, differences: Array, noise: float | None = None) -> bool:
    """From one pair to the next, which a slow drift does not affect."""
    if sums.size < _LEAST_PAIRS:
        return True
    unit = float(np.abs(differences).max()) or 1.0
    steps = [np.abs(np.diff(values[1:] / unit)) for values in (sums, differences)]
    cap = np.quantile(steps[1], _TRIMMED)
    of_sums, of_differences = (float(np.mean(np.minimum(step, cap) ** 2)) for step in steps)
    if of_sums <= _AS_LARGE * of_differences or of_sums < _ALL_NOISE * (noise or 0) / unit**2:
        return True
    return _is_white_noise(sums / unit)


def _is_white_noise(sums: Array) -> bool:
    """Wrong pairs take in the scene: its strong readings stand out, or neighbours share a part."""
    rest = sums - sums.mean()
    rest /= rest.std() or 1.0
    neighbours = float(np.mean(rest[1:] * rest[:-1])) * rest.size**0.5
    largest = float(np.abs(rest).max()) ** 2 - 2 * np.log(rest.size)
    return bool(neighbours > -_BY_CHANCE and largest < _BY_CHANCE**2 / 2)
