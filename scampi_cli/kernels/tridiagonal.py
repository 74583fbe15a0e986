"""Householder's reduction of a Gram matrix, in single precision.

NumPy offers it only within `eigh`, which widens to double and takes five times as long.
Golub and Van Loan, "Matrix Computations", 4th edition, sections 8.3.1 and 5.1.7.
"""

from __future__ import annotations

import math

import numpy as np

from .runtime.simd import LANES, Floats, Indices, Vector, helper, load, shifted, splat, store, total
from .runtime.tasks import Array, buffer, kernel, padded
from .runtime.thread_pool import in_bands

_CHUNKS = 4
_TOGETHER = 128  # reflections that are multiplied out at once


@helper
def _updated(row: Floats, at: int, v_row: float, w_row: float, v: Vector, w: Vector) -> Vector:
    entries = load(row, at) - v_row * w - w_row * v
    store(row, at, entries)
    return entries


@kernel(
    lambda n: {"upper": n.side**2, "v w u": n.side, "products": n.chunks * n.side, "first_row": 1}
)
def _reflect(
    chunk: int, upper: Floats, side: int, first_row: Indices, v: Floats, w: Floats, u: Floats,
    products: Floats,
) -> None:  # fmt: skip
    """G ← G − vwᵀ − wvᵀ, and this chunk's share of G·u, in one pass over the upper triangle."""
    product, first = shifted(products, chunk * side), first_row[0] // LANES * LANES
    for at in range(first, side, LANES):
        store(product, at, 0.0)
    for band in range(chunk * LANES, side, _CHUNKS * LANES):
        for i in range(band, band + LANES if band >= first else band, 2):
            row, below = shifted(upper, i * side), shifted(upper, (i + 1) * side)
            v0, v1, w0, w1, u0, u1 = v[i], v[i + 1], w[i], w[i + 1], u[i], u[i + 1]
            sum0 = sum1 = splat(0.0)
            for at in range(band, side, LANES):
                vs, ws, us = load(v, at), load(w, at), load(u, at)
                a, b = _updated(row, at, v0, w0, vs, ws), _updated(below, at, v1, w1, vs, ws)
                sum0, sum1 = sum0 + a * us, sum1 + b * us
                if at > band:  # the square on the diagonal is kept whole
                    store(product, at, load(product, at) + u0 * a + u1 * b)
            product[i] += total(sum0)
            product[i + 1] += total(sum1)


def tridiagonalise(patterns: Array, start: Array) -> tuple[Array, Array, Array]:
    """(diagonal, off-diagonal, Q) of a tridiagonal Q·AAᵀ·Qᵀ. Q's first row is along `start`."""
    count, side = len(patterns), padded(len(patterns))
    upper, products = (buffer(rows * side).reshape(rows, side) for rows in (side, _CHUNKS))
    gram = upper[:count, :count]
    in_bands(count, lambda b: np.matmul(patterns[b], patterns[b.start :].T, gram[b, b.start :]))
    v, w, u, first_row = buffer(side), buffer(side), buffer(side), np.zeros(1, np.int32)
    reflect = _reflect.bind(
        _CHUNKS, upper=upper, side=side, first_row=first_row, v=v, w=w, u=u, products=products
    )
    diagonal, beside = np.zeros(count), np.zeros(count)
    u[:count] = start
    for k in range(count):
        # I − 2uuᵀ takes the rest of the row before onto axis k.
        beside[k] = -math.copysign(math.sqrt(u @ u), u[k])
        u[k] -= beside[k]
        u /= math.sqrt(u @ u) or 1.0
        first_row[0] = k
        reflect()
        product = np.add.reduce(products[:, k:])
        v[:], w[:k], w[k:] = u, 0, 2 * (product - (product @ u[k:]) * u[k:])
        u[k:] = upper[k, k:] - v[k] * w[k:] - w[k] * v[k:]
        diagonal[k], u[k], upper[k] = u[k], 0, v  # a finished row stores its reflection
        v[k] = w[k] = 0
    return diagonal, beside[1:], _multiplied_out(gram)


def _multiplied_out(normals: Array) -> Array:
    """The product of the reflections, the last on the left."""
    product, blocks = np.eye(len(normals), dtype=np.float32), []
    for k in reversed(range(0, len(normals), _TOGETHER)):
        block = normals[k : k + _TOGETHER, k:]
        blocks.append(
            (k, block, np.linalg.inv(np.tril(block @ block.T, -1) + np.eye(len(block)) / 2))
        )

    def reflect(band: slice) -> None:
        for k, block, mixing in blocks:
            rows = product[max(k, band.start) : band.stop, k:]
            rows -= rows @ block.T @ mixing.astype(np.float32) @ block

    in_bands(len(normals), reflect)
    return product
