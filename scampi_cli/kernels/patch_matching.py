"""For a grid of reference patches, the most similar patches nearby."""

from __future__ import annotations

from .runtime.simd import (
    LANES,
    Floats,
    Indices,
    below,
    helper,
    keep,
    load,
    lowest_bit,
    scratch,
    shifted,
    splat,
    store,
    total,
)
from .runtime.tasks import kernel

WINDOW = 32  # the side of the square of positions that is searched
MEMBERS = 64
_CANDIDATES = WINDOW * WINDOW


@helper
def _bracket(distances: Floats, high: float) -> tuple[float, float]:
    """Limits with at most and at least MEMBERS distances below them. Counting beats sorting."""
    low = 0.0
    for _ in range(20):
        limit, counts = low + 0.35 * (high - low), splat(0.0)
        for at in range(0, _CANDIDATES, LANES):
            counts += keep(below(load(distances, at), limit), 1.0)
        count = total(counts)
        if count >= MEMBERS:
            high = limit
        if count <= MEMBERS:
            low = limit
        if count == MEMBERS:
            break
    return low, high


@kernel(
    lambda n: {
        "image": n.height * n.pitch,
        "tops": n.chunks,
        "lefts": n.across,
        "matches": n.chunks * n.across * MEMBERS,
    }
)
def match(
    chunk: int,
    image: Floats,
    height: int,
    width: int,
    pitch: int,
    side: int,
    tops: Indices,
    lefts: Indices,
    across: int,
    matches: Indices,
) -> None:
    """One row of references. A match is the place of a patch's corner; each matches itself."""
    distances = scratch(_CANDIDATES)
    top = tops[chunk]
    first_row = min(max(top - WINDOW // 2, 0), height - side + 1 - WINDOW)
    for column in range(across):
        left = lefts[column]
        first_column = min(max(left - WINDOW // 2, 0), width - side + 1 - WINDOW)
        origin, reference = first_row * pitch + first_column, shifted(image, top * pitch + left)
        summed = splat(0.0)
        for row in range(0, WINDOW, 2):
            upper = shifted(image, origin + row * pitch)
            a = b = c = d = splat(0.0)
            for line in range(side):
                for at in range(line * pitch, line * pitch + side):
                    pixel = splat(reference[at])
                    e, f = load(upper, at) - pixel, load(upper, at + 16) - pixel
                    g, h = load(upper, at + pitch) - pixel, load(upper, at + pitch + 16) - pixel
                    a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
            store(distances, row * WINDOW, a)
            store(distances, row * WINDOW + 16, b)
            store(distances, row * WINDOW + 32, c)
            store(distances, row * WINDOW + 48, d)
            summed += (a + b) + (c + d)
        group, found = shifted(matches, (chunk * across + column) * MEMBERS), 1
        for member in range(MEMBERS):  # a valid place, even if the picture has gone to NaN
            group[member] = top * pitch + left
        distances[(top - first_row) * WINDOW + left - first_column] = -1.0
        limits = _bracket(distances, 2.0 * total(summed) / _CANDIDATES + 1e-20)
        distances[(top - first_row) * WINDOW + left - first_column] = 3e38
        for limit in limits:
            for at in range(0, _CANDIDATES, LANES):
                nearer = below(load(distances, at), limit)
                while nearer and found < MEMBERS:
                    place = at + lowest_bit(nearer)
                    nearer &= nearer - 1
                    distances[place] = 3e38
                    group[found] = origin + place // WINDOW * pitch + place % WINDOW
                    found += 1
