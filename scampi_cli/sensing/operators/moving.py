"""A scan of a scene that slides while it is read.

    y(t) = a(t)·S(t)·x = Σᵣ uᵣ(t)·a(t)·(kᵣ ∗ x)

The shifts S(t) are small kernels, and all of them together have a low rank. So a product takes a
few of the still scan's fast ones. Beyond its border the scene is taken to go on as it ends. What
that does to its total light is only a guess, which masks of 0 and 1 would amplify, so the total is
held steady.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.runtime.tasks import buffer
from .base import Array, FastForm, Operator, PlainTransform, Reordering
from .shifts import Shifts


@dataclass(frozen=True, eq=False)
class _Levelled:
    """The `RowMap` of random masks: factor·(I − ddᵀ), where d weakens the light that all share.

    The still scan's whitening would not suit them once they are moved.
    """

    factor: float
    shared: Array
    """d"""
    keeps_rows = False

    def __call__(self, readings: Array) -> Array:
        return self.factor * (readings - np.multiply.outer(readings @ self.shared, self.shared))

    adjoint = __call__

    def diagonal(self, precisions: Array) -> Array:
        return self.factor**2 * precisions


class MovingOperator(Operator):
    """`path` is (M, 2): the scene's shift down and to the right at each reading, in pixels.

    A scene that slides shows detail within the patterns' pixels, so it may be finer than they are.
    """

    def __init__(self, still: Operator, path: Array, fineness: int = 1) -> None:
        self._still, self._path, self.fineness = still, path, fineness
        self.shape = fineness * still.shape[0], fineness * still.shape[1]

    @cached_property
    def _shifts(self) -> Shifts:
        return Shifts(self._still.shape, self._path, self.fineness)

    @property
    def count(self) -> int:
        return self._still.count

    def roughness(self) -> Array:
        return np.full((2, self.count), 2.0)

    def informative(self) -> Array:
        return self._still.informative()

    def sees_mean(self) -> bool:
        return self._still.sees_mean()

    @property
    def pattern_energy(self) -> float:
        return self._still.pattern_energy

    def forward(self, image: Array) -> Array:
        unit, shifts = float(np.abs(image).max()) or 1.0, self._shifts
        pairs = zip(shifts.shares, shifts.each_of(image / unit), strict=True)
        parts = (own[shifts.steps] * self._still.forward(one.astype(float)) for own, one in pairs)
        return unit * np.asarray(sum(parts))

    def adjoint(self, values: Array) -> Array:
        unit, shifts = float(np.abs(values).max()) or 1.0, self._shifts
        total = shifts.sum_of(
            lambda at: self._still.adjoint(shifts.shares[at, shifts.steps] * (values / unit))
        )
        return total * np.float64(unit)

    def _levelled(self, gain: float) -> _Levelled:
        """It gives the rows a length of about `gain`."""
        still, unit = self._still, self._still.brightest
        flat = still.forward(np.ones(still.shape)) / unit / math.sqrt(still.size_of_scene)
        white = np.random.RandomState(0).standard_normal(still.shape)
        length = float(np.std(still.forward(white - white.mean()) / unit))
        strength = max(float(np.linalg.norm(flat)), length)
        return _Levelled(gain / length / unit, flat / strength * math.sqrt(1 - length / strength))

    def _form(self, weights: Array | None, gain: float) -> FastForm:
        """The still scan's, with the moved rows times `gain`."""
        shifts, pixels, mixing = self._shifts, self._still.size_of_scene, None
        if self._still.is_dense:
            levelled = self._levelled(gain)
            mixing, shares, steps = replace(levelled, factor=1.0), shifts.shares, shifts.steps
            precisions = (np.ones(self.count) if weights is None else weights) / levelled.factor**2
            inner, roughness = self._still._scaled_products(levelled.factor), self.roughness
            still = FastForm(inner, pixels, levelled, precisions, True, roughness)
        else:
            still = self._still.fast_form(weights)
            order = still.convert
            assert isinstance(order, Reordering)
            shares, steps = np.float32(gain) * shifts.shares, shifts.steps[order.order]
            convert = replace(order, factors=gain * order.factors)
            still = replace(still, convert=convert, precisions=still.precisions / gain**2)
        picture, rows, back = buffer(still.size), buffer(self.count), buffer(still.size)
        there, home = (
            still.transform.plan_forward(picture, rows),
            still.transform.plan_adjoint(rows, back),
        )

        def forward(image: Array, out: Array) -> None:
            out[:] = 0
            for own, moved in zip(shares, shifts.each_of(image), strict=True):
                picture[:pixels].reshape(moved.shape)[:] = moved
                there()
                out += own.take(steps) * rows
            out[:] = mixing(out) if mixing else out

        def adjoint(values: Array, out: Array) -> None:
            values = mixing(values) if mixing else values

            def image(at: int) -> Array:
                rows[:] = shares[at].take(steps) * values
                home()
                return back[:pixels]

            out.reshape(self.shape)[:] = shifts.sum_of(image)

        return replace(
            still,
            transform=PlainTransform(self.size_of_scene, self.count, forward, adjoint),
            is_random=True,
        )

    def fast_form(self, weights: Array | None = None) -> FastForm:
        """On a moved scene the rows are still nearly orthonormal. On a finer one they are not."""
        if self.fineness == 1:
            return self._form(weights, 1.0)
        # This gain keeps a picture's energy.
        form = self._form(weights, math.sqrt(self.size_of_scene / self.count))
        return replace(form, size=self.size_of_scene, is_random=None, is_orthonormal=False)
