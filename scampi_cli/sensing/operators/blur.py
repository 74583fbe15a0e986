"""A convolution as the solvers run it: in float32 on a torus, with a row for every pixel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.circular_filter import CircularFilter
from ...kernels.runtime.tasks import Action, buffer, in_turn
from .arrays import Array, Shape


@dataclass(frozen=True, eq=False)
class Kernels:
    """y[k, r, c] = Σ values[k, i, j]·x[k, r − i + origin[0], c − j + origin[1]]"""

    values: Array
    origin: Shape

    @property
    def shift(self) -> Shape:
        """From a pixel of the sensor to the middle of the scene that it sees."""
        sizes = np.abs(self.values)
        down, across = (
            origin - round(np.average(np.arange(light.size), weights=light))
            for origin, light in zip(
                self.origin, (sizes.sum((0, 2)), sizes.sum((0, 1))), strict=True
            )
        )
        return down, across

    def turned(self) -> Kernels:
        """By 180°, about the middle of their light."""
        turned = Kernels(self.values[:, ::-1, ::-1], (0, 0))
        down, across = np.subtract(self.shift, turned.shift).tolist()
        return Kernels(turned.values, (down, across))

    def least_torus(self, scene: Shape, sensor: Shape) -> Shape:
        """On which nothing wraps round onto the sensor."""
        down, across = (
            max(own + max(size - 1 - origin, 0), seen + max(origin, 0))
            for own, seen, size, origin in zip(
                scene, sensor, self.values.shape[1:], self.origin, strict=True
            )
        )
        return down, across

    def on_torus(self, torus: Shape) -> Array:
        rows, columns = (
            (np.arange(size) - origin) % side
            for size, origin, side in zip(self.values.shape[1:], self.origin, torus, strict=True)
        )
        places, size = np.add.outer(rows * torus[1], columns).ravel(), torus[0] * torus[1]
        wrapped = [np.bincount(places, one.ravel(), size) for one in self.values]
        return np.reshape(wrapped, (-1, *torus))

    def seen_powers(self, torus: Shape, tapers: Sequence[Array]) -> Array:
        """|H|² as a window sees it: smeared by the spectra of its tapers, down and across."""
        from scipy import fft

        sides = self.values.shape[1:]
        sizes = [fft.next_fast_len(2 * side - 1, True) for side in sides]
        lags = fft.irfft2(np.abs(fft.rfft2(self.values, sizes)) ** 2, sizes)
        lags = np.roll(lags, (sides[0] - 1, sides[1] - 1), (1, 2))
        down, across = (
            np.interp(
                np.abs(np.arange(size) - side + 1),
                np.arange(taper.size),
                np.correlate(taper, taper, "full")[taper.size - 1 :] / (taper @ taper),
                right=0,
            )
            for size, side, taper in zip(sizes, sides, tapers, strict=True)
        )
        wrapped = Kernels(lags * down[:, None] * across, (sides[0] - 1, sides[1] - 1))
        return np.maximum(fft.fft2(wrapped.on_torus(torus)).real, 0)


@dataclass(frozen=True, eq=False)
class OnGrid:
    """The `RowMap` that puts readings in their pixels, and 0 in those that have none."""

    places: Array | slice
    pixels: int
    factor: float
    keeps_rows = True

    def __call__(self, readings: Array) -> Array:
        rows = np.zeros((*readings.shape[:-1], self.pixels))
        rows[..., self.places] = readings * self.factor
        return rows

    def adjoint(self, values: Array) -> Array:
        return values[self.places].astype(np.float64) * self.factor

    def diagonal(self, precisions: Array) -> Array:
        return self.adjoint(precisions) * self.factor


@dataclass(frozen=True, eq=False)
class Blur:
    """A `Transform`. There is one kernel for each plane, or one for all."""

    kernels: Kernels
    scene: Shape
    sensor: Shape
    mixer: Array | None
    stride: int
    """Each plane is read on lattices with this spacing: 2 under a mosaic."""
    is_compact: bool

    @property
    def planes(self) -> int:
        return 1 if self.mixer is None else len(self.mixer)

    @cached_property
    def filter(self) -> CircularFilter:
        return CircularFilter(self.kernels.least_torus(self.scene, self.sensor), self.planes)

    @cached_property
    def gains(self) -> Array:
        from scipy import fft

        own, gains = self.filter, self.filter.new_gains()
        wrapped = self.kernels.on_torus(own.shape).astype(np.float32)
        spectra = fft.rfftn(wrapped, axes=(2, 1)) * own.unit
        gains[..., 0, :], gains[..., 1, :] = own.arranged(spectra.real), own.arranged(spectra.imag)
        return gains

    @cached_property
    def powers(self) -> Array:
        """|H|² of each plane, arranged as the gains are."""
        if self.is_compact:
            return np.sum((self.gains / self.filter.unit) ** 2, axis=-2)
        torus, tapers = self.filter.shape, list(map(np.ones, self.scene))
        seen = self.kernels.seen_powers(torus, tapers)[:, : torus[0] // 2 + 1]
        return np.repeat(self.filter.arranged(seen), self.planes // len(seen), axis=0)

    def _mixing(self, mixer: Array, source: Array, out: Array) -> Action:
        size, narrow = self.planes * self.scene[0] * self.scene[1], mixer.astype(np.float32)
        source, out = (one[:size].reshape(self.planes, -1) for one in (source, out))

        def mix() -> None:
            np.matmul(narrow, source, out=out)

        return mix

    @cached_property
    def _own_planes(self) -> Array:
        return buffer(self.planes * self.scene[0] * self.scene[1])

    def plan_forward(self, image: Array, out: Array) -> Action:
        planes = image if self.mixer is None else self._own_planes
        blur = self.filter.plan(planes, self.scene, self.gains, out, self.sensor)
        return (
            blur if self.mixer is None else in_turn(self._mixing(self.mixer, image, planes), blur)
        )

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        planes = out if self.mixer is None else self._own_planes
        blur = self.filter.plan(values, self.sensor, self.gains, planes, self.scene, sign=-1)
        return (
            blur if self.mixer is None else in_turn(blur, self._mixing(self.mixer.T, planes, out))
        )
