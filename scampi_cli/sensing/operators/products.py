"""The caller's own operator, through its two products; and ours, as a caller's solver wants it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from .base import Array, Operator, Shape
from .gaps import WithGaps
from .matrix import check_columns

_ADJOINT = 1e-3  # of the dot test's terms: single precision passes, and a wrong adjoint is near 1
_DOT_TESTS = 3


def has_products(value: object) -> bool:
    return all(hasattr(value, name) for name in ("shape", "matvec", "rmatvec"))


def interleaved(values: Array) -> Array:
    """Along the last axis, each number's real part and then its imaginary part."""
    return np.ascontiguousarray(values, np.complex128).view(np.float64)


def _product(source: Any, name: str, vector: Array, size: int) -> Array:
    try:
        answer = np.asarray(getattr(source, name)(vector))
    except (ValueError, NotImplementedError) as error:  # how SciPy and PyLops refuse a wrong shape
        raise InputError(
            f"the operator's {name} failed ({error}); it must return {size} values, in that shape"
        ) from error
    if answer.size != size or answer.dtype.kind not in "biufc":
        raise InputError(
            f"the operator's {name} returned {answer.dtype} of shape {answer.shape}; it must "
            f"return {size} numbers"
        )
    if not np.isfinite(answer).all():
        raise InputError(f"the operator's {name} returned NaN or infinity; it must stay finite")
    return answer.ravel()


@dataclass(frozen=True, eq=False)
class ProductsOperator(Operator):
    """y = source.matvec(x). A complex reading is two real ones."""

    shape: Shape
    source: Any
    is_complex: bool
    order: Any = "C"

    names, format_version, is_users_own = ("own",), 3, True

    @classmethod
    def checked(cls, shape: Shape, source: Any, is_complex: bool = False) -> ProductsOperator:
        """⟨Ax, r⟩ = ⟨x, Aᵀr⟩ for random x and r, or every solver would go astray."""
        if len(source.shape) != 2:
            raise InputError(
                f"the operator's shape is {source.shape}; it must be (readings, pixels)"
            )
        check_columns(source.shape, shape, None)
        random = np.random.RandomState(0)
        answer = _product(
            source, "matvec", random.standard_normal(source.shape[1]), source.shape[0]
        )
        if not answer.any():
            raise InputError("the operator's matvec returns only zeros; check it")
        operator = cls(shape, source, is_complex or answer.dtype.kind == "c")
        for _ in range(_DOT_TESTS):
            image, values = random.standard_normal(shape), random.standard_normal(operator.count)
            readings = operator.forward(image)
            there, back = float(readings @ values), float(np.sum(image * operator.adjoint(values)))
            if not abs(there - back) <= _ADJOINT * np.linalg.norm(readings):
                raise InputError(
                    f"the operator fails the dot test ({there:.6g} against {back:.6g}); its "
                    "rmatvec "
                    "must be the adjoint of its matvec"
                )
        return operator

    @property
    def count(self) -> int:
        return int(self.source.shape[0]) * (1 + self.is_complex)

    def forward(self, image: Array) -> Array:
        vector = image.astype(np.float64).ravel(self.order)
        readings = _product(self.source, "matvec", vector, self.source.shape[0])
        return interleaved(readings) if self.is_complex else readings.real.astype(np.float64)

    def adjoint(self, values: Array) -> Array:
        vector = np.array(values, np.float64).view(np.complex128 if self.is_complex else np.float64)
        image = _product(self.source, "rmatvec", vector, self.source.shape[1]).real
        return np.ascontiguousarray(image.reshape(self.shape, order=self.order), np.float64)

    def subset(self, readings: Array) -> Operator:
        return WithGaps(self, readings)

    def transposed(self) -> Operator:
        return replace(self, shape=self.shape[::-1], order="F" if self.order == "C" else "C")


class LinearMap:
    """The A of y = A x, with x flattened by rows. SciPy's `aslinearoperator` takes it."""

    dtype = np.dtype(np.float64)

    def __init__(self, operator: Operator) -> None:
        self._operator, self.shape = (
            operator,
            (operator.count, operator.size_of_scene),
        )

    def _real(self, vector: Any, size: int) -> Array:
        vector = np.asarray(vector)
        if vector.size != size or vector.dtype.kind not in "biuf":
            raise InputError(
                f"this takes {size} real numbers, not {vector.dtype} of shape {vector.shape}"
            )
        return vector.astype(np.float64).ravel()

    def matvec(self, x: Any) -> Array:
        """A x"""
        return self._operator.forward(
            self._real(x, self.shape[1]).reshape(self._operator.scene_shape)
        )

    def rmatvec(self, y: Any) -> Array:
        """Aᵀ y"""
        return self._operator.adjoint(self._real(y, self.shape[0])).ravel()
