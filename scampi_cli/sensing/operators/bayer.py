"""A colour sensor, each of whose pixels reads red, green or blue; alone, or behind a blur."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .base import Array, FastForm, Frame, Operator, Shape
from .components import COLOUR_CORRELATION
from .convolution import ConvolutionOperator, places_within
from .stored import Stored, check_count

MOSAICS = ("RGGB", "BGGR", "GRBG", "GBRG")
"""The colours of the top left 2×2 pixels, in reading order."""

_TENT = np.outer([1, 2, 1], [1, 2, 1])[None]


@dataclass(frozen=True, eq=False)
class BayerOperator(Operator):
    """y[r, c] = (psf ∗ x)[colour of (r, c), r, c], for a (3, H, W) scene."""

    sensor: Shape
    mosaic: str
    optics: ConvolutionOperator | None = None
    places: Array | None = None
    """The sensor's pixels that were measured, if not all."""

    names, format_version, is_in_time = ("bayer",), 4, False
    warnings = ConvolutionOperator.warnings

    @classmethod
    def checked(
        cls, sensor: Shape, mosaic: str, psf: Array | None = None, places: Array | None = None
    ) -> BayerOperator:
        if mosaic not in MOSAICS:
            raise InputError(f"the mosaic is {mosaic[:20]!r}; choose from {', '.join(MOSAICS)}")
        if min(sensor) < 2:
            raise InputError("a mosaic needs at least 2x2 pixels; check the picture")
        optics = None if psf is None else ConvolutionOperator.checked(sensor, psf).in_colour()
        return cls(sensor, mosaic, optics, places)

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        psf, places = ConvolutionOperator.stored_parts(stored, shape, needs_psf=False)
        operator = cls.checked(shape, stored.word("mosaic"), psf, places)
        check_count(count, operator.count, "'shape' and 'places' give")
        return operator

    def arrays(self) -> dict[str, ArrayLike]:
        own = {"mosaic": self.mosaic} | ({} if self.places is None else {"places": self.places})
        return {**own, **(self.optics.arrays() if self.optics else {})}

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", self.optics.shape if self.optics else self.sensor)

    @property
    def planes(self) -> int:
        return 3

    @property
    def plane_correlation(self) -> float:
        return COLOUR_CORRELATION

    @property
    def count(self) -> int:
        return self.sensor[0] * self.sensor[1] if self.places is None else self.places.size

    @property
    def frame(self) -> Frame:
        return self.optics.frame if self.optics else super().frame

    @property
    def reach(self) -> Shape | None:
        return self.optics.reach if self.optics else (0, 0)

    @property
    def flat_gains(self) -> Array | None:
        return self.optics.flat_gains if self.optics else np.ones(1)

    @property
    def parameters(self) -> Mapping[str, str]:
        return self.optics.parameters if self.optics else {}

    def sees_mean(self) -> bool:
        return self.optics is None or self.optics.sees_mean()

    @property
    def is_nonnegative(self) -> bool:
        return self.optics is None or self.optics.is_nonnegative

    @property
    def brightest(self) -> float:
        return self.optics.brightest if self.optics else 1.0

    @cached_property
    def _seen(self) -> Array:
        """For each reading, its place among the three planes that reach the sensor."""
        (height, width), colours = self.sensor, np.array(list(map("RGB".index, self.mosaic)))
        places = np.arange(height * width) if self.places is None else self.places.astype(np.intp)
        rows, columns = np.divmod(places, width)
        return colours[2 * (rows % 2) + columns % 2] * (height * width) + places

    def forward(self, image: Array) -> Array:
        light = self.optics.forward(image) if self.optics else image
        return light.ravel()[self._seen].astype(np.float64)

    def adjoint(self, values: Array) -> Array:
        light = np.zeros(3 * self.sensor[0] * self.sensor[1])
        light[self._seen] = values
        return self.optics.adjoint(light) if self.optics else light.reshape(self.scene_shape)

    def fast_form(self, weights: Array | None = None) -> FastForm:
        if self.optics is None or self._is_worth_factorising:
            return super().fast_form(weights)
        return self.optics.form_of_rows(self._seen, weights, stride=2)

    def least_norm(self, y: Array) -> Array:
        """The smallest picture would be the dim mosaic itself, so each colour is filled in first.

        A missing value is the mean of its neighbours under a tent, which is bilinear interpolation.
        """
        from scipy.ndimage import convolve

        bare = replace(self, optics=None)
        shares = convolve(seen := bare.adjoint(np.ones(self.count)), _TENT, mode="constant")
        pictures = []
        for mosaic in map(bare.adjoint, y):
            around = convolve(mosaic, _TENT, mode="constant") / np.maximum(shares, 1)
            planes = np.where(seen > 0, mosaic, around)
            if self.optics:
                blurs = map(replace(self.optics, is_joint=False).of_plane, range(3))
                for plane, blur in zip(planes, blurs, strict=True):
                    plane[:] = blur.least_norm(plane.reshape(1, -1))[0]
            pictures.append(planes)
        return np.array(pictures)

    def with_margin(self) -> Operator | None:
        wider = self.optics and self.optics.with_margin()
        return wider and replace(self, optics=wider)

    def narrowed(self, factor: float) -> Operator | None:
        narrower = self.optics and self.optics.narrowed(factor)
        return narrower and replace(self, optics=narrower)

    def window(self, part: Frame) -> tuple[Operator, Array]:
        sensor, places, readings = places_within(self.sensor, self.places, part)
        optics = self.optics and self.optics.window(part)[0]
        return replace(self, sensor=sensor, optics=optics, places=places), readings
