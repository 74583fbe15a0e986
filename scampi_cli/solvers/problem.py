"""One plane's inverse problem, as every iteration sees it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..kernels.lattice import Lattice
from ..kernels.runtime.tasks import buffer
from ..sensing.operator import Array, FastForm, Shape


def inner(left: Array, right: Array) -> float:
    """A dot product in float64. np.dot would make the sum depend on BLAS's thread count."""
    return float(np.einsum("i,i", left, right, dtype=np.float64))


class Camera:
    """An operator's fast form, with what the planes that share it have in common."""

    def __init__(self, shape: Shape, form: FastForm) -> None:
        self.shape, self.form = shape, form
        self.pixels, self.size, self.rows = shape[0] * shape[1], form.size, form.gains.size
        self.lattice = Lattice(shape, form.size)
        self.typical_gain = float(np.median(form.gains))
        self.weights = buffer(self.rows, form.gains / self.typical_gain)

    def forward(self, image: Array) -> Array:
        """For work outside the loops: this allocates."""
        extended, out = buffer(self.size), buffer(self.rows)
        extended[: self.pixels] = image
        self.form.transform.plan_forward(extended, out)()
        return out

    def adjoint(self, values: Array) -> Array:
        out = buffer(self.size)
        self.form.transform.plan_adjoint(buffer(self.rows, values), out)()
        return out[: self.pixels]

    @cached_property
    def flat_response(self) -> Array:
        """The readings of a picture of ones."""
        return self.forward(np.ones(1, np.float32))

    @property
    def sees_mean(self) -> bool:
        return inner(self.flat_response, self.flat_response) > 1e-6 * self.rows / self.size

    @cached_property
    def anchors(self) -> Array:
        """Which rows mostly measure the mean. They are not random, and are never held out."""
        typical = self.pixels / self.size
        return self.flat_response**2 > typical * min(25, 0.4 * self.pixels / self.form.tiles)

    def smooth_response(self, seed: int) -> Array:
        """The squared readings of a random smooth picture; random rows give about 1 on average."""
        field = np.random.RandomState(seed).randint(-100, 101, self.shape, np.int8)
        picture = field.cumsum(axis=0, dtype=np.float32)
        picture[::-1] += picture  # or all of the energy would lie at the far edges
        picture = picture.cumsum(axis=1, out=picture).ravel()
        picture -= picture.mean()
        response = np.square(self.forward(picture), dtype=np.float64)
        energy = inner(picture, picture) - response[self.anchors].sum()
        return response * self.size / max(energy, 1e-20)

    @cached_property
    def smooth_power(self) -> Array:
        """How much of a typical picture each row sees."""
        return np.asarray(sum(self.smooth_response(seed) for seed in range(6))) / 6

    @cached_property
    def is_random(self) -> bool:
        """Whether every row sees about the same share of a picture, as AMP assumes."""
        free = ~self.anchors.reshape(self.form.tiles, -1).any(axis=0)
        if not free.any():
            return False
        response = self.smooth_response(0).reshape(self.form.tiles, -1)[:, free]
        evenness = np.median(response / np.maximum(response.mean(axis=1, keepdims=True), 1e-20))
        return bool(evenness > 0.2 and 1 / 3 < response.mean() < 3)  # Gaussians give 0.45 and 1

    @property
    def mixes_everything(self) -> bool:
        """Whether back-projected errors look like white noise over the whole picture."""
        return self.is_random and self.form.tiles == 1


@dataclass(frozen=True, eq=False)
class Problem:
    """y = F x + noise, where the picture in the archive's units is offset + scale · x."""

    camera: Camera
    y: Array
    weights: Array
    """A row's noise variance is noise / weight, so a weight of 0 holds it out of the fit."""
    noise: float | None
    offset: float = 0.0
    scale: float = 1.0
    bounds: tuple[float, float] | None = None
    guide: Array | None = None
    """A finished plane of the same scene, whose edges this one shares."""

    @classmethod
    def literal(cls, camera: Camera, y: Array, noise: float | None) -> Problem:
        return cls(camera, buffer(camera.rows, y), camera.weights, noise)

    @classmethod
    def normalised(
        cls, camera: Camera, y: Array, noise: float | None, bounds: tuple[float, float] | None
    ) -> Problem:
        """Give x a mean of 0 and a variance of about 1, so that no constant depends on units.

        A flat picture gets a scale of 0.
        """
        flat, trust = camera.flat_response.astype(np.float64), np.minimum(camera.weights, 1)
        if camera.sees_mean:
            offset = inner(trust * flat, y) / inner(trust * flat, flat)
            y = y - offset * flat
        else:
            offset, bounds = sum(bounds or ()) / 2, None
        largest = float(np.abs(y).max()) or 1.0
        energy = inner(trust * (y / largest), y / largest)
        if camera.is_random:
            energy *= camera.size / float(trust.sum())
        scale = largest * math.sqrt(energy / camera.pixels)
        if scale <= 1e-6 * abs(offset):  # only the rounding of float32 is left
            return cls(camera, buffer(camera.rows), camera.weights, 0.0, offset, 0.0)
        if noise is not None:
            noise = min(noise / scale / scale / camera.typical_gain, 1e12)
        if bounds is not None:
            low, high = (min(max((bound - offset) / scale, -1e30), 1e30) for bound in bounds)
            bounds = low, high
        return cls(
            camera, buffer(camera.rows, y / scale), camera.weights, noise, offset, scale, bounds
        )

    def restore(self, image: Array) -> Array:
        """The picture in the archive's units."""
        pixels = image.astype(np.float64).reshape(self.camera.shape)
        pixels *= self.scale
        pixels += self.offset
        return pixels

    def without(self, rows: Array) -> Problem:
        weights = buffer(self.camera.rows, self.weights)
        weights[rows] = 0
        return replace(self, weights=weights)

    @cached_property
    def fitted_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @property
    def noise_unit(self) -> float:
        """The archive's noise variance for each unit of this problem's."""
        return self.scale * self.scale * self.camera.typical_gain
