"""The DCT of every 8×8 patch in a band of rows, and the way back.

The lanes hold 16 patches side by side. Each row of pixels is transformed across once, for all the
patches that contain it, so a patch costs only its eight transforms down the columns.
"""

from __future__ import annotations

import math

from .runtime.simd import (
    LANES,
    Floats,
    Vector,
    helper,
    load,
    minimum,
    reciprocal,
    shifted,
    store,
)

SIDE = 8
BAND = 26  # rows of patches in a chunk
ROW = SIDE * LANES  # one row of 16 patches
BAND_FLOATS = (BAND + SIDE) * ROW
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@helper
def _odd_part(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The odd frequencies' matrix is symmetric, so it serves both directions."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )


@helper
def dct(source: Floats, step: int, out: Floats) -> None:
    """The orthonormal DCT-II of eight vectors `step` apart, into eight adjacent ones."""
    a, b, c, d = load(source, 0), load(source, step), load(source, 2 * step), load(source, 3 * step)
    e, f = load(source, 4 * step), load(source, 5 * step)
    g, h = load(source, 6 * step), load(source, 7 * step)
    first, third, fifth, seventh = _odd_part(a - h, b - g, c - f, d - e)
    a, b, c, d = a + h, b + g, c + f, d + e
    store(out, 0, _C4 * ((a + d) + (b + c)))
    store(out, 16, first)
    store(out, 32, _C2 * (a - d) + _C6 * (b - c))
    store(out, 48, third)
    store(out, 64, _C4 * ((a + d) - (b + c)))
    store(out, 80, fifth)
    store(out, 96, _C6 * (a - d) - _C2 * (b - c))
    store(out, 112, seventh)


@helper
def _inverse_parts(source: Floats) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
    """The inverse DCT of eight adjacent vectors is even + odd, and then even − odd backwards."""
    outer = _C4 * (load(source, 0) + load(source, 64))
    inner = _C4 * (load(source, 0) - load(source, 64))
    wide = _C2 * load(source, 32) + _C6 * load(source, 96)
    narrow = _C6 * load(source, 32) - _C2 * load(source, 96)
    even = outer + wide, inner + narrow, inner - narrow, outer - wide
    return even, _odd_part(load(source, 16), load(source, 48), load(source, 80), load(source, 112))


@helper
def _add_inverse(source: Floats, weight: Vector, out: Floats, step: int) -> None:
    """Add the inverse DCT of eight adjacent vectors, times the weight, to eight `step` apart."""
    even, odd = _inverse_parts(source)
    for k in range(4):
        store(out, k * step, load(out, k * step) + weight * (even[k] + odd[k]))
        store(out, (7 - k) * step, load(out, (7 - k) * step) + weight * (even[k] - odd[k]))


@helper
def steep_gain(ratio: Vector) -> Vector:
    """r⁴ / (r⁴ + 1) for a ratio r of powers: a threshold, smoothed so that it has a divergence."""
    ratio = minimum(ratio + 1e-9, 1e4)  # its powers must stay normal floats
    square = ratio * ratio
    return 1.0 - reciprocal(square * square + 1.0)


@helper
def wiener_gain(ratio: Vector) -> Vector:
    """r / (r + 1), for the ratio of the pilot's power to the noise's."""
    return 1.0 - reciprocal(minimum(ratio + 1.0, 1e16))


@helper
def open_band(source: Floats, pitch: int, rows: int, across: Floats) -> None:
    for row in range(rows):
        dct(shifted(source, row * pitch), 1, shifted(across, row * ROW))


@helper
def clear(values: Floats, count: int) -> None:
    for at in range(0, count, LANES):
        store(values, at, 0.0)


@helper
def return_patches(spectrum: Floats, weight: Vector, returned: Floats) -> None:
    for column in range(SIDE):
        source, target = shifted(spectrum, column * ROW), shifted(returned, column * LANES)
        _add_inverse(source, weight, target, ROW)


@helper
def add_weight(weight: Vector, out: Floats, step: int) -> None:
    for at in range(SIDE):
        store(out, at * step, load(out, at * step) + weight)


@helper
def close_band(returned: Floats, rows: int, sums: Floats, pitch: int) -> None:
    """Column by column: a load that overlaps the last store would wait for it."""
    for row in range(rows):
        own = shifted(returned, row * ROW)
        even, odd = _inverse_parts(own)
        for k in range(4):
            store(own, k * LANES, even[k] + odd[k])
            store(own, (7 - k) * LANES, even[k] - odd[k])
    for column in range(SIDE):
        for row in range(rows):
            at = row * pitch + column
            store(sums, at, load(sums, at) + load(returned, row * ROW + column * LANES))


@helper
def close_weights(row_weights: Floats, rows: int, weights: Floats, pitch: int) -> None:
    for column in range(SIDE):
        for row in range(rows):
            at = row * pitch + column
            store(weights, at, load(weights, at) + load(row_weights, row * LANES))
