"""The named families of patterns, and what a seed draws.

Stored baselines depend on these draws, so they are frozen: each uses its own `RandomState`, whose
streams NumPy promises to keep, and a longer draw starts with the shorter one.
"""

from __future__ import annotations

import numpy as np

from .. import limits
from ..errors import InputError
from .hadamard import HadamardOperator, next_power_of_two
from .matrix import MatrixOperator, padded_places
from .operator import Array, Shape

ORDERED = ("natural", "walsh", "sequency", "zigzag", "cake-cutting")
NAMES = ("scrambled", *ORDERED, "gaussian")
LARGEST_SEED = 2**32 - 1

_PIXELS, _ROWS, _MATRIX, _NOISE = range(4)


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"the seed is {seed}; it must be a whole number from 0 to {LARGEST_SEED}")


def _stream(seed: int, purpose: int) -> np.random.RandomState:
    return np.random.RandomState([seed, purpose])


def unit_noise(seed: int, planes: int, count: int) -> Array:
    return _stream(seed, _NOISE).standard_normal((count, planes)).T


def _padded_shape(shape: Shape) -> Shape:
    return next_power_of_two(shape[0]), next_power_of_two(shape[1])


def available(name: str, shape: Shape) -> int:
    """How many patterns the family has for this shape."""
    if name not in NAMES:
        raise InputError(f"there are no patterns named {name!r}; choose from {', '.join(NAMES)}")
    if name in ORDERED:
        height, width = _padded_shape(shape)
        return height * width
    pixels = shape[0] * shape[1]
    return pixels if name == "gaussian" else next_power_of_two(pixels)


def _by_sign_changes(size: int) -> Array:
    """Element s is the row of H with s sign changes: the Gray code of s, with its bits reversed."""
    rows = np.zeros(1, np.int32)
    while rows.size < size:
        rows = np.concatenate([rows, rows[::-1] + size // (2 * rows.size)])
    return rows


def ordered_rows(name: str, shape: Shape) -> Array:
    """Every row of H, in the named order."""
    height, width = _padded_shape(shape)
    if name == "natural":
        return np.arange(height * width, dtype=np.int32)
    if name == "walsh":
        return _by_sign_changes(height * width)
    rows = (_by_sign_changes(height)[:, None] * width + _by_sign_changes(width)).ravel()
    if name == "sequency":
        return rows
    down, across = np.ogrid[:height, :width]
    rank = down + across if name == "zigzag" else (down + 1) * (across + 1)
    return rows[np.argsort(rank.ravel(), kind="stable")]


def unscrambled(shape: Shape, rows: Array) -> HadamardOperator:
    return HadamardOperator(shape, rows, padded_places(shape, _padded_shape(shape)).ravel())


def gaussian_matrix(count: int, pixels: int, seed: int) -> Array:
    limits.check_matrix(count, pixels)
    stream, matrix = _stream(seed, _MATRIX), np.empty((count, pixels), np.float32)
    for row in matrix:
        row[:] = stream.standard_normal(pixels) / np.sqrt(pixels)
    return matrix


def first_patterns(
    name: str, shape: Shape, count: int, seed: int
) -> HadamardOperator | MatrixOperator:
    size = available(name, shape)
    if name == "gaussian":
        return MatrixOperator(shape, gaussian_matrix(count, size, seed))
    if count > size:
        raise InputError(
            f"{count} measurements are more than the {size} {name} patterns of a "
            f"{shape[0]}x{shape[1]} picture; ask for fewer, or for all"
        )
    limits.check_memory(
        32 * size, f"a {shape[0]}x{shape[1]} picture", "make it smaller, for example with --resize"
    )
    if name in ORDERED:
        return unscrambled(shape, ordered_rows(name, shape)[:count].copy())
    rows = np.zeros(count, np.int32)
    rows[1:] = 1 + _stream(seed, _ROWS).permutation(size - 1)[: count - 1]
    return HadamardOperator(shape, rows, _stream(seed, _PIXELS).permutation(size).astype(np.int32))
