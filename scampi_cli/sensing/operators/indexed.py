"""Operators from a lab's own list: of numbers, of (u, v) places, or of shuffled pixels."""

from __future__ import annotations

import math

import numpy as np

from ... import limits
from ...errors import InputError
from . import hadamard
from .base import Array, Operator, Shape, next_power_of_two, padded_shape
from .fourier import FourierOperator
from .haar import HaarOperator
from .raster import RasterOperator

_ORDERS = {"natural": hadamard.natural, "walsh": hadamard.walsh, "sequency": hadamard.sequency}
BASES = (*_ORDERS, "fourier", "haar", "raster")


def table_shape(basis: str, shape: Shape) -> Shape:
    return shape if basis in ("fourier", "raster") else padded_shape(shape)


def _from_zero(indices: Array, size: int, one_based: bool, what: str) -> Array:
    first = int(one_based)
    if indices.min() < first or indices.max() >= size + first:
        cause = "check --shape"
        if indices.min() == 0 and one_based:
            cause = "drop --one-based"
        elif indices.max() == size and not one_based:
            cause = "if they count from 1, give --one-based"
        raise InputError(
            f"the {what} run from {indices.min()} to {indices.max()}, but for this picture "
            f"they must lie in {first}..{size - 1 + first}; {cause}"
        )
    return indices - first


def _numbered(numbers: Array, basis: str, shape: Shape) -> Operator:
    if basis in _ORDERS:
        return hadamard.unscrambled(shape, _ORDERS[basis](*padded_shape(shape))[numbers])
    return {"haar": HaarOperator, "raster": RasterOperator}[basis](shape, numbers.astype(np.int32))


def indexed(
    indices: Array, basis: str, shape: Shape, one_based: bool, by_columns: bool, steps: int | None
) -> Operator:
    """From (M,) numbers or (M, 2) places. Its rows may repeat."""
    limits.check_shape(*shape)
    height, width = table_shape(basis, shape)
    limits.check_memory(32 * height * width, "a {}x{} picture".format(*shape), "check --shape")
    if basis == "fourier":
        if indices.ndim != 2 or one_based or (np.abs(indices) >= shape).any():
            raise InputError(
                "Fourier indices are two columns of signed (u, v), from 0 and within the shape; "
                "check them, and drop any --one-based"
            )
        return FourierOperator(shape, indices, steps or 4)
    if indices.ndim == 2:
        if basis == "walsh":
            raise InputError(
                "walsh numbers its patterns along one line; for (u, v) give --basis sequency"
            )
        down, across = (
            _from_zero(part, side, one_based, f"values of {name}")
            for part, side, name in zip(indices.T, (height, width), "uv", strict=True)
        )
        return _numbered(down * width + across, basis, shape)
    numbers = _from_zero(indices, height * width, one_based, "indices")
    return (
        _numbered(numbers, basis, shape[::-1]).transposed()
        if by_columns
        else _numbered(numbers, basis, shape)
    )


def shuffled(
    numbers: Array | None,
    order: str,
    shape: Shape,
    permutation: Array,
    one_based: bool,
    by_columns: bool,
) -> Operator:
    """Rows of H on the lab's own shuffle. With no `numbers`, all of the order."""
    size, least = permutation.size, next_power_of_two(math.prod(shape))
    if permutation.ndim != 1 or size < least or size != next_power_of_two(size):
        raise InputError(
            f"the permutation has {size} entries; this picture needs one list of {least}, or of a "
            "larger power of two"
        )
    permutation = _from_zero(permutation, size, one_based, "entries of the permutation")
    if np.unique(permutation).size != size:
        raise InputError("the permutation repeats an entry; each must occur once")
    rows = _ORDERS[order](1, size)
    if numbers is not None:
        if numbers.ndim != 1:
            raise InputError("shuffled patterns have no (u, v); give one column of indices")
        rows = rows[_from_zero(numbers, size, one_based, "indices")]
    grid = shape[::-1] if by_columns else shape
    operator = hadamard.HadamardOperator(grid, rows, permutation.astype(np.int32))
    return operator.transposed() if by_columns else operator


def by_priority(table: Array, basis: str, shape: Shape) -> Array:
    """The places (u, v), from the highest entry down, and in reading order among equals."""
    if table.shape != table_shape(basis, shape) or np.isnan(table).any():
        raise _misfit(table, basis, shape)
    places = np.stack(np.divmod(np.argsort(-table.ravel(), kind="stable"), table.shape[1]), axis=1)
    if basis != "fourier":
        return places
    mirrored = np.ravel_multi_index(tuple((-places % shape).T), shape)
    ranks = np.argsort(np.ravel_multi_index(tuple(places.T), shape))
    return places[ranks[mirrored] >= np.arange(len(places))]  # the first of each conjugate pair


def check_spectrum(is_measured: Array, basis: str, shape: Shape) -> None:
    """It may stop short of the patterns that were not measured."""
    if not is_measured.any() or (np.argwhere(is_measured) >= table_shape(basis, shape)).any():
        raise _misfit(is_measured, basis, shape)


def _misfit(table: Array, basis: str, shape: Shape) -> InputError:
    return InputError(
        "the table is {}x{}, but this picture's {} patterns fill {}x{}; check --shape, and that "
        "no entry is missing".format(*table.shape, basis, *table_shape(basis, shape))
    )
