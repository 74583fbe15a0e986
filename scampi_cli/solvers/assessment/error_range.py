"""The range of the squared error of a pixel, as a sum of nine parts.

    error = Σ size · exp(c₀ + Σ cⱼ · featureⱼ)

| Part        | Its size                                                                        |
| kept        | The noise that the last fit left in the readings' subspace                      |
| hidden      | The further noise that an estimate of Δ may have taken for detail               |
| sampled     | Where held-out rows are like the missing ones: their error, times how many lack |
| unsampled   | Where they are not: the fraction of the rows that lack                          |
| coarse      | There too: the square of the share of a typical picture that the rows miss      |
| unresolved  | Where rows overlap: the error that the linear estimate expects                  |
| blurred     | The same under a convolution, where that comes from the readings' spectrum      |
| scanned     | The same where whole views, or samples of every coil, are held out              |
| added       | Where a row adds several planes: the error of a held-out row                    |

Most features are logarithms, so that a coefficient is a power. `terms_of` defines them all.
`error_range.json` has each part's c for the low end, the median and the high end, and
`tests/benchmarks/fit_error_range.py` fits them by quantile regression. The fit holds the
coefficients of roughness at or above 0, so that an artefact cannot lower the predicted error.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..robust import thinned
from ..selection.cross_validation import CrossValidation, ValidationRun

COEFFICIENTS = Path(__file__).with_name("error_range.json")
_MIDDLE = 0.3, 0.6  # quantiles of the rows' power: fine enough for detail, and mostly above noise
_STRONGEST = 5  # rows: fringes have most of their energy in so few
_NEARLY_NONE = 0.1  # of the mean step, or of the picture's span
_LEAST_EXCESS = 0.3  # of its standard error: the held-out error may seem to be all noise
_TINY = 1e-5  # for pixels of variance 1: it keeps a logarithm finite


@dataclass(frozen=True)
class Terms:
    """What the model takes of one solve, in the plane's units."""

    sizes: Mapping[str, float]
    features: Mapping[str, float]


def _excess(squares: Array, noises: Array) -> tuple[float, float]:
    """The mean squared held-out residual beyond the noise, and its standard error."""
    error = float(squares.std()) / math.sqrt(squares.size)
    return max(float(np.mean(squares - noises)), 0) + _LEAST_EXCESS * error + 1e-30, error


def _mean_square(values: Array) -> float:
    return inner(values, values) / max(values.size, 1)


def terms_of(
    validation: CrossValidation, trial: ValidationRun, image: Array, kept_noise: float
) -> Terms:
    """For the lead plane's finished picture. `kept_noise` is the energy from the last fit."""
    plane, operator = validation.lead, validation.lead.operator
    noise, rows = validation.noise_within(plane, trial.error), np.flatnonzero(operator.testable)
    squares, noises = trial.residual**2, noise * validation.noise_gains
    excess, standard_error = _excess(squares, noises)
    powers = validation.row_powers - noise / np.maximum(operator.weights, 1e-30)
    is_fine = powers[validation.held] <= np.median(powers[validation.held])
    by_power = thinned(rows)[np.argsort(powers[thinned(rows)])]
    middle = by_power[int(_MIDDLE[0] * by_power.size) : int(_MIDDLE[1] * by_power.size) + 1]
    energies = np.sort(np.square(plane.y[rows], dtype=np.float64))
    hidden = max(plane.noise_ceiling - noise, 0) * float(np.sum(1 / operator.weights[rows]))
    picture = image.reshape(operator.shape).astype(np.float32)
    steps = np.zeros_like(picture)
    steps[1:] = np.diff(picture, axis=0) ** 2
    steps[:, 1:] += np.diff(picture) ** 2
    np.sqrt(steps, out=steps)
    logs = {
        "fine_error": _excess(squares[is_fine], noises[is_fine])[0],
        "unexplained": min(validation.unexplained(trial), 2) + 0.01,
        "bends": sum(_mean_square(np.diff(picture, 2, axis)) for axis in (0, 1)),
        "steps": _mean_square(steps),
        "span": float(np.ptp(picture)) ** 2,
        "plane_changes": _mean_square(np.diff(picture.reshape(operator.planes, -1), axis=0)),
        "middle_rows": _mean_square(plane.y[middle]),
        "strongest_rows": float(energies[-_STRONGEST:].sum() / (energies.sum() + 1e-30)),
        "kept_noise": kept_noise / operator.pixels,
        "hidden_noise": hidden / operator.pixels + 10 * _TINY,
        "linear_error": plane.linear_error**2,
        "noise": (plane.noise or 0.0),
        "freedom": plane.freedom,
        "missed": plane.unmeasured_share + 100 * _TINY,
        "rate": operator.measured / operator.pixels,
        "pixels": operator.pixels,
        "planes": operator.planes,
    }
    features = {name: math.log(value + _TINY) for name, value in logs.items()} | {
        "chance": min(standard_error / excess, 1),
        "lopsided": operator.lopsidedness,
        "flat_ground": float(np.mean(steps < _NEARLY_NONE * steps.mean())),
        "dark_ground": float(np.mean(picture < picture.min() + _NEARLY_NONE * np.ptp(picture))),
    }
    sizes = plane.error_parts(kept_noise, hidden, excess * validation.fitted_share)
    return Terms(sizes, features)


@functools.cache
def _coefficients() -> dict[str, dict[str, list[float]]]:
    return json.loads(COEFFICIENTS.read_text("utf-8"))


def error_range(terms: Terms) -> tuple[float, float, float]:
    """The low end, the median and the high end of a pixel's rms error."""
    features, total = {"constant": 1.0, **terms.features}, np.zeros(3)
    for part, table in _coefficients().items():
        exponents = sum(features[name] * np.array(row) for name, row in table.items())
        total += terms.sizes.get(part, 0.0) * np.exp(exponents)
    low, middle, high = np.sqrt(np.sort(total)).tolist()
    return low, middle, high
