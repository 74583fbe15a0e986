"""How much readings look like those of a picture, under a given set of patterns.

Three figures, none of which needs a solve:

    T = log(TV of the inverse under random signs ÷ TV of the inverse)
    C = the nats that a reading saves if its size is told by its pattern's frequencies
    N = the inverse's energy below 0 over that above, since light is positive

Wrong patterns scatter the picture as random signs do, so they give T ≈ 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...metrics import below_and_above_zero, root_mean_square
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..robust import robust_deviation, running_median, variation
from .operator import FastOperator

_LEAST_ROWS, _MOST_ROWS = 12, 4096
_STEPS, _WINDOW = 8, 31
_MANY_ROWS, _BY_CHANCE, _NO_ORDER = 8, 1.0, 0.05  # rows that share the energy; T·√M; C
_SKEWED, _STRONG = 6.0, 6.0  # in standard errors: of a field of stars, and of a reading
_COARSE, _MOST = 0.1, 0.8  # of all the rows; and of the strong ones, that a picture has among those
_SEES_LIGHT, _TELLING_ROWS = 0.5, 40  # a row's power on a flat picture; and a count
_LEAST_POWER = 5  # random rows over the root of the pixels: fewer show nothing of any picture
_OF_COARSE = 0.2  # gives that figure the scatter of T
_WITHOUT_MEAN = 0.1  # N, where the all-ones reading is missing


@dataclass(frozen=True, eq=False)
class Plausibility:
    """How much a plain inverse looks like a picture: see the formulas above."""

    smoothness: float = 0.0
    """T"""
    order: float = 0.0
    """C"""
    darkness: float = 0.0
    """N"""
    rows: int = 0

    @property
    def score(self) -> float:
        """The evidence for a picture, for each reading."""
        return self.smoothness + self.order / 2 - self.darkness

    @property
    def significance(self) -> float:
        """How far the score stands above chance."""
        return self.smoothness * math.sqrt(self.rows)


def varying_rows(operator: FastOperator, rows: Array) -> Array:
    """Without the picture's mean; and without offset or drift, a hot pixel in any order."""
    convert, used = operator.convert, operator.testable
    rows = rows.astype(np.float64) / (np.abs(rows).max() or 1.0)
    flat, level = operator.flat_response * used, convert(np.ones(convert.adjoint(rows).size))
    if not used.any():
        return rows * used
    if inner(flat, flat) > 1e-6:
        rows = operator.centred(rows)
    if operator.form.is_local:
        return rows * used
    if convert.keeps_rows:
        in_turn = convert.adjoint(rows * used / level**2)
        return (rows - convert(running_median(in_turn, _WINDOW))) * used
    level = operator.centred(level) * used
    return (rows - level * inner(level, rows) / (inner(level, level) + 1e-30)) * used


def _coarse_power(image: Array, blocks: int) -> float:
    """Of the means of at most so many blocks."""
    while image.size > blocks:
        image = image.T if image.shape[1] > len(image) else image
        image = image[0 : len(image) - 1 : 2] + image[1::2]
    return float(np.var(image, dtype=np.float64)) + 1e-30


def _scattered(operator: FastOperator, rows: Array, seed: int) -> Array:
    """The inverse that wrong patterns of this kind would give."""
    random = np.random.RandomState(seed)
    if operator.form.is_local:  # a wrong width leaves each line as it is, and shifts the next
        lines = operator.adjoint(rows).reshape(operator.shape)
        return np.array([np.roll(line, random.randint(line.size)) for line in lines])
    if operator.form.squared is not None:
        # A wavelet of either sign marks the same edge, so those of one size change places too.
        sizes, own, rows = operator.roughness.sum(axis=0).round(9), rows, rows.copy()
        rows[np.argsort(sizes, kind="stable")] = own[np.lexsort((random.rand(rows.size), sizes))]
    signs = random.randint(0, 2, rows.size, np.int8) * 2 - 1
    return operator.adjoint(rows * signs).reshape(operator.shape)


def smoothness(operator: FastOperator, rows: Array, draws: int = 4) -> Plausibility:
    """How much smoother the plain inverse is than under random signs."""
    if (count := int(np.count_nonzero(operator.testable))) < _LEAST_ROWS or not rows.any():
        return Plausibility()
    image = operator.adjoint(rows).reshape(operator.shape)
    scattered = [_scattered(operator, rows, seed) for seed in range(draws)]
    # With padding, scattered rows put part of their energy outside the picture.
    own, *others = (variation(one) / (root_mean_square(one) + 1e-30) for one in (image, *scattered))
    figure = math.log(np.mean(others) / own)
    if (
        operator.form.is_random is not False
        and not operator.form.is_local
        and not operator.is_complete
    ):
        # Random patterns bury the picture in noise, from which only means of blocks rise.
        powers = [_coarse_power(one, count) for one in (image, *scattered)]
        figure = max(figure, _OF_COARSE * math.log(powers[0] / np.mean(powers[1:])))
    return Plausibility(figure, rows=count)


def darkness(operator: FastOperator, readings: Array, rows: Array) -> float:
    """N"""
    if not operator.sees_mean:
        return _WITHOUT_MEAN
    flat = operator.flat_response * (operator.mean_rows if operator.mean_rows.any() else 1)
    converted = operator.form.convert(readings / (np.abs(readings).max() or 1.0))
    image = operator.adjoint(rows) + inner(flat, converted) / inner(flat, flat)
    below, above = below_and_above_zero(image)
    return min(below / (above + 1e-30), 1.0) ** 2


def order_of(operator: FastOperator, rows: Array) -> float:
    """C, under a Laplace law whose log scale is linear in the logs of the frequencies."""
    form, used = operator.form, np.flatnonzero(operator.testable)
    if form.is_random is not False or form.is_local or used.size < _LEAST_ROWS:
        return 0.0
    used = used[:: 1 + used.size // _MOST_ROWS]
    sizes = np.abs(rows[used] * np.sqrt(operator.weights[used]))  # as they were read
    sizes = sizes / (sizes.mean() or 1.0) + 0.01
    down, across = operator.roughness[:, used]
    features = np.log([down, across, down + across])
    features = np.vstack([np.ones(used.size), features - features.mean(axis=1, keepdims=True)])
    solve, slopes = np.linalg.pinv(features.T, 1e-6), np.zeros(len(features))
    for _ in range(_STEPS):  # Fisher's scoring
        slopes += solve @ np.minimum(sizes * np.exp(-slopes @ features) - 1, 10)
    scales = slopes @ features
    return max(float(1 + np.log(sizes.mean()) - np.mean(scales + sizes * np.exp(-scales))), 0.0)


def plausibility(operator: FastOperator, readings: Array, draws: int) -> Plausibility:
    """Scores these readings under these patterns."""
    rows = varying_rows(operator, operator.convert(readings / (np.abs(readings).max() or 1.0)))
    smooth = smoothness(operator, rows, draws)
    return replace(
        smooth, order=order_of(operator, rows), darkness=darkness(operator, readings, rows)
    )


def _strong_rows_are_coarse(operator: FastOperator, rows: Array) -> bool:
    """In a noisy scan, only they stand out, and the noise makes any inverse rough."""
    roughness = operator.roughness.sum(axis=0)[operator.testable]
    sizes = np.abs(rows * np.sqrt(operator.weights))[operator.testable]
    is_strong = sizes > _STRONG * robust_deviation(sizes)
    is_coarse = roughness[is_strong] <= np.quantile(roughness, _COARSE)
    return bool(is_coarse.sum() > _MOST * is_coarse.size)


def could_be_a_picture(operator: FastOperator, rows: Array) -> bool:
    """Whether the plain inverse has any mark of one, or these rows could not show it.

    Wrong patterns put a scene's strong readings in the wrong places. Rows that overlap have no
    plain inverse to look at, but predict each other on any real scene.
    """
    flat = np.square(operator.flat_response[operator.testable])
    if not operator.is_orthonormal or (operator.form.tiles > 1 and np.mean(flat) > _SEES_LIGHT):
        return operator.rows < _TELLING_ROWS
    rows, draws = varying_rows(operator, rows), 2 if operator.pixels < 1 << 16 else 1
    if inner(rows, rows) ** 2 < _MANY_ROWS * inner(rows**2, rows**2) or not rows.any():
        return True
    found = smoothness(operator, rows, draws)
    if found.rows < _MANY_ROWS or found.significance > _BY_CHANCE:
        return True
    if operator.is_random and operator.rows < _LEAST_POWER * math.sqrt(operator.size):
        return True
    image = operator.adjoint(rows).astype(np.float64)
    has_points = np.mean(image**3) > _SKEWED * image.std() ** 3 * math.sqrt(6 / found.rows)
    if has_points or order_of(operator, rows) > _NO_ORDER:
        return True
    return operator.is_ordered and _strong_rows_are_coarse(operator, rows)


def local_level(operator: FastOperator, rows: Array) -> Array | float:
    """What the rows before and after say of each, with no picture: in a raster, their level."""
    if not (operator.form.is_local and operator.convert.keeps_rows):
        return 0.0
    return operator.convert(running_median(operator.convert.adjoint(rows), _WINDOW))
