"""A blur or a lensless camera: y[r, c] = Σ psf[i, j]·x[r − i + h//2, c − j + w//2]."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import Array, Fill, Frame, Operator, PlainTransform, Shape, Transform
from .matrix import check_entries
from .stored import Stored, check_count

_NEGLIGIBLE = 1e-3  # of the function's light: what may come from beyond the margin
_COMPACT = 0.2  # of the picture's side: a wider function is a lensless camera's


@dataclass(frozen=True, eq=False)
class ConvolutionOperator(Operator):
    """The scene is dark beyond `shape`, which is the sensor's with `margin` on every side."""

    shape: Shape
    psf: Array
    """(h, w), or (3, h, w) for red, green and blue."""
    places: Array | None = None
    """The sensor's pixels that were measured, if not all."""
    margin: Shape = (0, 0)

    names, format_version, is_in_time = ("psf",), 3, False

    @classmethod
    def checked(cls, shape: Shape, psf: Array, places: Array | None = None) -> ConvolutionOperator:
        if (
            psf.dtype.kind not in "biuf"
            or not psf.size
            or (psf.ndim != 2 and psf.shape[:-2] != (3,))
        ):
            raise InputError(
                f"the point-spread function is {psf.dtype} of shape {psf.shape}; it must be a grey "
                "or RGB picture"
            )
        limits.check_psf(psf.shape[-2:], shape)
        for plane in psf.reshape(-1, *psf.shape[-2:]):
            check_entries(plane, "the point-spread function")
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
    def _sensor(self) -> Shape:
        return self.shape[0] - 2 * self.margin[0], self.shape[1] - 2 * self.margin[1]

    @property
    def _frame(self) -> Frame:
        (down, across), (height, width) = self.margin, self._sensor
        return slice(down, down + height), slice(across, across + width)

    @property
    def count(self) -> int:
        return self._sensor[0] * self._sensor[1] if self.places is None else self.places.size

    @property
    def differs_by_plane(self) -> bool:
        return self.psf.ndim == 3

    def of_plane(self, plane: int) -> Operator:
        return replace(self, psf=self.psf[plane]) if self.differs_by_plane else self

    @property
    def _grey(self) -> Array:
        return self.psf.reshape(-1, *self.psf.shape[-2:]).mean(axis=0)

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.psf.min() >= 0)

    @property
    def brightest(self) -> float:
        return float(self.psf.max())

    def with_margin(self) -> tuple[ConvolutionOperator, Frame] | None:
        reaches = []
        for axis, side in enumerate(self.shape):
            light = np.abs(self._grey).sum(axis=1 - axis)
            distances = np.abs(np.arange(light.size) - light.size // 2)
            beyond = light.sum() - np.cumsum(np.bincount(distances, light))
            reaches.append(int(np.argmax(beyond <= _NEGLIGIBLE * light.sum())))
            if reaches[-1] > _COMPACT * side:
                return None
        down, across = reaches
        wider = replace(
            self,
            shape=(self.shape[0] + 2 * down, self.shape[1] + 2 * across),
            margin=(down, across),
        )
        return (wider, wider._frame) if down or across else None

    def _products(self, factor: float, dtype: Any) -> tuple[Fill, Fill]:
        """The transform is just long enough that nothing wraps round onto the sensor."""
        from scipy import fft

        from ...kernels.runtime.thread_pool import current

        psf, frame = self._grey * factor, self._frame
        sides = [
            fft.next_fast_len(max(side + own // 2, own), real=True)
            for side, own in zip(self.shape, psf.shape, strict=True)
        ]
        centred = np.zeros(sides)
        centred[: len(psf), : psf.shape[1]] = psf
        centred = np.roll(centred, [-(own // 2) for own in psf.shape], (0, 1))
        response = fft.rfft2(centred).astype(np.result_type(dtype, np.complex64))
        conjugate, scene = response.conj(), (slice(self.shape[0]), slice(self.shape[1]))

        def filtered(picture: Array, gains: Array, part: Frame) -> Array:
            """Rows that are known to be empty, or are not wanted, are not transformed."""
            options = {"workers": current.pool.size if current.pool else 1}
            spectrum = fft.fft(
                fft.rfft(picture, sides[1], **options), sides[0], 0, overwrite_x=True, **options
            )
            spectrum *= gains
            spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True, **options)[part[0]]
            return fft.irfft(spectrum, sides[1], **options)[:, part[1]]

        def forward(image: Array, out: Array) -> None:
            readings = filtered(image.reshape(self.shape), response, frame).ravel()
            out[:] = readings if self.places is None else readings[self.places]

        def adjoint(values: Array, out: Array) -> None:
            sensor, picture = np.zeros(self._sensor, dtype), np.zeros(self.shape, dtype)
            sensor.ravel()[slice(None) if self.places is None else self.places] = values
            picture[frame] = sensor
            out.reshape(self.shape)[:] = filtered(picture, conjugate, scene)

        return forward, adjoint

    @cached_property
    def _exact(self) -> tuple[Fill, Fill]:
        return self._products(1.0, np.float64)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_exact"}

    def forward(self, image: Array) -> Array:
        self._exact[0](image.astype(np.float64), out := np.empty(self.count))
        return out

    def adjoint(self, values: Array) -> Array:
        self._exact[1](values, out := np.empty(self.shape))
        return out

    def _scaled_products(self, factor: float) -> Transform:
        pixels = self.shape[0] * self.shape[1]
        return PlainTransform(pixels, self.count, *self._products(factor, np.float32))
