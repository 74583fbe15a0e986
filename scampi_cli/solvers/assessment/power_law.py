"""What ordered patterns have not measured, from how the power falls over those that they have.

    E[yᵢ²] = level · Sᵢ(α) + Δ / weightᵢ

Sᵢ(α) is row i's power on random pictures whose spectrum falls as f^−α.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..fast_operator import FastOperator
from ..problem import Plane
from ..spectra import power_law_pictures

_DRAWN_EXPONENTS = (0.0, 1.5, 3.0, 4.5)
_EXPONENTS = np.arange(0, 4.51, 0.125)
_USUAL_EXPONENT, _EXPONENT_DEVIATION = 2.6, 0.6  # of photographs
_DRAWN_PIXELS, _MOST_DRAWS = 1 << 16, 12
_BANDS, _FIRST_BAND = 9, 0.06  # of the rows: the strongest are few, and say little of the rest
_BAND_DEVIATION = 0.15  # in the log of a band's power, even with no end of rows: no law is exact
_NOISE_SHARES = np.r_[0, 0.05:1:19j]  # of the weakest band's power
_NOISE_COST = 1.0  # in nats, for taking all of that for noise: too high a Δ costs more than too low


@dataclass(frozen=True)
class PowerLaw:
    """A row's expected power, as a power of its frequency."""

    exponent: float
    unmeasured: float
    """The energy outside the span of the patterns."""
    noise: float


@functools.lru_cache(maxsize=1)
def _responses(operator: FastOperator) -> tuple[list[Array], Array, Array]:
    """Bands of rows; and for each exponent, the logs of their mean power and of what rows miss."""
    powers = np.zeros((len(_DRAWN_EXPONENTS), operator.rows))
    missed = np.zeros(len(_DRAWN_EXPONENTS))
    draws = min(max(_DRAWN_PIXELS // operator.pixels, 1), _MOST_DRAWS)
    for seed in range(draws):
        for at, picture in enumerate(power_law_pictures(operator.shape, _DRAWN_EXPONENTS, seed)):
            flat = picture.ravel()
            readings = operator.forward(flat) * (operator.weights > 0)
            powers[at] += readings**2 / draws
            missed[at] += _missed_energy(operator, flat, readings) / draws
    rows = np.flatnonzero(operator.testable)
    down, across = operator.roughness[:, rows]
    rows = rows[np.argsort((down + across) * np.sqrt(down * across), kind="stable")]
    cuts = np.unique(np.rint(rows.size * np.geomspace(_FIRST_BAND, 1, _BANDS + 1)).astype(int))
    bands = np.split(rows, cuts)[1:-1]
    logs = np.log(
        np.c_[np.array([powers[:, band].mean(axis=1) for band in bands]).T, missed] + 1e-30
    )
    curves = np.polynomial.polynomial.polyfit(_DRAWN_EXPONENTS, logs, len(_DRAWN_EXPONENTS) - 1)
    logs = np.polynomial.polynomial.polyval(_EXPONENTS, curves).T
    return bands, logs[:, :-1], logs[:, -1]


def _missed_energy(operator: FastOperator, picture: Array, readings: Array) -> float:
    """The readings fix the padding too, so a padded picture loses less than its rows suggest."""
    rest = picture - operator.adjoint(readings)
    for _ in range(0 if operator.size == operator.pixels else 3):
        rest -= operator.adjoint(operator.forward(rest) * (operator.weights > 0))
    return max(inner(rest, rest), 1e-12 * inner(picture, picture))


def fit_power_law(plane: Plane, noise: float | None) -> PowerLaw:
    """The posterior mean over a grid of α and, unless it is given, of Δ."""
    operator = plane.operator
    bands, log_powers, log_missed = _responses(operator)
    seen = np.array([np.mean(np.square(plane.y[band], dtype=np.float64)) for band in bands]) + 1e-20
    gains = np.array([np.mean(1 / operator.weights[band]) for band in bands], np.float64)
    precisions = 1 / (_BAND_DEVIATION**2 + np.array([6 / band.size for band in bands]))
    weakest = float(np.min((seen / gains)[-2:]))
    noises = weakest * _NOISE_SHARES if noise is None else np.array([noise])
    floors, shapes = noises[:, None, None] * gains, np.exp(log_powers)
    levels = np.broadcast_to(np.log(seen[0]) - log_powers[:, :1], (noises.size, _EXPONENTS.size, 1))
    for _ in range(12):  # Gauss and Newton
        signal = np.exp(levels) * shapes
        misses, slopes = np.log(seen / (signal + floors)), signal / (signal + floors)
        step = np.sum(precisions * slopes * misses, -1) / (np.sum(precisions * slopes**2, -1) + 0.1)
        levels = levels + np.clip(step, -2, 2)[..., None]
    unusual = np.log1p(((_EXPONENTS - _USUAL_EXPONENT) / _EXPONENT_DEVIATION) ** 2 / 3) * 2
    costs = np.sum(precisions * misses**2, axis=-1) / 2 + unusual
    costs += _NOISE_COST * _NOISE_SHARES[:, None] if noise is None else 0
    odds = np.exp(costs.min() - costs)
    odds /= odds.sum()
    unmeasured = float(np.exp(np.sum(odds * (levels[..., 0] + log_missed))))
    return PowerLaw(float(np.sum(odds * _EXPONENTS)), unmeasured, float(odds.sum(axis=1) @ noises))
