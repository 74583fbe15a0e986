"""Products with a sparse matrix. Each row is one thread's, so sums do not depend on their count."""

from __future__ import annotations

from typing import Any

import numpy as np

from .runtime.simd import Floats, Indices
from .runtime.tasks import Action, Array, chunks_of, kernel

_ENTRIES_IN_CHUNK = 1 << 15


@kernel(
    lambda n: {
        "out": n.rows,
        "starts": n.rows + 1,
        "columns entries": n.starts[-1],
        "source": n.width,
    }
)
def _multiply(
    chunk: int, rows: int, width: int, span: int, starts: Indices, columns: Indices,
    entries: Floats, source: Floats, out: Floats,
) -> None:  # fmt: skip
    for row in range(chunk * span, min(rows, (chunk + 1) * span)):
        # Four sums, so that each addition need not wait for the last.
        at, stop = starts[row] + 0, starts[row + 1]
        a = b = c = d = np.float32(0)
        while at + 4 <= stop:
            a += entries[at] * source[columns[at]]
            b += entries[at + 1] * source[columns[at + 1]]
            c += entries[at + 2] * source[columns[at + 2]]
            d += entries[at + 3] * source[columns[at + 3]]
            at += 4
        for last in range(at, stop):
            a += entries[last] * source[columns[last]]
        out[row] = (a + b) + (c + d)


def _plan(matrix: Any, source: Array, out: Array) -> Action:
    rows = matrix.shape[0]
    span = max(rows * _ENTRIES_IN_CHUNK // max(matrix.nnz, 1), 1)
    return _multiply.bind(
        chunks_of(rows, span), rows=rows, width=matrix.shape[1], span=span, starts=matrix.indptr,
        columns=matrix.indices, entries=matrix.data, source=source, out=out,
    )  # fmt: skip


class SparseMatrix:
    """A `Transform` for a SciPy CSR array times a factor. Its transpose is stored too."""

    def __init__(self, matrix: Any, factor: float) -> None:
        entries = np.multiply(
            matrix.data, factor, np.empty(matrix.nnz, np.float32), dtype=np.float64
        )
        self._rows = type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)
        self._columns = self._rows.T.tocsr()
        for one in (self._rows, self._columns):
            one.indices, one.indptr = (
                np.ascontiguousarray(part, np.int32) for part in (one.indices, one.indptr)
            )

    def plan_forward(self, image: Array, out: Array) -> Action:
        return _plan(self._rows, image, out)

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        return _plan(self._columns, values, out)
