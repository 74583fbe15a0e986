"""A small kernel that uses each word of `simd.py`, with the answer that it must give.

The runtime leans on Numba's internals, so a Numba that has changed them must fail here, and not in
somebody's picture.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable

import numpy as np

from . import simd
from .simd import LANES, Floats, Offsets, Words


def exercise(
    chunk: int, values: Floats, offsets: Offsets, counter: Words, out: Floats, scale: float
) -> None:
    spare = simd.scratch(LANES)
    simd.store(spare, 0, simd.gather(simd.shifted(values, chunk), offsets) * scale)
    simd.scatter(out, offsets, spare)
    value = simd.load(spare, 0) + simd.load(out, 0) - 0.25 * simd.load(values, chunk)
    small = simd.below(value, 2.0)
    simd.store(out, 0, simd.keep(small, simd.exp2(value + 5.0)) - simd.reciprocal(simd.sqrt(value)))
    simd.store(out, LANES, simd.hadamard_lanes(simd.minimum(simd.maximum(value, 1.0), 3.0)))
    out[2 * LANES] = simd.total(abs(value - simd.load_shorts(offsets, 0))) + simd.lowest_bit(small)
    simd.atomic_add(counter, 0, 2)
    simd.atomic_replace(counter, 0, simd.atomic_read(counter, 0), counter[0] + 1)


def is_right(entry: Callable[[int, ctypes.c_void_p], None]) -> bool:
    values, offsets = np.arange(LANES + 1, dtype=np.float32), np.arange(LANES, dtype=np.uint16)
    offsets, counter = offsets[::-1].copy(), np.array([4], np.int64)
    out = np.zeros(2 * LANES + 1, np.float32)
    words = np.array([a.ctypes.data for a in (values, offsets, counter, out)] + [0], np.int64)
    words.view(np.float64)[-1] = 0.25
    entry(1, ctypes.c_void_p(words.ctypes.data))

    value = 0.25 * values[1:][offsets]
    signs = [[(-1) ** (i & j).bit_count() for j in range(LANES)] for i in range(LANES)]
    expected = np.r_[
        np.where(value < 2, 2 ** (value + 5), 0) - value**-0.5,
        signs @ value.clip(1, 3),
        np.abs(value - offsets).sum() + np.argmax(value < 2),
    ]
    return bool(np.allclose(out, expected, atol=1e-3) and counter[0] == 7)
