"""Reordering of arrays."""

from __future__ import annotations

import numpy as np

from .runtime.simd import Floats, Indices
from .runtime.tasks import SPAN, Action, Array, chunks_of, kernel


@kernel(lambda n: {"indices out": n.count, "source": n.indices.max(initial=-1) + 1})
def _gather(
    chunk: int, source: Floats, indices: Indices, out: Floats, count: int, scale: float
) -> None:
    for at in range(chunk * SPAN, min(count, (chunk + 1) * SPAN)):
        out[at] = scale * source[indices[at]]


def plan_gather(source: Array, indices: Array, out: Array, scale: float = 1.0) -> Action:
    """out ← scale · source[indices]."""
    return _gather.bind(
        chunks_of(indices.size),
        source=source,
        indices=indices,
        out=out,
        count=indices.size,
        scale=scale,
    )


def inverse_of(permutation: Array) -> Array:
    inverse = np.empty(permutation.size, np.int32)
    inverse[permutation] = np.arange(permutation.size, dtype=np.int32)
    return inverse
