"""Kernels, and tasks: a kernel bound once to its arrays and then run many times."""

from __future__ import annotations

import ctypes
import itertools
import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .loader import EntryPoint, address_of, parameter_kinds
from .simd import LANES
from .thread_pool import current

Array = NDArray[Any]
Action = Callable[[], None]
Lengths = Callable[[Any], Mapping[str, int]]
"""From the arguments and `chunks`, the least length of each array. A key may name several."""

# Elements in a chunk of a streaming pass. It is fixed, so the thread count cannot change a sum.
SPAN = 8192

_DTYPES = {
    "Floats": np.float32,
    "Doubles": np.float64,
    "Indices": np.int32,
    "Words": np.int64,
    "Shorts": np.int16,
    "Offsets": np.uint16,
    "Bits": np.uint16,
}
_HUGE_PAGE = 1 << 21
_stagger = itertools.count()


def chunks_of(count: int, span: int = SPAN) -> int:
    return -(-count // span)


def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return chunks_of(count, LANES) * LANES


def buffer(count: int, fill: Any = 0, *, guard: int = 0, dtype: DTypeLike = np.float32) -> Array:
    """An aligned array with `guard` elements and a vector of zeros on both sides, free to touch."""
    margin = padded(guard) + LANES
    array = _aligned_zeros(padded(count) + 2 * margin, dtype)[margin : margin + count]
    if np.ndim(fill) or fill:
        array[:] = fill
    return array


def _aligned_zeros(count: int, dtype: DTypeLike) -> Array:
    """Successive arrays start at different offsets in a page, lest they share cache sets."""
    offset = next(_stagger) % 13 * 5 * LANES if count >= SPAN else 0
    itemsize = np.dtype(dtype).itemsize
    size, alignment = (count + offset) * itemsize, 64
    if size > _HUGE_PAGE // 2:  # NumPy asks for huge pages from two of them up
        size, alignment = max(size, _HUGE_PAGE), _HUGE_PAGE
    memory = np.empty((size + alignment) // itemsize, dtype)
    start = offset + (-memory.ctypes.data % alignment) // itemsize
    memory[start : start + count] = 0  # the slack around it may be three times as large
    return memory[start : start + count]


class Kernel:
    """`function(chunk, ...)`, whose annotations give its one signature.

    Chunks run in any order and at the same time, so each writes only to its own part.
    """

    def __init__(self, function: Callable[..., None], lengths: Lengths) -> None:
        self.function, self._lengths = function, lengths
        self.kinds = parameter_kinds(function)
        self.positions = {name: position for position, name in enumerate(self.kinds)}
        self._arrays = {name for name, kind in self.kinds.items() if kind in _DTYPES}
        self._required = {name for name, kind in self.kinds.items() if kind != "float"}

    def bind(self, chunks: int, **arguments: Any) -> Task:
        """A `float` may be left for the calls to give."""
        title = self.function.__name__
        if wrong := (self._required - arguments.keys()) | (arguments.keys() - self.kinds.keys()):
            raise TypeError(f"{title}: {', '.join(sorted(wrong))} is missing or unknown")
        unchecked = set(self._arrays)
        for names, least in self._lengths(SimpleNamespace(chunks=chunks, **arguments)).items():
            for name in names.split():
                array, kind = arguments[name], self.kinds[name]
                if array.dtype != _DTYPES[kind] or not array.flags.c_contiguous:
                    raise TypeError(f"{title}: {name} must be contiguous {kind}")
                if array.size < least:
                    raise ValueError(f"{title}: {name} has {array.size} elements, not {least}")
                unchecked.discard(name)
        if unchecked:
            raise TypeError(f"{title} gives no length for {', '.join(sorted(unchecked))}")
        return Task(self, chunks, arguments)


def kernel(lengths: Lengths) -> Callable[[Callable[..., None]], Kernel]:
    """Makes a kernel of a function. It sees bare pointers, so binding checks their lengths."""
    return lambda function: Kernel(function, lengths)


class Task:
    """Call it to run every chunk. Keywords give new values to `float` parameters."""

    def __init__(self, kernel: Kernel, chunks: int, arguments: Mapping[str, Any]) -> None:
        self._arrays = arguments  # the words below hold only addresses
        self._positions = kernel.positions
        self._chunks = chunks
        words = np.zeros(len(kernel.kinds), np.int64)
        self._floats: Any = words.view(np.float64).data
        for at, (name, kind) in enumerate(kernel.kinds.items()):
            if kind == "float":
                self._floats[at] = arguments.get(name, math.nan)
            else:
                words[at] = arguments[name] if kind == "int" else arguments[name].ctypes.data
        self._words_address = words.ctypes.data
        self._words_pointer = ctypes.c_void_p(self._words_address)
        self._address = address_of(kernel.function)
        self._entry = EntryPoint(self._address)

    def __call__(self, **scalars: float) -> None:
        for name in scalars:
            self._floats[self._positions[name]] = scalars[name]
        if self._chunks == 1:
            self._entry(None, self._words_pointer)
        elif current.pool is not None:
            current.pool.run(self._address, self._words_address, self._chunks)
        else:
            for chunk in range(self._chunks):
                self._entry(chunk, self._words_pointer)


def in_turn(*actions: Action) -> Action:
    """One action that runs these in order."""

    def run() -> None:
        for action in actions:
            action()

    return actions[0] if len(actions) == 1 else run


class Sums:
    """Figures that a kernel adds up: chunk c writes its share of figure k to `parts[8c + k]`."""

    def __init__(self, chunks: int) -> None:
        self.parts = np.zeros((chunks, 8))

    def read(self) -> list[float]:
        figures = self.parts[0] if len(self.parts) == 1 else np.add.reduce(self.parts)
        return list(figures.tolist())
