"""The fast Walsh-Hadamard transform, and the subsampled operator built on it."""

from __future__ import annotations

import numpy as np

from .indexing import plan_gather
from .permutation import Permutation
from .runtime.simd import (
    LANES,
    Floats,
    Indices,
    Vector,
    hadamard_lanes,
    helper,
    load,
    shifted,
    store,
)
from .runtime.tasks import SPAN, Action, Array, buffer, chunks_of, in_turn, kernel

SMALLEST = 8 * LANES  # one radix-8 pass over whole vectors
_ONE_CHUNK = 1 << 15
_LARGEST_BLOCK = 1 << 21


@helper
def _radix4(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@helper
def _butterflies(data: Floats, stride: int, count: int, radix: int) -> None:
    """Transform `radix` rows that lie `stride` apart, over `count` columns."""
    if radix == 8:
        for at in range(0, count, LANES):
            low, high = shifted(data, at), shifted(data, at + 4 * stride)
            a, b, c, d = _radix4(
                load(low, 0), load(low, stride), load(low, 2 * stride), load(low, 3 * stride)
            )
            e, f, g, h = _radix4(
                load(high, 0), load(high, stride), load(high, 2 * stride), load(high, 3 * stride)
            )
            store(low, 0, a + e)
            store(low, stride, b + f)
            store(low, 2 * stride, c + g)
            store(low, 3 * stride, d + h)
            store(high, 0, a - e)
            store(high, stride, b - f)
            store(high, 2 * stride, c - g)
            store(high, 3 * stride, d - h)
    elif radix == 4:
        for at in range(0, count, LANES):
            low = shifted(data, at)
            a, b, c, d = _radix4(
                load(low, 0), load(low, stride), load(low, 2 * stride), load(low, 3 * stride)
            )
            store(low, 0, a)
            store(low, stride, b)
            store(low, 2 * stride, c)
            store(low, 3 * stride, d)
    else:
        for at in range(0, count, LANES):
            a, b = load(data, at), load(data, at + stride)
            store(data, at, a + b)
            store(data, at + stride, a - b)


@kernel(lambda n: {"work": n.chunks * n.block, "starts": n.chunks + 1, "values rows": n.starts[-1]})
def _transform_blocks(
    chunk: int,
    work: Floats,
    block: int,
    values: Floats,
    rows: Indices,
    starts: Indices,
    scale: float,
) -> None:
    """Transform one block. With a scale, the block is first set to its share of the rows."""
    data = shifted(work, chunk * block)
    if scale:
        for at in range(0, block, LANES):
            store(data, at, 0.0)
        for at in range(starts[chunk], starts[chunk + 1]):
            work[rows[at]] = scale * values[at]
    for done in range(SMALLEST, block + 1, SMALLEST):
        low, high = shifted(data, done - SMALLEST), shifted(data, done - SMALLEST // 2)
        a, b, c, d = _radix4(load(low, 0), load(low, 16), load(low, 32), load(low, 48))
        e, f, g, h = _radix4(load(high, 0), load(high, 16), load(high, 32), load(high, 48))
        store(low, 0, hadamard_lanes(a + e))
        store(low, 16, hadamard_lanes(b + f))
        store(low, 32, hadamard_lanes(c + g))
        store(low, 48, hadamard_lanes(d + h))
        store(high, 0, hadamard_lanes(a - e))
        store(high, 16, hadamard_lanes(b - f))
        store(high, 32, hadamard_lanes(c - g))
        store(high, 48, hadamard_lanes(d - h))
        # Depth first: merge each group as soon as it is whole, while it is still in the cache.
        stride = SMALLEST
        while stride < block:
            merged = min(8 * stride, block)
            if done & (merged - 1):
                break
            radix = 8 if merged == 8 * stride else 4 if merged == 4 * stride else 2
            _butterflies(shifted(data, done - merged), stride, stride, radix)
            stride = merged


@kernel(lambda n: {"work": n.chunks * n.radix * n.columns})
def _merge_blocks(chunk: int, work: Floats, stride: int, radix: int, columns: int) -> None:
    group, column = divmod(chunk * columns, stride)
    _butterflies(shifted(work, group * stride * radix + column), stride, columns, radix)


def _block_size(size: int) -> int:
    """Small transforms are one chunk; the others have at least eight to share out."""
    return size if size <= _ONE_CHUNK else min(size // 8, _LARGEST_BLOCK)


def _plan(work: Array, values: Array, rows: Array, scale: float) -> Action:
    block = stride = _block_size(work.size)
    starts = np.searchsorted(rows, np.arange(0, work.size + 1, block, dtype=np.int32)).astype(
        np.int32
    )
    passes = [
        _transform_blocks.bind(
            work.size // block,
            work=work,
            block=block,
            values=values,
            rows=rows,
            starts=starts,
            scale=scale,
        )
    ]
    while stride < work.size:
        radix, columns = min(8, work.size // stride), min(stride, SPAN // 2)
        chunks = chunks_of(work.size, radix * columns)
        passes.append(
            _merge_blocks.bind(chunks, work=work, stride=stride, radix=radix, columns=columns)
        )
        stride *= radix
    return in_turn(*passes)


def plan_transform(data: Array) -> Action:
    """data ← H data, unnormalised. The length is a power of two, at least SMALLEST."""
    return _plan(data, data, np.zeros(0, np.int32), 0.0)


class SubsampledHadamard:
    """(H x[permutation])[rows] / √P and its adjoint, for rows in rising order."""

    def __init__(self, rows: Array, permutation: Array) -> None:
        self._rows = np.ascontiguousarray(rows, np.int32)
        self._scramble = Permutation(permutation)
        self._work = buffer(permutation.size)
        self._scale = permutation.size**-0.5

    def plan_forward(self, image: Array, out: Array) -> Action:
        return in_turn(
            self._scramble.plan(image, self._work),
            plan_transform(self._work),
            plan_gather(self._work, self._rows, out, self._scale),
        )

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        return in_turn(
            _plan(self._work, values, self._rows, self._scale),
            self._scramble.plan_inverse(self._work, out),
        )
