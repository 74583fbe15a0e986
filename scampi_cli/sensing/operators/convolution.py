"""A blur or a lensless camera: y[r, c] = Σ psf[i, j]·x[r − i + h//2, c − j + w//2]."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import Array, FastForm, Frame, Operator, Shape
from .components import COLOUR_CORRELATION
from .matrix import check_entries
from .stored import Stored, check_count

if TYPE_CHECKING:
    from .blur import Kernels

# Of the function's light. Its size is judged without the first, and a margin may miss the second.
_TAILS = 1e-3, 1e-6
# Pixels beyond those, and the most of the side: fringes need room to fade out before the edge.
_SPARE, _MOST_SPARE = 24, 1 / 4
_COMPACT = 0.2  # of the picture's side: a wider function is a lensless camera's
_SUMS_TO_ZERO = 1e-6  # of the sum of its sizes: what rounding to float32 leaves
_NOISE_BELOW_ZERO = 0.05  # of its peak: a function that goes lower is a filter, and no blur
_NAME = "the point-spread function"


def check_psf(psf: Array) -> None:
    """What holds whatever the picture."""
    if psf.dtype.kind not in "biuf" or not psf.size or (psf.ndim != 2 and psf.shape[:-2] != (3,)):
        raise InputError(
            f"{_NAME} is {psf.dtype} of shape {psf.shape}; it must be a grey or RGB picture"
        )
    for plane in psf.reshape(-1, *psf.shape[-2:]):
        check_entries(plane, _NAME)


def check_passes_light(psf: Array) -> None:
    """For a new camera. An archive that has such a function still opens."""
    check_psf(psf)
    if not _passes_light(psf.astype(np.float64)):
        raise InputError(
            f"{_NAME} sums to 0, so no picture of a point of light made it; check its dark level"
        )


def _passes_light(psf: Array) -> bool:
    return bool((np.abs(psf.sum((-2, -1))) > _SUMS_TO_ZERO * np.abs(psf).sum((-2, -1))).all())


def places_within(
    sensor: Shape, places: Array | None, part: Frame
) -> tuple[Shape, Array | None, Array]:
    """A part's shape, its measured pixels if not all, and their places among the readings."""
    rows, columns = (np.arange(side)[own] for side, own in zip(sensor, part, strict=True))
    shape, pixels = (rows.size, columns.size), np.add.outer(rows * sensor[1], columns).ravel()
    if places is None:
        return shape, None, pixels
    order = np.argsort(places, kind="stable")  # an archive may list them in any order
    found = order[np.minimum(np.searchsorted(places, pixels, sorter=order), places.size - 1)]
    is_read = places[found] == pixels
    return shape, np.flatnonzero(is_read), found[is_read]


@dataclass(frozen=True, eq=False)
class ConvolutionOperator(Operator):
    """The scene is dark beyond `shape`, which is the sensor's with its `margins`."""

    sensor: Shape
    psf: Array
    """(h, w), or (3, h, w) for red, green and blue."""
    places: Array | None = None
    """The sensor's pixels that were measured, if not all."""
    margins: tuple[Shape, Shape] = ((0, 0), (0, 0))
    """Above and below; left and right."""
    is_joint: bool = False
    """Whether it reads red, green and blue, one after the other."""
    known_reach: Shape | None = None
    """That of the sensor of which this is a part."""

    names, format_version, is_in_time = ("psf",), 3, False
    warnings: ClassVar[Mapping[str, str]] = {
        "the set-up seems wrong": (
            "the estimate cannot predict the pixels that were held out: the point-spread function "
            "probably does not belong to this picture, or the picture is only noise"
        ),
        "nothing stands out of the noise": (
            "the pixels that were held out are predicted no better than by a flat picture, so its "
            "detail may be noise; take it with more light"
        ),
        "fine detail cannot be told from noise": (
            "the pixels that were held out can hardly be predicted, so detail may have been taken "
            "for noise, or noise for detail; give --noise-variance"
        ),
        "the mean is unknown": "the kernel sums to 0, so the picture's mean is unknown",
        "the picture is negative": "the picture is negative: check --dark and --invert",
    }

    def __post_init__(self) -> None:
        sides = (side + sum(own) for side, own in zip(self.sensor, self.margins, strict=True))
        object.__setattr__(self, "shape", tuple(sides))

    @classmethod
    def checked(cls, shape: Shape, psf: Array, places: Array | None = None) -> ConvolutionOperator:
        check_psf(psf)
        limits.check_psf(psf.shape[-2:], shape)
        down, across = (
            slice(max(own // 2 - side + 1, 0), own // 2 + side)
            for own, side in zip(psf.shape[-2:], shape, strict=True)
        )
        if not psf[..., down, across].any(axis=(-2, -1)).all():
            raise InputError(
                f"{_NAME} moves the whole scene out of the frame, as its light is further from "
                "its centre than the picture is large; crop it around its light"
            )
        return cls(shape, psf.astype(np.float64), places)

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        psf, places = cls.stored_parts(stored, shape, needs_psf=True)
        assert psf is not None
        operator = cls.checked(shape, psf, places)
        check_count(count, operator.count, "'shape' and 'places' give")
        return operator

    @staticmethod
    def stored_parts(
        stored: Stored, shape: Shape, needs_psf: bool
    ) -> tuple[Array | None, Array | None]:
        """A sensor's point-spread function and measured pixels, where the archive has them."""
        psf = places = None
        if needs_psf or "psf" in stored:
            limits.check_psf((stored.size("psf") // 3, 1), (1, 1))
            psf = stored.real("psf")
        if "places" in stored:
            places = stored.distinct_indices("places", shape[0] * shape[1])
        return psf, places

    def arrays(self) -> dict[str, ArrayLike]:
        return {"psf": self.psf, **({} if self.places is None else {"places": self.places})}

    @property
    def planes(self) -> int:
        return 3 if self.is_joint else 1

    @property
    def plane_correlation(self) -> float:
        return COLOUR_CORRELATION * self.is_joint

    @property
    def frame(self) -> Frame:
        (top, _), (left, _) = self.margins
        return slice(top, top + self.sensor[0]), slice(left, left + self.sensor[1])

    @property
    def _pixels(self) -> int:
        return self.sensor[0] * self.sensor[1]

    @property
    def count(self) -> int:
        return self.planes * (self._pixels if self.places is None else self.places.size)

    @property
    def differs_by_plane(self) -> bool:
        return self.psf.ndim == 3 and not self.is_joint

    def of_plane(self, plane: int) -> Operator:
        return replace(self, psf=self.psf[plane]) if self.differs_by_plane else self

    def in_colour(self) -> ConvolutionOperator:
        return replace(self, is_joint=True)

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.psf.min() >= 0)

    @property
    def brightest(self) -> float:
        return float(self.psf.max())

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"surroundings": "dark" if self.shape == self.sensor else "lit"}

    def sees_mean(self) -> bool:
        return _passes_light(self.psf) or super().sees_mean()

    @cached_property
    def reach(self) -> Shape | None:
        if self.known_reach:
            return self.known_reach
        reaches, sizes = [], np.abs(self.psf).reshape(-1, *self.psf.shape[-2:]).sum(axis=0)
        for axis, side in enumerate(self.sensor):
            light = sizes.sum(axis=1 - axis)
            distances = np.abs(np.arange(light.size) - light.size // 2)
            beyond = light.sum() - np.cumsum(np.bincount(distances, light))
            most, all_but = (int(np.argmax(beyond <= tail * light.sum())) for tail in _TAILS)
            if most > _COMPACT * side:
                return None
            reaches.append(min(all_but, 2 * most + 1))
        return reaches[0], reaches[1]

    @property
    def flat_gains(self) -> Array | None:
        return np.atleast_1d(self.psf.sum((-2, -1))) if self.reach else None

    def with_margin(self) -> ConvolutionOperator | None:
        if self.reach is None or not any(self.reach):
            return None
        down, across = (
            reach + min(_SPARE, int(_MOST_SPARE * side))
            for reach, side in zip(self.reach, self.sensor, strict=True)
        )
        return replace(self, margins=((down, down), (across, across)))

    def narrowed(self, factor: float) -> ConvolutionOperator | None:
        from scipy import ndimage

        is_light = self.psf.min() > -_NOISE_BELOW_ZERO * self.psf.max()
        if (gains := self.flat_gains) is None or not (any(self.reach or ()) and is_light):
            return None
        planes, grid = self.psf.reshape(-1, *self.psf.shape[-2:]), np.indices(self.psf.shape[-2:])
        centre = np.reshape(ndimage.center_of_mass(np.abs(planes).sum(axis=0)), (2, 1, 1))
        places = centre + (grid - centre) / factor
        planes = np.array(
            [ndimage.map_coordinates(o, places, mode="grid-constant") for o in planes]
        )
        planes = np.maximum(planes, 0) if self.is_nonnegative else planes
        planes *= (gains / planes.sum((1, 2)))[:, None, None]
        return replace(self, psf=planes.reshape(self.psf.shape), known_reach=self.reach)

    def window(self, part: Frame) -> tuple[ConvolutionOperator, Array]:
        assert self.reach is not None
        down, across = (
            (
                max(reach, before) if own.start else before,
                max(reach, after) if own.stop < side else after,
            )
            for own, side, reach, (before, after) in zip(
                part, self.sensor, self.reach, self.margins, strict=True
            )
        )
        sensor, places, readings = places_within(self.sensor, self.places, part)
        own = replace(
            self, sensor=sensor, places=places, margins=(down, across), known_reach=self.reach
        )
        return own, self._in_each_plane(readings, self.count // self.planes)

    def _in_each_plane(self, places: Array, apart: int) -> Array:
        return np.add.outer(apart * np.arange(self.planes), places).ravel()

    @cached_property
    def _kernels(self) -> Kernels:
        """Without any border of zeros."""
        from .blur import Kernels

        values = self.psf.reshape(-1, *self.psf.shape[-2:])
        values = values.mean(axis=0, keepdims=True) if self.differs_by_plane else values
        rows, columns = (np.flatnonzero(values.any(axis=axes)) for axes in ((0, 2), (0, 1)))
        down, across = (
            side // 2 + before - int(lit[0])
            for side, (before, _), lit in zip(
                values.shape[1:], self.margins, (rows, columns), strict=True
            )
        )
        lit = values[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return Kernels(lit, (down, across))

    @cached_property
    def _spectra(self) -> tuple[Shape, Array]:
        from scipy import fft

        least = self._kernels.least_torus(self.shape, self.sensor)
        torus = fft.next_fast_len(least[0], True), fft.next_fast_len(least[1], True)
        return torus, fft.rfft2(self._kernels.on_torus(torus))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_spectra"}

    def _filtered(self, planes: Array, wanted: Shape, is_adjoint: bool) -> Array:
        from scipy import fft

        (torus, spectra), out = self._spectra, np.empty((self.planes, *wanted))
        for at, plane in enumerate(planes.astype(np.float64, copy=False)):
            gains, spectrum = spectra[at % len(spectra)], fft.rfft2(plane, torus)
            spectrum *= gains.conj() if is_adjoint else gains
            out[at] = fft.irfft2(spectrum, torus, overwrite_x=True)[: wanted[0], : wanted[1]]
        return out

    def forward(self, image: Array) -> Array:
        light = self._filtered(image.reshape(-1, *self.shape), self.sensor, False)
        return light.ravel()[self._rows]

    def adjoint(self, values: Array) -> Array:
        light = np.zeros((self.planes, *self.sensor))
        light.ravel()[self._rows] = values
        return self._filtered(light, self.shape, True).reshape(self.scene_shape)

    @property
    def _rows(self) -> Array | slice:
        """Each reading's place among the pixels of all the planes."""
        if self.places is None:
            return slice(None)
        return self._in_each_plane(self.places, self._pixels)

    def fast_form(self, weights: Array | None = None) -> FastForm:
        if self._is_worth_factorising:
            return super().fast_form(weights)
        return self.form_of_rows(self._rows, weights)

    def form_of_rows(self, rows: Array | slice, weights: Array | None, stride: int = 1) -> FastForm:
        """For readings at these places among the pixels, on lattices with this stride."""
        from .blur import Blur, OnGrid

        own, pixels = self._kernels, self.planes * self._pixels
        # The parts of one sensor must share their units, so theirs come from the kernel alone.
        factor = len(own.values) / np.abs(own.values).sum() if self.reach else self._energy_factor
        scaled = replace(own, values=own.values * factor)
        blur = Blur(scaled, self.shape, self.sensor, self.mixer, stride, bool(self.reach))
        precisions = np.zeros(pixels)
        precisions[rows] = (1.0 if weights is None else weights) / factor / factor
        return FastForm(
            blur,
            self.size_of_scene,
            OnGrid(rows, pixels, float(factor)),
            precisions,
            is_random=None,
            roughness=lambda: np.ones((2, pixels)),
            is_orthonormal=False,
            frame=self.frame,
            planes=self.planes,
            mixer=self.mixer,
            blur=blur,
        )
