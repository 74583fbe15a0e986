"""A weighted sum of shifted copies of a flat array: a filter with few taps, wherever they lie."""

from __future__ import annotations

from .runtime.simd import LANES, Floats, Indices, load, shifted, splat, store
from .runtime.tasks import SPAN, kernel

BLOCK = 4 * LANES  # four sums at once hide the latency of each


@kernel(lambda n: {"out": n.count, "source": n.count + n.reach, "offsets weights": n.taps})
def shifted_sum(
    chunk: int, count: int, reach: int, taps: int, offsets: Indices, weights: Floats,
    source: Floats, out: Floats, kept: float,
) -> None:  # fmt: skip
    """out[p] ← kept·out[p] + Σₜ weightsₜ·source[p + offsetsₜ], for offsets from 0 to `reach`.

    `count` is a multiple of BLOCK, and `kept` is 0 or 1.
    """
    for at in range(chunk * SPAN, min(count, (chunk + 1) * SPAN), BLOCK):
        own = shifted(out, at)
        a = b = c = d = splat(0.0)
        if kept:
            a, b, c, d = load(own, 0), load(own, 16), load(own, 32), load(own, 48)
        for tap in range(taps):
            weight, moved = splat(weights[tap]), shifted(source, at + offsets[tap])
            a, b = a + weight * load(moved, 0), b + weight * load(moved, 16)
            c, d = c + weight * load(moved, 32), d + weight * load(moved, 48)
        store(own, 0, a)
        store(own, 16, b)
        store(own, 32, c)
        store(own, 48, d)
