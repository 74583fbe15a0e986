"""The vocabulary of kernels: pointers, and vectors of 16 floats.

These are declarations, so that a kernel's module imports without Numba. `lowering.py` gives each
its LLVM code. The vectors are generic ones, which LLVM splits to fit AVX2, SSE or NEON.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

LANES = 16
ALL_LANES = (1 << LANES) - 1

# Inside a kernel these are bare pointers: no length, no bounds check, and no negative wrap-around.
Floats = Any  # float32
Doubles = Any  # float64
Indices = Any  # int32
Words = Any  # int64
Shorts = Any  # int16
Offsets = Any  # uint16
Bits = Any  # uint16: one bit for each lane of a vector

Vector = Any  # has + - * / and abs, with another vector or with a number

_Function = TypeVar("_Function", bound=Callable[..., Any])
HELPERS: list[Callable[..., Any]] = []


def helper(function: _Function) -> _Function:
    """Let kernels call this function."""
    HELPERS.append(function)
    return function


def vector_registers() -> int:
    """How many whole vectors the processor's registers hold: a constant, to size blocking by."""


def load(source: Floats, at: int) -> Vector:
    """source[at : at + 16]."""


def load_shorts(source: Shorts, at: int) -> Vector:
    """source[at : at + 16], as floats."""


def gather(source: Floats, offsets: Offsets) -> Vector:
    """source[offsets[:16]]."""


def pick(source: Floats, at: int, offsets: Vector) -> Vector:
    """source[at + offsets], for whole offsets from 0 to 31. All those 32 must be readable."""


def whole_part(value: Vector) -> Vector:
    """Of each lane, toward 0."""


def scatter(target: Floats, offsets: Offsets, source: Floats) -> None:
    """target[offsets[:16]] = source[:16], the first lane last."""


def store(target: Floats, at: int, value: Vector) -> None:
    """target[at : at + 16] = value."""


def splat(value: float) -> Vector:
    """The value in every lane."""


def keep(bits: int, value: Vector) -> Vector:
    """The value in the lanes whose bit is set, and 0 in the others."""


def below(left: Vector, right: Vector | float) -> int:
    """A bit for each lane in which left < right."""


def lowest_bit(bits: int) -> int:
    """The position of the lowest bit that is set."""


def minimum(left: Vector, right: Vector | float) -> Vector:
    """The smaller in each lane."""


def maximum(left: Vector, right: Vector | float) -> Vector:
    """The larger in each lane."""


def reciprocal(value: Vector) -> Vector:
    """1 / value to 3e-7, for values between 1e-37 and 1e37."""


def sqrt(value: Vector) -> Vector:
    """The square root of each lane."""


def exp2(value: Vector) -> Vector:
    """2^value to 3e-7, for values up to 100. Those below −60 count as −60, lest it go denormal."""


def total(value: Vector) -> float:
    """The sum of the lanes, in a fixed order."""


def hadamard_lanes(value: Vector) -> Vector:
    """The 16-point Hadamard transform across the lanes."""


def transpose_eight(source: Floats, target: Floats, pitch: int) -> None:
    """target = sourceᵀ, for squares of 8×8 floats whose rows lie `pitch` apart."""


def scratch(count: int) -> Floats:
    """A constant number of uninitialised floats on the stack."""


def scratch_indices(count: int) -> Indices:
    """A constant number of uninitialised indices on the stack."""


def shifted(pointer: Any, by: int) -> Any:
    """The pointer to pointer[by]."""


def prefetch(pointer: Any, at: int) -> None:
    """Start fetching pointer[at] into the cache."""


def claim(pointer: Any, at: int) -> None:
    """Start fetching pointer[at] in order to write it, which takes it from other cores' caches."""


def atomic_read(words: Words, at: int) -> int:
    """words[at], seeing all that its writer did before."""


def atomic_add(words: Words, at: int, amount: int) -> None:
    """words[at] += amount."""


def atomic_replace(words: Words, at: int, old: int, new: int) -> bool:
    """Set words[at] to new if it still is old."""


def call(address: int, first: int, second: int) -> None:
    """Call the C function void(int64, int64) at this address."""
