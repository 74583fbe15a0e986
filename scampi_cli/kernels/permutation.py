"""A large permutation, as two passes that each shuffle within the first cache.

Source and destination are cut into blocks. The first pass sorts each source block into parcels, one
for each destination block, and the second sorts the parcels that a destination block received.
Outside a block, only whole cache lines move, which matters most where cores share no cache.
The inverse retraces the same route, so a core writes to the lines that it last read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .indexing import inverse_of, plan_gather
from .runtime.simd import (
    LANES,
    Floats,
    Indices,
    Offsets,
    claim,
    gather,
    prefetch,
    scatter,
    shifted,
    store,
)
from .runtime.tasks import Action, Array, buffer, in_turn, kernel

_LEAST, _MOST = 1 << 16, 1 << 26  # below, one gather is as fast; above, offsets outgrow 16 bits
_LARGEST_BLOCK_BITS = 15
_BLOCKS_IN_CHUNK = 4
_AHEAD = 32  # vectors


@kernel(
    lambda n: {
        "order": n.blocks << n.block_bits,
        "sizes sent_at received_at": n.blocks**2,
        "sending receiving": n.writing * n.order.size,
    }
)
def _route(
    chunk: int, order: Indices, block_bits: int, blocks: int, sizes: Indices, sent_at: Indices,
    received_at: Indices, sending: Offsets, receiving: Offsets, writing: int,
) -> None:  # fmt: skip
    """Count the parcels of one destination block. Once they have places, write the offsets too."""
    for at in range(chunk << block_bits, (chunk + 1) << block_bits):
        parcel = chunk * blocks + (order[at] >> block_bits)
        if writing:
            # Spare lanes repeat their vector's first offset; scattering writes that lane last.
            for lane in range(1 if sizes[parcel] % LANES else LANES):
                sending[sent_at[parcel] + sizes[parcel] + lane] = order[at] & (1 << block_bits) - 1
            receiving[at] = received_at[parcel] + sizes[parcel]
        sizes[parcel] += 1


@kernel(
    lambda n: {
        "origins first_vectors": n.chunks * _BLOCKS_IN_CHUNK + 1,
        "blocked": n.origins[-1],
        "places": n.first_vectors[-1],
        "offsets vectors": LANES * n.first_vectors[-1],
    }
)
def _shuffle_blocks(
    chunk: int, blocked: Floats, origins: Indices, first_vectors: Indices, offsets: Offsets,
    places: Indices, vectors: Floats, backward: int,
) -> None:  # fmt: skip
    """Each of the vectors is gathered from one block, or `backward`, scattered over it."""
    for block in range(chunk * _BLOCKS_IN_CHUNK, (chunk + 1) * _BLOCKS_IN_CHUNK):
        elements, first = shifted(blocked, origins[block]), first_vectors[block]
        if block == chunk * _BLOCKS_IN_CHUNK:
            for at in range(0, origins[block + 1] - origins[block], LANES):
                claim(elements, at)
        upcoming = shifted(blocked, origins[block + 1] - LANES * first)
        if block + 1 == (chunk + 1) * _BLOCKS_IN_CHUNK:  # the next one may be another core's
            upcoming = shifted(elements, -LANES * first)
        for vector in range(first, first_vectors[block + 1]):
            claim(upcoming, LANES * vector)
            claim(vectors, places[vector + _AHEAD])
            prefetch(offsets, LANES * (vector + _AHEAD))
            own, lanes = shifted(vectors, places[vector]), shifted(offsets, LANES * vector)
            if backward:
                scatter(elements, lanes, own)
            else:
                store(own, 0, gather(elements, lanes))


@dataclass(frozen=True, eq=False)
class _Pass:
    origins: Array
    """Where each block starts."""
    first_vectors: Array
    offsets: Array
    places: Array
    """Where each vector lies."""

    def plan(self, blocked: Array, vectors: Array, backward: bool) -> Action:
        chunks = (self.origins.size - 1) // _BLOCKS_IN_CHUNK
        return _shuffle_blocks.bind(
            chunks, blocked=blocked, vectors=vectors, backward=backward, **vars(self)
        )


def _indices(values: Array) -> Array:
    return buffer(values.size, values.ravel(), guard=_AHEAD, dtype=np.int32)


def _starts(sizes: Array) -> Array:
    """Where each begins when they are laid end to end, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def _two_passes(order: Array) -> tuple[_Pass, _Pass]:
    block_bits = min(order.size.bit_length() // 2 + 3, _LARGEST_BLOCK_BITS)  # parcels of about 64
    blocks = order.size >> block_bits
    sizes, unused = np.zeros((blocks, blocks), np.int32), np.zeros(0, np.uint16)
    route = partial(
        _route.bind, blocks, order=order, block_bits=block_bits, blocks=blocks, sizes=sizes
    )
    route(sent_at=sizes, received_at=sizes, sending=unused, receiving=unused, writing=False)()

    vectors = -(-sizes // LANES)  # by destination, then by source
    received, sent = _starts(vectors), _starts(vectors.T)
    received_at, sent_at = (starts[:-1].reshape(sizes.shape) for starts in (received, sent))
    sending = buffer(LANES * int(sent[-1]), dtype=np.uint16)
    receiving = buffer(order.size, dtype=np.uint16)
    sizes[:] = 0
    route(
        sent_at=_indices(LANES * sent_at.T),
        received_at=_indices(LANES * (received_at - received_at[:, :1])),
        sending=sending,
        receiving=receiving,
        writing=True,
    )()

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
    """A reordering of an array whose length is a power of two."""

    def __init__(self, order: Array) -> None:
        order = np.ascontiguousarray(order, np.int32)
        self._passes = _two_passes(order) if _LEAST <= order.size <= _MOST else None
        if self._passes:
            self._parcels = buffer(self._passes[0].offsets.size)
        else:
            self._order, self._inverse = order, inverse_of(order)

    def plan(self, source: Array, out: Array) -> Action:
        """out ← source[order]."""
        if not self._passes:
            return plan_gather(source, self._order, out)
        send, receive = self._passes
        return in_turn(
            send.plan(source, self._parcels, backward=False),
            receive.plan(self._parcels, out, backward=False),
        )

    def plan_inverse(self, source: Array, out: Array) -> Action:
        """out[order] ← source."""
        if not self._passes:
            return plan_gather(source, self._inverse, out)
        send, receive = self._passes
        return in_turn(
            receive.plan(self._parcels, source, backward=True),
            send.plan(out, self._parcels, backward=True),
        )
