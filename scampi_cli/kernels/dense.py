"""Products with a dense matrix. BLAS would be as fast, but its sums depend on its thread count."""

from __future__ import annotations

import numpy as np

from .indexing import inverse_of, plan_gather
from .runtime.simd import Floats, helper, load, shifted, splat, store
from .runtime.tasks import Action, Array, Kernel, buffer, chunks_of, in_turn

PANEL = 32  # columns of a product that are held in registers at once
_ROWS_IN_CHUNK = 64
_WORTH_SHARING = 1 << 18


@helper
def multiply_rows(
    left: Floats, row_step: int, inner_step: int, right: Floats, pitch: int, inner: int,
    out: Floats, out_pitch: int,
) -> None:  # fmt: skip
    """Four rows and PANEL columns of out ← left · right. The steps let `left` be transposed."""
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
    for k in range(inner):
        low, high = load(right, k * pitch), load(right, k * pitch + 16)
        column = shifted(left, k * inner_step)
        a, b, c, d = column[0], column[row_step], column[2 * row_step], column[3 * row_step]
        a0, a1, b0, b1 = a0 + a * low, a1 + a * high, b0 + b * low, b1 + b * high
        c0, c1, d0, d1 = c0 + c * low, c1 + c * high, d0 + d * low, d1 + d * high
    store(out, 0, a0)
    store(out, 16, a1)
    store(out, out_pitch, b0)
    store(out, out_pitch + 16, b1)
    store(out, 2 * out_pitch, c0)
    store(out, 2 * out_pitch + 16, c1)
    store(out, 3 * out_pitch, d0)
    store(out, 3 * out_pitch + 16, d1)


@Kernel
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

    def __init__(self, matrix: Array, rows: int) -> None:
        self._rows, (self._inner, columns) = rows, matrix.shape
        self._width = chunks_of(columns, PANEL) * PANEL
        self._panels = buffer(self._inner * self._width)
        for at, panel in enumerate(self._panels.reshape(-1, self._inner, PANEL)):
            part = matrix[:, at * PANEL : (at + 1) * PANEL]
            panel[:, : part.shape[1]] = part
        self.product = buffer(rows * self._width)
        starts = np.arange(rows, dtype=np.int32)[:, None] * self._width
        self.places = (starts + np.arange(columns, dtype=np.int32)).ravel()

    def plan(self, left: Array) -> Action:
        panels = self._width // PANEL
        together = 1 if self._panels.size * self._rows > _WORTH_SHARING else panels
        chunks = chunks_of(self._rows, _ROWS_IN_CHUNK) * panels // together
        return _multiply.bind(
            chunks, left, self._rows, self._inner, self._panels, self._width, self.product, together
        )


class TiledMatrix:
    """One matrix applied to each row of `layout`, which lists the elements of a tile."""

    def __init__(self, matrix: Array, layout: Array) -> None:
        self._layout = np.ascontiguousarray(layout, np.int32).ravel()
        self._tiles = buffer(layout.size)
        self._forward, self._adjoint = _Factor(matrix.T, len(layout)), _Factor(matrix, len(layout))
        self._untile = self._adjoint.places[inverse_of(self._layout)]

    def plan_forward(self, image: Array, out: Array) -> Action:
        return in_turn(
            plan_gather(image, self._layout, self._tiles),
            self._forward.plan(self._tiles),
            plan_gather(self._forward.product, self._forward.places, out),
        )

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        return in_turn(
            self._adjoint.plan(values), plan_gather(self._adjoint.product, self._untile, out)
        )
