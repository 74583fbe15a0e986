"""The data term ‖y − Fx‖²_W, and the one step by which a method uses it. Private."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ...sensing.operators.base import Array
from ..problem import Plane
from .factorised import FactorisedStep
from .iterative import IterativeStep
from .orthonormal import OrthonormalStep


class DataStep(Protocol):
    """The proximal step, bound to a method's arrays. With `point` as v, it finds

        z = argmin ‖y − Fz‖²_W + λ‖z − v‖²

    and leaves z − v in `correction`, and Fz in `predicted`.
    """

    def __call__(self, stiffness: float) -> None:
        """`stiffness` is λ."""

    def first_picture(self) -> Array:
        """A quick linear estimate, for a run that starts afresh."""


def data_step(plane: Plane, point: Array, correction: Array, predicted: Array) -> DataStep:
    """In closed form, by a factorisation, or else by conjugate gradients."""
    kind: Callable[..., DataStep] = OrthonormalStep
    if not plane.operator.is_orthonormal:
        kind = FactorisedStep if plane.operator.form.svd else IterativeStep
    return kind(plane, point, correction, predicted)
