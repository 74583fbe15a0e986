"""Products with a dense matrix. BLAS would be as fast, but its sums depend on its thread count."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .indexing import inverse_of, plan_gather
from .runtime.simd import Floats, helper, load, shifted, splat, store, vector_registers
from .runtime.tasks import Action, Array, buffer, chunks_of, in_turn, kernel

PANEL = 32  # columns of a product that are held in registers at once
_ROWS_IN_CHUNK = 64
_WORTH_SHARING = 1 << 18


@helper
def multiply_rows(
    left: Floats, row_step: int, inner_step: int, right: Floats, pitch: int, inner: int,
    out: Floats, out_pitch: int,
) -> None:  # fmt: skip
    """Four rows and PANEL columns of out ← left · right. The steps let `left` be transposed."""
    if vector_registers() < 12:  # eight sums and their operands would spill
        for half in (0, 16):
            a = b = c = d = splat(0.0)
            for k in range(inner):
                row, column = load(right, k * pitch + half), shifted(left, k * inner_step)
                a, b = a + column[0] * row, b + column[row_step] * row
                c, d = c + column[2 * row_step] * row, d + column[3 * row_step] * row
            store(out, half, a)
            store(out, out_pitch + half, b)
            store(out, 2 * out_pitch + half, c)
            store(out, 3 * out_pitch + half, d)
        return
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
    for k in range(inner):
        low, high = load(right, k * pitch), load(right, k * pitch + 16)
        column = shifted(left, k * inner_step)
        p, q, r, s = column[0], column[row_step], column[2 * row_step], column[3 * row_step]
        a0, a1, b0, b1 = a0 + p * low, a1 + p * high, b0 + q * low, b1 + q * high
        c0, c1, d0, d1 = c0 + r * low, c1 + r * high, d0 + s * low, d1 + s * high
    store(out, 0, a0)
    store(out, 16, a1)
    store(out, out_pitch, b0)
    store(out, out_pitch + 16, b1)
    store(out, 2 * out_pitch, c0)
    store(out, 2 * out_pitch + 16, c1)
    store(out, 3 * out_pitch, d0)
    store(out, 3 * out_pitch + 16, d1)


@kernel(lambda n: {"left": n.rows * n.inner, "panels": n.inner * n.width, "out": n.rows * n.width})
def _multiply(
    chunk: int, left: Floats, rows: int, inner: int, panels: Floats, width: int, out: Floats,
    panels_in_chunk: int,
) -> None:  # fmt: skip
    band, part = divmod(chunk, width // PANEL // panels_in_chunk)
    first, last = band * _ROWS_IN_CHUNK, min(rows, (band + 1) * _ROWS_IN_CHUNK)
    for panel in range(part * panels_in_chunk, (part + 1) * panels_in_chunk):
        right = shifted(panels, panel * inner * PANEL)
        for row in range(first, last - 3, 4):
            target = shifted(out, row * width + panel * PANEL)
            multiply_rows(shifted(left, row * inner), inner, 1, right, PANEL, inner, target, width)
        for row in range(last - (last - first) % 4, last):
            low = high = splat(0.0)
            for k in range(inner):
                low += left[row * inner + k] * load(right, k * PANEL)
                high += left[row * inner + k] * load(right, k * PANEL + 16)
            store(out, row * width + panel * PANEL, low)
            store(out, row * width + panel * PANEL + 16, high)


class _Factor:
    """A right-hand factor, packed so that each panel of its columns is read in one sweep."""

    def __init__(self, matrix: Array) -> None:
        self._inner, self._width = len(matrix), _whole_panels(matrix.shape[1])
        self._panels = buffer(self._inner * self._width)
        for at, panel in enumerate(self._panels.reshape(-1, self._inner, PANEL)):
            part = matrix[:, at * PANEL : (at + 1) * PANEL]
            panel[:, : part.shape[1]] = part

    def plan(self, left: Array, out: Array) -> Action:
        rows, panels = len(left), self._width // PANEL
        together = 1 if self._panels.size * rows > _WORTH_SHARING else panels
        return _multiply.bind(
            chunks_of(rows, _ROWS_IN_CHUNK) * panels // together, left=left, rows=rows,
            inner=self._inner, panels=self._panels, width=self._width, out=out,
            panels_in_chunk=together,
        )  # fmt: skip


def _whole_panels(columns: int) -> int:
    return chunks_of(columns, PANEL) * PANEL


class _Product:
    """Gathers a row for each tile, multiplies each run of rows by its matrix, and scatters them."""

    def __init__(
        self, matrices: Sequence[Array], runs: Sequence[int], sources: Array, targets: Array
    ) -> None:
        self._factors, self._cuts = [_Factor(matrix) for matrix in matrices], np.cumsum(runs)[:-1]
        self._sources = np.ascontiguousarray(sources, np.int32).ravel()
        (tiles, columns), width = targets.shape, _whole_panels(targets.shape[1])
        self._left = buffer(sources.size).reshape(sources.shape)
        self._product = buffer(tiles * width).reshape(tiles, width)
        places = np.add.outer(np.arange(tiles) * width, np.arange(columns)).astype(np.int32)
        self._places = places.ravel()[inverse_of(targets.ravel())]

    def plan(self, source: Array, out: Array) -> Action:
        lefts, products = np.split(self._left, self._cuts), np.split(self._product, self._cuts)
        return in_turn(
            plan_gather(source, self._sources, self._left),
            *map(_Factor.plan, self._factors, lefts, products),
            plan_gather(self._product, self._places, out),
        )


class TiledMatrix:
    """Matrices of one shape, each for some rows of `layout`, which list a tile's elements."""

    def __init__(self, parts: Sequence[tuple[Array, Sequence[int]]], layout: Array) -> None:
        matrices, runs = [matrix for matrix, _ in parts], [len(tiles) for _, tiles in parts]
        order = np.concatenate([tiles for _, tiles in parts])
        readings = np.arange(len(layout) * len(matrices[0])).reshape(len(layout), -1)[order]
        self._forward = _Product([matrix.T for matrix in matrices], runs, layout[order], readings)
        self._adjoint = _Product(matrices, runs, readings, layout[order])

    def plan_forward(self, image: Array, out: Array) -> Action:
        return self._forward.plan(image, out)

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        return self._adjoint.plan(values, out)
