"""A sparse matrix, which stays sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import Array, Operator, Shape, Transform
from .matrix import check_columns, check_entries
from .stored import Stored, check_count


def is_sparse(value: object) -> bool:
    """Without importing SciPy."""
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


def checked_rows(matrix: Any) -> Any:
    """As a CSR array. SciPy's products would read out of bounds, so the indices are checked."""
    from scipy import sparse

    if matrix.ndim != 2:
        raise InputError("this sparse array is not 2-D; give a matrix with a pattern in each row")
    limits.check_sparse(matrix.shape[0], matrix.shape[1], matrix.nnz)
    try:
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return sparse.csr_array(matrix)
    except ValueError as error:
        raise InputError(
            f"the sparse matrix has an index out of range ({error}); save it again"
        ) from None


@dataclass(frozen=True, eq=False)
class SparseOperator(Operator):
    """y = matrix · x, with x flattened by rows."""

    shape: Shape
    matrix: Any

    names, format_version, is_users_own = ("sparse",), 3, True

    @classmethod
    def checked(cls, shape: Shape, matrix: Any) -> SparseOperator:
        """For a real matrix from outside."""
        matrix = checked_rows(matrix)
        check_columns(matrix.shape, shape, None)
        check_entries(matrix.data)
        return cls(shape, matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64))

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        from scipy import sparse

        check_count(count, stored.size("indptr") - 1, "'indptr' gives")
        limits.check_sparse(count, shape[0] * shape[1], entries := stored.size("data"))
        parts = (
            stored.finite("data").ravel(),
            stored.whole("indices", entries),
            stored.whole("indptr"),
        )
        try:
            indices = (one if one.dtype.kind == "i" else one.astype(np.int64) for one in parts[1:])
            matrix = sparse.csr_array((parts[0], *indices), (count, shape[0] * shape[1]))
        except ValueError as error:
            raise InputError(
                f"'indices' and 'indptr' are no CSR matrix ({error}); see docs/formats.md"
            ) from None
        return cls.checked(shape, matrix)

    def arrays(self) -> dict[str, ArrayLike]:
        return {name: getattr(self.matrix, name) for name in ("data", "indices", "indptr")}

    @property
    def count(self) -> int:
        return int(self.matrix.shape[0])

    def forward(self, image: Array) -> Array:
        return self.matrix @ image.ravel().astype(np.float64)

    def adjoint(self, values: Array) -> Array:
        return (self.matrix.T @ values.astype(np.float64)).reshape(self.shape)

    def transposed(self) -> Operator:
        columns = np.arange(self.matrix.shape[1]).reshape(self.shape).T.ravel()
        return SparseOperator(self.shape[::-1], self.matrix[:, columns])

    def subset(self, readings: Array) -> Operator:
        return replace(self, matrix=self.matrix[readings])

    def informative(self) -> Array:
        varies = np.diff(self.matrix.indptr) < self.matrix.shape[1]
        for row in np.flatnonzero(~varies):  # only a full row can be all ones
            varies[row] = np.ptp(self.matrix.data[slice(*self.matrix.indptr[row : row + 2])]) > 0
        return varies

    def levels(self) -> frozenset[int] | None:
        if not np.isin(self.matrix.data, (-1, 0, 1)).all():
            return None
        has_zeros = self.matrix.nnz < self.count * self.matrix.shape[1]
        return frozenset([*np.unique(self.matrix.data).astype(int).tolist(), *[0] * has_zeros])

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.matrix.data.min() >= 0)

    @property
    def brightest(self) -> float:
        return float(np.abs(self.matrix.data).max())

    def unsigned(self, image: Array) -> Array:
        return abs(self.matrix) @ image.ravel()

    def solver_bytes(self) -> int:
        return super().solver_bytes() + 16 * int(self.matrix.nnz)

    def _scaled_products(self, factor: float) -> Transform:
        from ...kernels.sparse import SparseMatrix

        return SparseMatrix(self.matrix, factor)
