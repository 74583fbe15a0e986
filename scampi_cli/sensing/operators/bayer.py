"""A colour sensor, each of whose pixels reads red, green or blue; alone, or behind a blur."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .base import Array, Frame, Operator, Shape
from .convolution import ConvolutionOperator
from .stored import Stored, check_count

MOSAICS = ("RGGB", "BGGR", "GRBG", "GBRG")
"""The colours of the top left 2×2 pixels, in reading order."""

_COLOUR_CORRELATION = 0.55  # below a photograph's 0.9, which would blur the edges between colours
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

    @classmethod
    def checked(
        cls, sensor: Shape, mosaic: str, psf: Array | None = None, places: Array | None = None
    ) -> BayerOperator:
        if mosaic not in MOSAICS:
            raise InputError(f"the mosaic is {mosaic[:20]!r}; choose from {', '.join(MOSAICS)}")
        if min(sensor) < 2:
            raise InputError("a mosaic needs at least 2x2 pixels; check the picture")
        optics = None if psf is None else ConvolutionOperator.checked(sensor, psf)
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
        return _COLOUR_CORRELATION

    @property
    def count(self) -> int:
        return self._seen.size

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

    @cached_property
    def _blurs(self) -> list[Operator]:
        return [self.optics.of_plane(colour) for colour in range(3)] if self.optics else []

    def forward(self, image: Array) -> Array:
        if self._blurs:
            image = np.array(
                [one.forward(own) for one, own in zip(self._blurs, image, strict=True)]
            )
        return image.ravel()[self._seen].astype(np.float64)

    def adjoint(self, values: Array) -> Array:
        planes = np.zeros((3, self.sensor[0] * self.sensor[1]))
        planes.ravel()[self._seen] = values
        if self._blurs:
            return np.array(
                [one.adjoint(own) for one, own in zip(self._blurs, planes, strict=True)]
            )
        return planes.reshape(self.scene_shape)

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
            for colour, blur in enumerate(self._blurs):
                planes[colour] = blur.least_norm(planes[colour].reshape(1, -1))[0]
            pictures.append(planes)
        return np.array(pictures)

    def with_margin(self) -> tuple[Operator, Frame] | None:
        if not (self.optics and (widened := self.optics.with_margin())):
            return None
        return replace(self, optics=widened[0]), widened[1]
