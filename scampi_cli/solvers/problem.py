"""The inverse problem: a stack of planes, each with its readings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.runtime.tasks import buffer
from ..sensing.operators.base import Array
from ..sensing.operators.conjugate_gradients import inner
from .fast_operator import FastOperator

Bounds = tuple[float, float] | None

LARGEST_VARIANCE = 1e12  # for pixels of variance 1: its square still fits float32
_FLAT = 1e-6  # of the mean: only the rounding of float32 is left


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """A power law that was fitted to a plane's readings: see `methods/gaussian_prior.py`."""

    stiffness: Array
    """Δ over the power of each DCT coefficient."""
    noise: float
    exponent: float
    freedom: float
    """The fraction of the readings' combinations that see only noise."""
    error: float
    """The rms error that its linear estimate expects."""
    image: Array
    """That estimate, flat."""


@dataclass(frozen=True, eq=False)
class Plane:
    """y = F x + noise, where the picture in the archive's units is offset + scale · x."""

    operator: FastOperator
    y: Array
    weights: Array
    """A row's noise variance is noise / weight, so a weight of 0 holds it out of the fit."""
    noise: float | None
    offset: float = 0.0
    scale: float = 1.0
    bounds: Bounds = None
    guide: Array | None = None
    """A finished plane of the same scene, whose edges this one shares."""
    prior: GaussianPrior | None = None
    """Where the rows are not orthonormal, and so do not show a picture's error by themselves."""
    noise_is_measured: bool = False
    """Whether Δ came from the sums of pairs or from still frames, where no detail can mimic it."""

    @classmethod
    def literal(cls, operator: FastOperator, y: Array, noise: float | None) -> Plane:
        """In the archive's units, as the published iterations take it."""
        return cls(operator, buffer(operator.rows, y), operator.weights, noise)

    @classmethod
    def normalised(
        cls,
        operator: FastOperator,
        y: Array,
        noise: float | None,
        bounds: Bounds,
        mean: float | None = None,
    ) -> Plane:
        """Give x a mean of 0 and a variance of about 1, so that no constant depends on units.

        A flat picture gets a scale of 0. A plane of a stack may be given its mean.
        """
        flat, shares = operator.flat_response.astype(np.float64), np.minimum(operator.weights, 1)
        if operator.sees_mean or mean is not None:
            offset = inner(shares * flat, y) / inner(shares * flat, flat) if mean is None else mean
            y = y - offset * flat
        else:
            middle = sum(bounds or ()) / 2
            offset, bounds = middle if math.isfinite(middle) else 0.0, None
        if operator.measured < operator.rows:
            y = np.where(shares > 0, y, 0)
        largest = float(np.abs(y).max()) or 1.0
        energy = inner(shares * (y / largest), y / largest)
        if operator.is_random:
            energy *= operator.size / float(shares.sum())
        scale = largest * math.sqrt(energy / operator.pixels)
        if scale <= _FLAT * abs(offset):
            return cls(operator, buffer(operator.rows), operator.weights, 0.0, offset, 0.0)
        if noise is not None:
            noise = min(noise / scale / scale / operator.typical_precision, LARGEST_VARIANCE)
        if bounds is not None:
            low, high = (min(max((bound - offset) / scale, -1e30), 1e30) for bound in bounds)
            bounds = low, high
        y = buffer(operator.rows, y / scale)
        return cls(operator, y, operator.weights, noise, offset, scale, bounds)

    def rescaled(self, scale: float) -> Plane:
        """The same problem in another unit, which the planes of a stack then share."""
        ratio = self.scale / scale
        noise = None if self.noise is None else self.noise * ratio * ratio
        bounds = self.bounds and (
            max(self.bounds[0] * ratio, -1e30),
            min(self.bounds[1] * ratio, 1e30),
        )
        return replace(
            self, y=buffer(self.y.size, self.y * ratio), noise=noise, scale=scale, bounds=bounds
        )

    def restore(self, image: Array) -> Array:
        """The picture in the archive's units."""
        pixels = image.astype(np.float64).reshape(self.operator.shape)
        pixels *= self.scale
        pixels += self.offset
        return pixels

    def tile_energies(self, factors: Array) -> Array:
        """Of each tile's rows times `factors`, less what its own brightness explains."""
        operator = self.operator
        rows, flat = (
            (one * factors * operator.testable).reshape(operator.form.tiles, -1).astype(np.float64)
            for one in (self.y, operator.flat_response)
        )
        means = np.sum(rows * flat, 1) / (np.sum(flat**2, 1) + 1e-30)
        return np.sum((rows - means[:, None] * flat) ** 2, axis=1)

    def without(self, rows: Array) -> Plane:
        """The same plane with these rows held out."""
        weights = buffer(self.operator.rows, self.weights)
        weights[rows] = 0
        return replace(self, weights=weights)

    @property
    def shares(self) -> Array:
        """How much each row counts in a mean: a noisy one less, and a quiet one no more."""
        return np.minimum(self.weights, 1)

    @cached_property
    def fitted_rows(self) -> int:
        """How many rows have a weight."""
        return int(np.count_nonzero(self.weights))

    @property
    def noise_unit(self) -> float:
        """The archive's noise variance for each unit of this plane's."""
        return self.scale * self.scale * self.operator.typical_precision


Stack = Sequence[Plane]
"""K planes of one shape that a method solves together. Reports use the units of the first."""
