"""Turns a detector's readings into `y`, given which patterns were shown and how."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import limits
from ..errors import InputError
from .operators import families, hadamard
from .operators.base import Array, Operator, Shape, padded_shape
from .operators.hadamard import unscrambled
from .operators.matrix import MatrixOperator

BASES = {"natural": hadamard.natural, "walsh": hadamard.walsh, "sequency": hadamard.sequency}


@dataclass(frozen=True)
class Modulation:
    """How ±1 patterns were put on mirrors that are only on or off."""

    pairs: bool = False
    binary: bool = False

    @property
    def noise_gain(self) -> float:
        return 2.0 if self.pairs else 4.0 if self.binary else 1.0

    def patterns_in(self, readings: int) -> int:
        if self.pairs and readings % 2:
            raise InputError(
                f"it has {readings} readings, but --pairs needs an even number, "
                f"such as {readings + 1}; "
                "one is probably lost, or a header was read as one"
            )
        return readings // 2 if self.pairs else readings

    def check_count(self, readings: int, patterns: int, what: str, at_most: bool = False) -> None:
        needed = patterns * (2 if self.pairs else 1)
        if readings == needed or (at_most and readings < needed):
            return
        if readings == 2 * needed and not self.pairs:
            cause = "if positive and negative halves alternate, give --pairs"
        elif readings == patterns:
            cause = "the halves seem subtracted already, so drop --pairs"
        elif readings % needed == 0:
            cause = f"for {readings // needed} frames, put each in a row, with --frames rows"
        elif abs(readings - needed) <= 3:
            cause = (
                "a reading is probably lost, or a dark reading or a numeric header is among them"
            )
        elif at_most and not self.pairs and readings < 2 * needed:
            cause = "check --shape, and whether --pairs is missing"
        else:
            cause = "check --shape and the patterns, and that the scan ran to its end"
        raise InputError(f"it has {readings} readings, but {what} {needed}; {cause}")


def named(
    name: str, shape: Shape, seed: int, readings: int, modulation: Modulation, by_columns: bool
) -> Operator:
    """M readings belong to the first M patterns."""
    limits.check_shape(*shape)
    what = f"all the {name} patterns at {shape[0]}x{shape[1]} give"
    modulation.check_count(readings, families.available(name, shape), what, at_most=True)
    operator = families.first_patterns(
        name, shape[::-1] if by_columns else shape, modulation.patterns_in(readings), seed
    )
    return operator.transposed() if by_columns else operator


def indexed(
    indices: Array, basis: str, shape: Shape, one_based: bool, by_columns: bool
) -> Operator:
    """Its rows may repeat; `convert` averages those."""
    limits.check_shape(*shape)
    size, first = families.available(basis, shape), int(one_based)
    if indices.min() < first or indices.max() >= size + first:
        cause = "check --shape"
        if indices.min() == 0 and one_based:
            cause = "drop --one-based"
        elif indices.max() == size and not one_based:
            cause = "if they count from 1, give --one-based"
        raise InputError(
            f"the indices run from {indices.min()} to {indices.max()}, "
            f"but at {shape[0]}x{shape[1]} "
            f"they must lie in {first}..{size - 1 + first}; {cause}"
        )
    limits.check_memory(32 * size, f"a {shape[0]}x{shape[1]} picture", "check --shape")
    grid = shape[::-1] if by_columns else shape
    operator = unscrambled(grid, BASES[basis](*padded_shape(grid))[indices - first])
    return operator.transposed() if by_columns else operator


def from_matrix(matrix: Array, shape: Shape, block: int | None, by_columns: bool) -> Operator:
    limits.check_shape(*shape)
    operator = MatrixOperator.checked(shape, matrix, block)
    return replace(operator, shape=shape[::-1]).transposed() if by_columns else operator


def convert(
    readings: Array, operator: Operator, modulation: Modulation, noise_variance: float | None
) -> tuple[Array, Operator, float | None, Array | None]:
    """From (frames, readings): the archive's y, operator, Δ and sums of pairs."""
    limits.check_planes(len(readings))
    modulation.check_count(readings.shape[1], operator.count, "the patterns give")
    noise_gain = modulation.noise_gain
    with np.errstate(over="ignore", invalid="ignore"):
        y = readings[:, 0::2] - readings[:, 1::2] if modulation.pairs else readings
        if modulation.binary and operator.is_nonnegative:
            noise_gain = 1.0  # the matrix describes the 0/1 patterns already
        elif modulation.binary:
            y = _signed(y, operator)
        y, operator, repeats_gain = _averaged(y, operator)
        sums = None
        is_witness = operator.levels() == frozenset((-1, 1)) and operator.tiles == 1
        if modulation.pairs and is_witness and repeats_gain == 1:
            sums = (readings[:, 0::2] + readings[:, 1::2]) / math.sqrt(operator.pattern_energy)
        y = y / math.sqrt(operator.pattern_energy)
        noise_gain *= repeats_gain / operator.pattern_energy
    if not np.isfinite(y).all():
        raise InputError("the readings are so large that they overflow; rescale them")
    return y, operator, None if noise_variance is None else noise_variance * noise_gain, sums


def _signed(readings: Array, operator: Operator) -> Array:
    """A 0/1 pattern is (pattern + ones) / 2."""
    tiles, levels = operator.tiles, operator.levels()
    if levels is None or 0 in levels:
        raise InputError("--binary needs a matrix of ±1 or of 0 and 1; drop it for other patterns")
    all_ones = ~operator.informative()[: operator.count // tiles]
    if not all_ones.any():
        raise InputError(
            "--binary needs the reading of the all-ones pattern, which is not among these; "
            "measure it too"
        )
    by_tile = readings.reshape(len(readings), tiles, -1)
    return (2 * by_tile - by_tile[..., all_ones].mean(axis=-1, keepdims=True)).reshape(
        readings.shape
    )


def _averaged(y: Array, operator: Operator) -> tuple[Array, Operator, float]:
    operator, rows = operator.without_repeats()
    if rows is None:
        return y, operator, 1.0
    counts = np.bincount(rows)
    means = np.array([np.bincount(rows, frame) for frame in y]) / counts
    return means, operator, float(np.mean(1 / counts))


def suspicions(readings: Array, operator: Operator, modulation: Modulation) -> list[str]:
    """Signs of a forgotten option. Readings of ±1 patterns scatter around 0."""
    found = []
    signed = operator.levels() == frozenset((-1, 1)) and modulation == Modulation()
    all_bright = readings.min() >= 0 and np.median(readings) > 0.2 * readings.max()
    if signed and all_bright and readings.shape[1] >= 16:
        found.append("no reading is negative; if the patterns were 0/1, give --pairs or --binary")
    if not operator.sees_mean():
        found.append(
            "the all-ones pattern is not among the patterns; if indices count from 1, "
            "give --one-based"
        )
    return found
