"""Reordering of arrays."""

from __future__ import annotations

import numpy as np

from .runtime.simd import LANES, Floats, Indices, prefetch
from .runtime.tasks import SPAN, Action, Array, Kernel, buffer, chunks_of, in_turn

_FITS_CACHE = 1 << 17
_LARGE_BUCKET = 1 << 17
_MOST_BUCKETS = 128
_PLAIN, _FROM_BUCKET, _FROM_STREAMS = range(3)


@Kernel
def _gather(
    chunk: int,
    source: Floats,
    indices: Indices,
    out: Floats,
    count: int,
    span: int,
    access: int,
    scale: float,
) -> None:
    start, stop = chunk * span, min(count, (chunk + 1) * span)
    if access == _FROM_BUCKET:
        for at in range(start, stop, LANES):
            prefetch(source, at)
    if access == _FROM_STREAMS:
        for at in range(start, stop):
            prefetch(source, indices[at] + 2 * LANES)
            out[at] = scale * source[indices[at]]
    else:
        for at in range(start, stop):
            out[at] = scale * source[indices[at]]


def plan_gather(
    source: Array,
    indices: Array,
    out: Array,
    scale: float = 1.0,
    span: int = SPAN,
    access: int = _PLAIN,
) -> Action:
    """out ← scale · source[indices]."""
    count = indices.size
    return _gather.bind(chunks_of(count, span), source, indices, out, count, span, access, scale)


def inverse_of(permutation: Array) -> Array:
    inverse = np.empty(permutation.size, np.int32)
    inverse[permutation] = np.arange(permutation.size, dtype=np.int32)
    return inverse


class Permutation:
    """out ← source[order]. A large one takes two gathers that each stay within the cache.

    The first sorts each bucket of the source by destination, so the second reads a few streams.
    Cores then exchange data in order, which matters where they share no cache.
    """

    def __init__(self, order: Array) -> None:
        self._order = np.ascontiguousarray(order, np.int32)
        self._within_buckets: Array | None = None
        self._bucket = max(min(_LARGE_BUCKET, order.size // 4), order.size // _MOST_BUCKETS)
        if order.size > _FITS_CACHE:
            destinations = np.argsort((order // self._bucket).astype(np.uint8), kind="stable")
            self._within_buckets = self._order[destinations]
            self._order = inverse_of(destinations)

    def staging(self) -> Array:
        """Working space for `plan`."""
        return buffer(0 if self._within_buckets is None else self._order.size)

    def plan(self, source: Array, out: Array, staging: Array) -> Action:
        if self._within_buckets is None:
            return plan_gather(source, self._order, out)
        return in_turn(
            plan_gather(source, self._within_buckets, staging, 1.0, self._bucket, _FROM_BUCKET),
            plan_gather(staging, self._order, out, 1.0, SPAN, _FROM_STREAMS),
        )
