"""The tables of the kinds of operator and of the named families of patterns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ... import limits
from ...errors import InputError
from . import (
    bayer,
    convolution,
    fourier,
    haar,
    hadamard,
    kspace,
    matrix,
    projection,
    raster,
    snapshot,
    sparse,
)
from .base import Array, Operator, Shape, next_power_of_two, padded_shape

OPERATORS: tuple[type[Operator], ...] = (
    hadamard.HadamardOperator,
    matrix.MatrixOperator,
    fourier.FourierOperator,
    haar.HaarOperator,
    raster.RasterOperator,
    sparse.SparseOperator,
    convolution.ConvolutionOperator,
    bayer.BayerOperator,
    snapshot.SnapshotOperator,
    kspace.KspaceOperator,
    projection.ProjectionOperator,
)


@dataclass(frozen=True)
class Family:
    available: Callable[[Shape], int]
    """How many patterns a picture of this shape has."""
    first: Callable[[Shape, int, int], Operator]
    """Takes the shape, the count and the seed."""
    is_endless: bool = False
    """Whether more than `available` can be drawn."""
    in_steps: Callable[[Shape, int, int, int], Operator] | None = None
    """As `first`, for a given number of steps of phase."""


def _ordered(order: Callable[[int, int], Array]) -> Family:
    def first(shape: Shape, count: int, seed: int) -> Operator:
        return hadamard.unscrambled(shape, order(*padded_shape(shape))[:count].copy())

    return Family(lambda shape: math.prod(padded_shape(shape)), first)


FAMILIES = {
    "scrambled": Family(lambda shape: next_power_of_two(math.prod(shape)), hadamard.scrambled),
    "natural": _ordered(hadamard.natural),
    "walsh": _ordered(hadamard.walsh),
    "sequency": _ordered(hadamard.sequency),
    "zigzag": _ordered(hadamard.zigzag),
    "cake-cutting": _ordered(hadamard.cake_cutting),
    "gaussian": Family(math.prod, matrix.gaussian, is_endless=True),
    "jpeg-zigzag": _ordered(hadamard.jpeg_zigzag),
    "fourier": Family(math.prod, fourier.first, in_steps=fourier.first),
    "haar": Family(lambda shape: math.prod(padded_shape(shape)), haar.first),
    "raster": Family(math.prod, raster.first),
}
NAMES = tuple(FAMILIES)


def available(name: str, shape: Shape) -> int:
    if name not in FAMILIES:
        raise InputError(f"there are no patterns named {name!r}; choose from {', '.join(NAMES)}")
    return FAMILIES[name].available(shape)


def first_patterns(
    name: str, shape: Shape, count: int, seed: int, steps: int | None = None
) -> Operator:
    size, sides = available(name, shape), "{}x{}".format(*shape)
    if count > size and not FAMILIES[name].is_endless:
        raise InputError(
            f"{count} measurements are more than the {size} {name} patterns of a {sides} "
            "picture; ask for fewer, or for all"
        )
    limits.check_memory(32 * size, f"a {sides} picture", "make it smaller")
    in_steps = FAMILIES[name].in_steps
    if steps is None:
        return FAMILIES[name].first(shape, count, seed)
    if in_steps is None or steps not in fourier.STEPS:
        raise InputError("--steps is 3 or 4, and goes with Fourier patterns")
    return in_steps(shape, count, seed, steps)
