"""The data term ‖y − Fx‖²_W, and the one step by which a method uses it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from .factorised import FactorisedStep
from .fourier import FourierStep
from .iterative import IterativeStep
from .orthonormal import OrthonormalStep, smallest_change
from .plane import Plane

_WORTH_A_STEP = 0.7  # where more is to be left, a step through weak rows would mostly fit noise
_REPEATS = 4  # of an iterative step, each of which goes on from the last


class DataStep(Protocol):
    """The proximal step, bound to a method's arrays. With `point` as v, it finds

        z = argmin ‖y − Fz‖²_W + λ‖z − v‖²

    and leaves z − v in `correction`, and Fz in `predicted`.
    """

    def __call__(self, penalty: float) -> None:
        """`penalty` is λ."""

    def first_picture(self) -> Array:
        """A quick linear estimate, for a run that starts afresh."""


def data_step(plane: Plane, point: Array, correction: Array, predicted: Array) -> DataStep:
    """In closed form, by a factorisation, or else by conjugate gradients."""
    kind: Callable[..., DataStep] = OrthonormalStep
    if not plane.operator.is_orthonormal:
        form = plane.operator.form
        kind = FourierStep if form.blur else FactorisedStep if form.svd else IterativeStep
    return kind(plane, point, correction, predicted)


def settled_step(plane: Plane, penalty: float) -> tuple[Array, Array]:
    """z and Fz of the data step from v = 0."""
    size, rows = plane.operator.size, plane.operator.rows
    step = data_step(plane, buffer(size), change := buffer(size), predicted := buffer(rows))
    for _ in range(_REPEATS):
        step(penalty)
    return change, predicted


def change_toward(plane: Plane, residual: Array, left: Array | float) -> Array:
    """The flat change of a picture that leaves about the fraction `left` of its residual.

    Orthonormal rows do that exactly. Others take the data step that would do it for a row of their
    mean energy, so that weak directions, whose noise it would amplify, move less.
    """
    operator = plane.operator
    if operator.is_orthonormal:
        return smallest_change(plane, (1 - np.asarray(left)) * residual)
    if (fraction := float(np.mean(left))) > _WORTH_A_STEP:
        return np.zeros(operator.pixels, np.float32)
    white = np.random.RandomState(0).choice(np.array([-1, 1], np.float32), operator.pixels)
    energy = float(np.mean(plane.weights * operator.forward(white) ** 2))
    unexplained = replace(plane, y=buffer(operator.rows, residual))
    return settled_step(unexplained, energy * fraction / (1 - fraction))[0][: operator.pixels]
