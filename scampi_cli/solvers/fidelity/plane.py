"""The data term of one exposure, in units that suit the priors."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from .operator import FastOperator

Bounds = tuple[float, float] | None

LARGEST_VARIANCE = 1e12  # for pixels of variance 1: its square still fits float32
USUAL_SMOOTHING = 0.03  # the weight of the squared gradient, where no prior was fitted
_AFTER_PRIOR = 0.4  # a denoiser's error over that of the linear estimate
_LEAST_SPARE = 5  # combinations of the readings that see only noise: with fewer, Δ may sink to 0
_LEAST_TV = 0.01  # for pixels of variance 1: it still decides what no row sees
_TV_PER_NOISE = 0.5  # times Δ over the error: enough to hold the weak rows
_FLAT_SPECTRUM = 1.3  # α, which is 2 for edges
_UNKNOWN = Noise()
_FLAT = 1e-6  # of the mean: only the rounding of float32 is left
_LARGE = 200_000  # pixels: means over so many are sure enough for shortcuts


def may_hurry(pixels: int, noise_source: str) -> bool:
    """Whether a solve may give up a few hundredths of a decibel for a third of its time.

    Not under a given Δ, since users' regression baselines rest on those results.
    """
    return pixels >= _LARGE and noise_source != "given"


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """A power law that was fitted to a plane's readings: see `gaussian_prior.py`."""

    noise: float
    level: float
    exponent: float
    """The power at the frequency f is level · f^−exponent."""
    freedom: float
    """The fraction of the readings' combinations that see only noise."""
    error: float
    """The rms error that its linear estimate expects."""
    image: Array | None = None
    """That estimate, flat, where the fit has made it."""

    def penalties(self, frequencies: Array) -> Array:
        """Δ over the power at each. The first is the mean, which is free."""
        penalties = self.noise / self.level * frequencies**self.exponent
        penalties[0, 0] = 0
        return penalties


@dataclass(frozen=True, eq=False)
class Plane:
    """y = F x + noise, where the picture in the archive's units is offset + scale · x.

    For a camera that mixes planes, x is their components, one below the other.
    """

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
    noise_source: str = "given"
    noise_ceiling: float = 0.0
    """These two are as in `Noise`."""

    @classmethod
    def literal(cls, operator: FastOperator, y: Array, noise: float | None) -> Plane:
        """In the archive's units, as the published iterations take it."""
        return cls(operator, buffer(operator.rows, y), operator.weights, noise)

    @classmethod
    def normalised(
        cls,
        operator: FastOperator,
        y: Array,
        noise: Noise = _UNKNOWN,
        bounds: Bounds = None,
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
        y = _as_read(operator, y)
        largest = float(np.abs(y).max()) or 1.0
        energy = inner(shares * (y / largest), y / largest)
        if operator.is_random:
            energy *= operator.size / float(shares.sum())
        scale = largest * math.sqrt(energy / operator.pixels)
        if scale <= _FLAT * abs(offset):
            return cls(operator, buffer(operator.rows), operator.weights, 0.0, offset, 0.0)
        variance, ceiling = (
            one and min(one / scale / scale / operator.typical_precision, LARGEST_VARIANCE)
            for one in (noise.variance, noise.ceiling)
        )
        if bounds is not None:
            low, high = (min(max((bound - offset) / scale, -1e30), 1e30) for bound in bounds)
            bounds = low, high
        y = buffer(operator.rows, y / scale)
        return cls(
            operator, y, operator.weights, variance, offset, scale, bounds,
            noise_source=noise.source, noise_ceiling=ceiling or 0.0,
        )  # fmt: skip

    @property
    def may_hurry(self) -> bool:
        """See `may_hurry`."""
        return may_hurry(self.operator.pixels, self.noise_source)

    def for_readings(self, operator: FastOperator, readings: Array) -> Plane:
        """Another part of the same sensor, in these units and under this prior."""
        rows = operator.convert(readings) - self.offset * operator.flat_response.astype(np.float64)
        y = buffer(operator.rows, _as_read(operator, rows) / (self.scale or 1.0))
        prior = self.prior and replace(self.prior, image=None)
        return replace(self, operator=operator, y=y, weights=operator.weights, prior=prior)

    def rescaled(self, scale: float) -> Plane:
        """The same problem in another unit, which the planes of a stack then share."""
        ratio = self.scale / scale
        noise = None if self.noise is None else self.noise * ratio * ratio
        bounds = self.bounds and (
            max(self.bounds[0] * ratio, -1e30),
            min(self.bounds[1] * ratio, 1e30),
        )
        y, ceiling = buffer(self.y.size, self.y * ratio), self.noise_ceiling * ratio * ratio
        return replace(self, y=y, noise=noise, scale=scale, bounds=bounds, noise_ceiling=ceiling)

    def restore(self, image: Array) -> Array:
        """The picture in the archive's units."""
        pixels = self.operator.to_planes(image.astype(np.float64)).reshape(self.operator.shape)
        pixels *= self.scale
        pixels += self.offset
        return pixels

    def clip(self, image: Array) -> Array:
        """Bring a flat picture within the bounds, in place, and return it."""
        if self.bounds:
            planes = self.operator.to_planes(image)
            planes.clip(*self.bounds, out=planes)
            if planes is not image:
                image[:] = self.operator.from_planes(planes)
        return image

    @property
    def shows_noise(self) -> bool:
        """Whether Δ is known, or the readings had room to show it."""
        if self.prior and self.noise_source == "estimated":
            return self.prior.freedom * self.fitted_rows > _LEAST_SPARE
        return self.noise is not None

    @property
    def filling_weight(self) -> float:
        """A weight of TV that fills in what the rows miss, and removes little else."""
        return _TV_PER_NOISE * self.prior.noise / self.prior.error if self.prior else _LEAST_TV

    @property
    def as_read(self) -> Array:
        """y, in which a dark tile reads only noise: tiles get the mean's readings back."""
        if self.operator.form.tiles == 1:
            return self.y
        return self.y + self.offset / self.scale * self.operator.flat_response * (self.weights > 0)

    @property
    def rows_predict_each_other(self) -> bool:
        """Whether the linear estimate's residual already tests each reading against the rest."""
        return self.prior is not None

    @property
    def strength_is_known(self) -> bool:
        """Whether Δ and the linear error set a prior's strength, and held-out rows do not.

        Under a blur, a pixel shares its error with the neighbours that predict it, so they would
        reward a picture that fits that error.
        """
        blur = self.operator.form.blur
        return bool(self.prior and blur and blur.is_compact)

    @property
    def may_be_points(self) -> bool:
        """Whether it is a blur of a grey scene with a flat spectrum."""
        is_flat = self.prior is not None and self.prior.exponent < _FLAT_SPECTRUM
        return is_flat and self.strength_is_known and self.operator.planes == 1

    @property
    def linear_error(self) -> float:
        """The rms error that the linear estimate expects, where it has a prior; or else 0."""
        return self.prior.error if self.prior else 0.0

    @property
    def freedom(self) -> float:
        """Where it has a prior, the fraction of the readings that only show noise; or else 1."""
        return self.prior.freedom if self.prior else 1.0

    @property
    def unmeasured_share(self) -> float:
        """Of a typical picture's energy, what ordered patterns miss; and 0 for other rows."""
        return self.operator.missed_share if self.operator.is_ordered else 0.0

    def error_parts(self, kept: float, hidden: float, held_out: float) -> dict[str, float]:
        """The sizes in `assessment/error_range.py`, for each pixel.

        `kept` and `hidden` are energies of noise, and `held_out` is the error of one such row.
        """
        operator = self.operator
        sizes = dict[str, float]()
        if self.prior:
            part = "unresolved" if operator.form.groups is None else "scanned"
            return {"blurred" if operator.form.blur else part: self.prior.error**2}
        if operator.adds_planes:
            return {"added": held_out}
        lacking = operator.size - operator.measured
        if operator.is_random or operator.is_complete:
            sizes["sampled"] = lacking * held_out
        else:
            sizes |= {"unsampled": lacking, "coarse": self.unmeasured_share**2 * operator.pixels}
        sizes |= {"kept": kept, "hidden": hidden}
        # A colour plane has only a part of each component's error.
        mixer = operator.form.mixer
        share = 1.0 if mixer is None else float(np.sum(mixer**2)) / len(mixer)
        return {name: share * size / operator.pixels for name, size in sizes.items()}

    def pixel_error(self, held_out_error: float) -> float:
        """The rms error of a picture that misses the held-out rows by this variance.

        Weak rows hide most of an error, so there the linear estimate's own is the better guess.
        """
        return self.prior.error if self.prior else math.sqrt(held_out_error)

    def back_projected_error(self, held_out_error: float) -> float:
        """σ of the noise that a data step from such a picture hands to a denoiser."""
        if self.prior:
            return _AFTER_PRIOR * self.prior.error
        return math.sqrt(held_out_error / self.operator.rate)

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


def _as_read(operator: FastOperator, rows: Array) -> Array:
    """0 where there was no reading."""
    if operator.measured == operator.rows:
        return rows
    is_read = operator.weights > 0
    is_read[operator.form.clipped] = True
    return np.where(is_read, rows, 0)


SMOOTH_PICTURES: weakref.WeakKeyDictionary[Plane, Array] = weakref.WeakKeyDictionary()
"""A plane's linear estimate, once it is known. Every method starts from it, as does its rival."""
Stack = Sequence[Plane]
"""K planes of one shape that a method solves together. Reports use the units of the first."""
