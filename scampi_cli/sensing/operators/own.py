"""The operator for whatever a user gives as a matrix: dense, sparse, complex, or two products."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from .base import Operator, Shape
from .matrix import MatrixOperator
from .products import ProductsOperator, has_products
from .sparse import SparseOperator, checked_rows, is_sparse


def as_matrix(value: Any) -> Any:
    """An array, unless it is sparse or an operator."""
    return value if is_sparse(value) or has_products(value) else np.asarray(value)


def is_complex(matrix: Any) -> bool:
    return np.dtype(getattr(matrix, "dtype", None)).kind == "c"


def densified(matrix: Any) -> Any:
    """For tiles and the halves of pairs, which are worked on entry by entry."""
    if has_products(matrix):
        raise InputError("--block needs the matrix's entries; give an array, or drop it")
    if is_sparse(matrix):
        limits.check_matrix(*matrix.shape)
        return checked_rows(matrix).toarray()
    return matrix


def own_operator(
    shape: Shape, matrix: Any, block: int | None, has_complex_readings: bool = False
) -> Operator:
    """The scene is real, so a complex row is two real ones: its real part, then its imaginary."""
    matrix = densified(matrix) if block else matrix
    in_parts = has_complex_readings or is_complex(matrix)
    if is_sparse(matrix):
        if in_parts:
            from scipy import sparse

            matrix = checked_rows(matrix)
            order = np.arange(2 * matrix.shape[0]).reshape(2, -1).T.ravel()
            matrix = sparse.vstack([matrix.real, matrix.imag], "csr")[order]
        return SparseOperator.checked(shape, matrix)
    if has_products(matrix):
        return ProductsOperator.checked(shape, matrix, has_complex_readings)
    if in_parts and matrix.ndim == 2 and matrix.dtype.kind in "biufc":
        limits.check_matrix(2 * len(matrix), matrix.shape[1])
        matrix = np.stack([matrix.real, matrix.imag], axis=1).reshape(-1, matrix.shape[1])
    return MatrixOperator.checked(shape, matrix, block)
