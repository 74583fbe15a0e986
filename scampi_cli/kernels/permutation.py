"""A large permutation, as two passes that each shuffle within the first cache.

Source and destination are cut into blocks. The first pass sorts each source block into parcels, one
for each destination block, and the second sorts the parcels that a destination block received.
Outside a block, only whole cache lines move, which matters most where cores share no cache.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .indexing import plan_gather
from .runtime.simd import LANES, Floats, Indices, Offsets, claim, gather, prefetch, shifted, store
from .runtime.tasks import Action, Array, Kernel, buffer, in_turn

_LEAST, _MOST = 1 << 16, 1 << 26  # below, one gather is as fast; above, offsets outgrow 16 bits
_LARGEST_BLOCK_BITS = 15
_BLOCKS_IN_CHUNK = 4
_AHEAD = 32  # vectors


@Kernel
def _route(
    chunk: int, order: Indices, block_bits: int, blocks: int, sizes: Indices, sent_at: Indices,
    received_at: Indices, sending: Offsets, receiving: Offsets, writing: int,
) -> None:  # fmt: skip
    """Count the parcels of one destination block. Once they have places, write the offsets too."""
    for at in range(chunk << block_bits, (chunk + 1) << block_bits):
        parcel = chunk * blocks + (order[at] >> block_bits)
        if writing:
            sending[sent_at[parcel] + sizes[parcel]] = order[at] & ((1 << block_bits) - 1)
            receiving[at] = received_at[parcel] + sizes[parcel]
        sizes[parcel] += 1


@Kernel
def _shuffle_blocks(
    chunk: int, source: Floats, origins: Indices, first_vectors: Indices, offsets: Offsets,
    targets: Indices, out: Floats,
) -> None:  # fmt: skip
    for block in range(chunk * _BLOCKS_IN_CHUNK, (chunk + 1) * _BLOCKS_IN_CHUNK):
        origin, first = origins[block], first_vectors[block]
        if block == chunk * _BLOCKS_IN_CHUNK:
            for at in range(origin, origins[block + 1], LANES):
                prefetch(source, at)
        upcoming = shifted(source, origins[block + 1] - LANES * first)
        for vector in range(first, first_vectors[block + 1]):
            prefetch(upcoming, LANES * vector)
            prefetch(offsets, LANES * (vector + _AHEAD))
            claim(out, targets[vector + _AHEAD])
            store(out, targets[vector], gather(shifted(source, origin), offsets, LANES * vector))


@dataclass(frozen=True, eq=False)
class _Pass:
    origins: Array
    """Where each block starts in the source."""
    first_vectors: Array
    """Which vector each block writes first."""
    offsets: Array
    targets: Array
    """Where each vector goes."""

    def plan(self, source: Array, out: Array) -> Action:
        chunks = (self.origins.size - 1) // _BLOCKS_IN_CHUNK
        tables = self.origins, self.first_vectors, self.offsets, self.targets
        return _shuffle_blocks.bind(chunks, source, *tables, out)


def _indices(values: Array) -> Array:
    return buffer(values.size, values.ravel(), guard=_AHEAD, dtype=np.int32)


def _starts(sizes: Array) -> Array:
    """Where each begins when they are laid end to end, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def _two_passes(order: Array) -> tuple[_Pass, _Pass]:
    block_bits = min(order.size.bit_length() // 2 + 3, _LARGEST_BLOCK_BITS)  # parcels of about 64
    blocks = order.size >> block_bits
    sizes, unused = np.zeros((blocks, blocks), np.int32), np.zeros(0, np.uint16)
    _route.bind(blocks, order, block_bits, blocks, sizes, sizes, sizes, unused, unused, False)()

    vectors = -(-sizes // LANES)  # by destination, then by source
    received, sent = _starts(vectors), _starts(vectors.T)
    received_at, sent_at = (starts[:-1].reshape(sizes.shape) for starts in (received, sent))
    sending = buffer(LANES * int(sent[-1]), dtype=np.uint16)
    receiving = buffer(order.size, dtype=np.uint16)
    places = _indices(LANES * sent_at.T), _indices(LANES * (received_at - received_at[:, :1]))
    sizes[:] = 0
    _route.bind(blocks, order, block_bits, blocks, sizes, *places, sending, receiving, True)()

    targets = np.repeat(received_at.T - sent_at, vectors.T.ravel()) + np.arange(sent[-1])
    bounds = np.arange(blocks + 1) << block_bits
    return (
        _Pass(_indices(bounds), _indices(sent[::blocks]), sending, _indices(LANES * targets)),
        _Pass(
            _indices(LANES * received[::blocks]), _indices(bounds // LANES), receiving,
            _indices(np.arange(0, order.size, LANES)),
        ),
    )  # fmt: skip


class Permutation:
    """out ← source[order], whose length is a power of two."""

    def __init__(self, order: Array) -> None:
        order = np.ascontiguousarray(order, np.int32)
        self._route = _two_passes(order) if _LEAST <= order.size <= _MOST else order
        self.staging_size = self._route[0].offsets.size if isinstance(self._route, tuple) else 0

    def plan(self, source: Array, out: Array, staging: Array) -> Action:
        if not isinstance(self._route, tuple):
            return plan_gather(source, self._route, out)
        send, receive = self._route
        return in_turn(send.plan(source, staging), receive.plan(staging, out))
