"""Signs, at import, that the set-up was described wrongly."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .acquisition import Modulation
from .measurements import Measurements
from .noise.pairs import UNSTEADY, sums_are_steady
from .operators.base import Array
from .operators.products import interleaved

_LEAST_READINGS = 16  # from which it is no chance that none is negative
_MOST_WAVES, _BY_CHANCE, _IMAGINARY = (
    6,
    3.0,
    0.01,
)  # on a side; times chance; of the readings' energy
_BRIGHT, _BY_NOISE = 0.2, 0.05  # of the largest reading


def _forgotten_halves(readings: Array) -> Iterator[str]:
    """Readings of signed patterns scatter around 0."""
    taken = readings[~np.isnan(readings)]
    taken = taken / (np.abs(taken).max() or 1)
    is_bright = taken.min() >= -_BY_NOISE * taken.max() and np.median(taken) > _BRIGHT * taken.max()
    if is_bright and readings.shape[1] >= _LEAST_READINGS:
        pairs = taken[: min(taken.size, readings.shape[1]) // 2 * 2].reshape(-1, 2)
        is_steady = np.std(pairs.sum(axis=1)) < np.std(np.diff(pairs)[1:]) / 2
        advice = (
            "--pairs is probably missing"
            if is_steady
            else "if the patterns were 0/1, give --pairs or --binary"
        )
        yield f"no reading is negative, or hardly so; {advice}"


def padded_order(measurements: Measurements) -> str | None:
    """As many readings as pixels: a lab's Hadamard matrix of order 12, 20 or 24 gives that."""
    pixels, meta = math.prod(measurements.shape), measurements.meta
    padded = round(measurements._operator.pattern_energy)
    is_in_order = meta.get("patterns") in ("natural", "walsh", "sequency")
    if is_in_order and measurements.y.shape[-1] == pixels < padded:
        return (
            f"these are {pixels} of {padded} padded patterns, and so no complete scan; if your "
            "Hadamard matrix has an order that is no power of two, give it with --matrix"
        )
    return None


def complex_scene(measurements: Measurements) -> str | None:
    """Whether the coarsest waves fit complex readings far better with complex amplitudes."""
    operator, y = measurements._operator, np.atleast_2d(measurements.y)[0]
    side = min(math.isqrt(y.size // 8), _MOST_WAVES, *operator.shape)
    down, across = (
        np.cos(np.outer(range(side), np.arange(n) + 0.5) * np.pi / n) for n in operator.shape
    )
    if not side or not y.any():
        return None
    waves = np.array([operator.forward(np.outer(one, other)) for one in down for other in across])
    turned, y = (
        interleaved(1j * waves.view(np.complex128)),
        y / np.linalg.norm(y / np.abs(y).max()) / np.abs(y).max(),
    )
    real, both = (
        float(np.sum((y - terms @ np.linalg.lstsq(terms, y, rcond=1e-6)[0]) ** 2))
        for terms in (waves.T, np.vstack([waves, turned]).T)
    )
    if real - both > _BY_CHANCE * real * len(waves) / y.size + _IMAGINARY:
        return (
            "these readings call for a complex scene, and only a real one is recovered; if they "
            "share one phase, divide them by it"
        )
    return None


def suspicions(readings: Array, measurements: Measurements, modulation: Modulation) -> list[str]:
    found, operator, sums = list[str](), measurements._operator, measurements._steady_sums
    if modulation == Modulation() and -1 in (operator.levels() or ()):
        found += _forgotten_halves(readings)
    if sums is not None and not sums_are_steady(
        sums[0], np.atleast_2d(measurements.y)[0], measurements.noise_variance
    ):
        found.append(UNSTEADY)
    if not operator.sees_mean() and not np.isnan(readings[0, 0]):
        found.append(
            "the all-ones pattern is not among the patterns; if indices count from 1, "
            "give --one-based"
        )
    return found + list(filter(None, [padded_order(measurements)]))
