"""Shrinks the singular values of each group of similar patches, without computing them.

With X the group less its mean patch and G = XᵀX, the noise to remove is X·f(G) for a function f of
the eigenvalues. T = 2c(G + c)⁻¹ − 1 maps them all into (−1, 1], where f is close to a polynomial
of degree 9. So one inverse and four small products replace an eigendecomposition.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .canvas import Canvas
from .dense import PANEL, multiply_rows
from .patch_matching import MEMBERS, WINDOW, match
from .runtime.simd import (
    LANES,
    Floats,
    Indices,
    helper,
    keep,
    load,
    scratch,
    shifted,
    splat,
    store,
)
from .runtime.tasks import Array, chunks_of, kernel

# Each line of a patch as (first column, length). 6×6 less its corners fills two vectors.
PATCHES = {6: [(1, 4), *[(0, 6)] * 4, (1, 4)], 8: [(0, 8)] * 8}
_SQUARE = 64 * 64 + LANES  # room for the largest matrix here
_WORST_CONDITION = 1e5  # beyond this, a float32 inverse is noise


@helper
def _multiply(
    left: Floats, row_step: int, inner_step: int, right: Floats, inner: int, rows: int, size: int,
    out: Floats,
) -> None:  # fmt: skip
    for row in range(0, rows, 4):
        for column in range(0, size, PANEL):
            multiply_rows(
                shifted(left, row * row_step), row_step, inner_step, shifted(right, column), size,
                inner, shifted(out, row * size + column), size,
            )  # fmt: skip


@helper
def _negated_inverse(matrix: Floats, size: int, pivots: Floats) -> None:
    """Sweep a positive definite matrix on every pivot, in place."""
    for k in range(size):
        reciprocal = splat(1.0) / matrix[k * size + k]
        for at in range(0, size, LANES):
            store(pivots, at, load(matrix, k * size + at))
            store(matrix, k * size + at, 0.0)
        pivots[k] = -1.0
        for at in range(0, size, PANEL):
            others = ~(1 << (k - at)) if at <= k < at + PANEL else -1
            low, high = reciprocal * load(pivots, at), reciprocal * load(pivots, at + 16)
            for row in range(size):
                line = shifted(matrix, row * size + at)
                store(line, 0, keep(others, load(line, 0)) - pivots[row] * low)
                store(line, 16, keep(others >> 16, load(line, 16)) - pivots[row] * high)


@helper
def _add_to_diagonal(matrix: Floats, size: int, amount: float) -> None:
    for k in range(size):
        matrix[k * size + k] += amount


@kernel(
    lambda n: {
        "tiles": 4 * n.chunks,
        "matches": (n.tiles[:, 0] + n.tiles[:, 1]).max() * n.across * MEMBERS,
        "lines": 2 * n.side,
        "noisy sums weights": n.noisy.size,
        "polynomial": 10,
    }
)
def _sum_noise(
    chunk: int,
    tiles: Indices,
    across: int,
    matches: Indices,
    lines: Indices,
    side: int,
    size: int,
    noisy: Floats,
    sums: Floats,
    weights: Floats,
    polynomial: Floats,
    noise_edge: float,
) -> None:
    """Add the noise found in each group of one tile to the sums."""
    group, product, series = scratch(_SQUARE), scratch(_SQUARE), scratch(_SQUARE)
    first, second, third = scratch(_SQUARE), scratch(_SQUARE), scratch(_SQUARE)
    tile = shifted(tiles, 4 * chunk)
    top, rows, left, columns = tile[0], tile[1], tile[2], tile[3]
    for reference in range(rows * columns):
        places = shifted(
            matches, ((top + reference // columns) * across + left + reference % columns) * MEMBERS
        )
        at = 0
        for member in range(MEMBERS):
            for line in range(side):  # each store overwrites the surplus of the one before
                store(group, at, load(noisy, places[member] + lines[2 * line]))
                at += lines[2 * line + 1]
        for column in range(0, size, LANES):
            mean = splat(0.0)
            for member in range(MEMBERS):
                mean += load(group, member * size + column)
            for member in range(MEMBERS):
                at = member * size + column
                store(group, at, load(group, at) - mean * (1.0 / MEMBERS))

        _multiply(group, 1, size, group, MEMBERS, size, size, first)
        trace = 0.0
        for k in range(size):
            trace += first[k * size + k]
        edge = max(noise_edge, trace / _WORST_CONDITION)
        _add_to_diagonal(first, size, edge)
        _negated_inverse(first, size, product)
        for at in range(0, size * size, LANES):
            store(first, at, -2.0 * edge * load(first, at))
        _add_to_diagonal(first, size, -1.0)

        # Horner's rule in T³ (Paterson and Stockmeyer).
        _multiply(first, size, 1, first, size, size, size, second)
        _multiply(first, size, 1, second, size, size, size, third)
        for at in range(0, size * size, LANES):
            store(product, at, polynomial[9] * load(third, at))
        for power in range(6, -1, -3):
            for at in range(0, size * size, LANES):
                terms = polynomial[power + 1] * load(first, at) + polynomial[power + 2] * load(
                    second, at
                )
                store(series, at, load(product, at) + terms)
            _add_to_diagonal(series, size, polynomial[power])
            if power:
                _multiply(series, size, 1, third, size, size, size, product)
        _multiply(group, size, 1, series, size, MEMBERS, size, product)

        start = 0
        for line in range(side):
            within = (1 << lines[2 * line + 1]) - 1
            for member in range(MEMBERS):
                at = places[member] + lines[2 * line]
                store(sums, at, load(sums, at) + keep(within, load(product, member * size + start)))
                store(weights, at, load(weights, at) + keep(within, 1.0))
            start += lines[2 * line + 1]


def removal_polynomial(size: int) -> Array:
    """The share of a singular value that is removed, as coefficients of T⁰ to T⁹.

    The share kept is the square root of Gavish and Donoho's, which is optimal for one group:
    averaging many overlapping groups removes the rest. It is 1 for an infinite value.
    """
    aspect = min(size, MEMBERS - 1) / max(size, MEMBERS - 1)
    points = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    eigenvalues = (1 + math.sqrt(aspect)) ** 2 * (2 / (points + 1) - 1)
    signal = np.where(points < 0, (eigenvalues - aspect - 1) ** 2 - 4 * aspect, 0)
    removed = 1 - np.sqrt(np.sqrt(np.maximum(signal, 0)) / eigenvalues)
    powers = np.arange(1, 10)
    fitted = np.linalg.lstsq(points[:, None] ** powers - (-1.0) ** powers, removed, rcond=None)[0]
    return np.r_[-np.sum(fitted * (-1.0) ** powers), fitted].astype(np.float32)


class PatchGroups:
    """Groups around a reference patch at every `stride`-th row and column."""

    def __init__(self, shape: tuple[int, int], side: int, stride: int) -> None:
        canvas = self.canvas = Canvas(shape, 1, WINDOW + side)
        self._layer = canvas.layer()
        self._paint = canvas.plan_painting(self._layer)
        tops, lefts = (
            np.r_[0 : length - side : stride, length - side].astype(np.int32)
            for length in (canvas.height, canvas.width)
        )
        self.matches = np.zeros((tops.size, lefts.size, MEMBERS), np.int32)
        self._match = match.bind(
            tops.size, image=self._layer, height=canvas.height, width=canvas.width,
            pitch=canvas.pitch, side=side, tops=tops, lefts=lefts, across=lefts.size,
            matches=self.matches,
        )  # fmt: skip
        lines = np.array(PATCHES[side], np.int32)
        lines[:, 0] += canvas.pitch * np.arange(side, dtype=np.int32)
        size = int(lines[:, 1].sum())
        self._edge = (math.sqrt(size) + math.sqrt(MEMBERS - 1)) ** 2  # Marchenko and Pastur's
        bind = functools.partial(
            _sum_noise.bind, across=lefts.size, matches=self.matches, lines=lines, side=side,
            size=size, noisy=self._layer, sums=canvas.sums, weights=canvas.weights,
            polynomial=removal_polynomial(size),
        )  # fmt: skip
        # Tiles two apart never write to the same pixels, so four rounds need no locks.
        reach = chunks_of(WINDOW * 3 // 2 + LANES + 1, stride)
        self._rounds = [
            bind(len(tiles), tiles=tiles)
            for down in _alternate_runs(tops.size, reach)
            for across in _alternate_runs(lefts.size, reach)
            if len(tiles := np.array([(*a, *b) for a in down for b in across], np.int32))
        ]

    def match(self, image: Array) -> None:
        self.canvas.take([image.ravel()])
        self._paint()
        self._match()

    def shrink(self, noisy: Array, deviation: float, out: Array) -> None:
        self.canvas.take([noisy.ravel()])
        self._paint()
        for task in self._rounds:
            task(noise_edge=self._edge * deviation**2)
        self.canvas.average()
        np.subtract(noisy, self.canvas.image.reshape(noisy.shape), out=out)


def _alternate_runs(count: int, length: int) -> list[list[tuple[int, int]]]:
    """range(count) cut into (start, length) runs: the even ones, and the odd ones."""
    runs = [(start, min(length, count - start)) for start in range(0, count, length)]
    return [runs[::2], runs[1::2]]
