"""A picture as floating-point planes, and what can be done to it before it is measured."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .. import limits
from ..errors import InputError
from .operators.base import Array, Shape

_BT601 = (0.299, 0.587, 0.114)


_has_gaps = contextvars.ContextVar("has_gaps", default=False)
_may_be_complex = contextvars.ContextVar("may_be_complex", default=False)
_own_check = contextvars.ContextVar[Callable[[Shape], None] | None]("own_check", default=None)


@contextlib.contextmanager
def from_a_sensor(check: Callable[[Shape], None] | None = None) -> Iterator[None]:
    """Within it, every reader keeps NaN, for a pixel that was not measured.

    `check` gets the picture's shape before its pixels are read.
    """
    tokens = _has_gaps.set(True), _own_check.set(check)
    try:
        yield
    finally:
        _has_gaps.reset(tokens[0])
        _own_check.reset(tokens[1])


@contextlib.contextmanager
def as_complex_scene(is_allowed: bool = True) -> Iterator[None]:
    """Within it, a complex array is read as its size, with its `phase` beside it."""
    token = _may_be_complex.set(is_allowed)
    try:
        yield
    finally:
        _may_be_complex.reset(token)


def oriented(planes: Array, orientation: int | None, back: bool = False) -> Array:
    """Upright, from planes stored under this EXIF orientation; or `back` as they were stored."""
    if back:
        orientation = {6: 8, 8: 6}.get(orientation or 1, orientation)
    planes = planes.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else planes
    planes = planes[:, ::-1] if orientation in (3, 4, 7, 8) else planes
    planes = planes[:, :, ::-1] if orientation in (2, 3, 6, 7) else planes
    return np.ascontiguousarray(planes)


def check_size(planes: int, height: int, width: int) -> None:
    limits.check_shape(height, width)
    limits.check_planes(planes)
    if check := _own_check.get():
        check((height, width))
    needed = 12 * planes * height * width
    limits.check_memory(needed, f"a {height}x{width} picture", "scale it down in an image editor")


def split_axes(shape: tuple[int, ...], is_stack: bool = False) -> tuple[int, int, int]:
    """(planes, height, width) of an array that holds a picture."""
    if len(shape) == 2:
        return 1, shape[0], shape[1]
    if len(shape) == 3:
        return (
            (shape[2], shape[0], shape[1])
            if shape[2] in (1, 3, 4) and not is_stack
            else (shape[0], shape[1], shape[2])
        )
    raise InputError(
        f"an array of shape {shape} is no picture; give (H, W), (H, W, 3) or (frames, H, W)"
    )


@dataclass(frozen=True, eq=False)
class Picture:
    planes: Array
    """(K, H, W), in float64."""
    kind: Literal["gray", "rgb", "frames"]
    bit_depth: int
    value_range: tuple[float, float] | None
    warnings: tuple[str, ...] = ()
    unread_pages: int = 0
    orientation: int | None = None
    """The EXIF tag by which it was turned upright, if it had one."""
    mosaic: str | None = None
    """The colour filters that its file declares, before it was turned."""
    encoding: str | None = None
    """In words, if its file says that its values are not in proportion to the light."""
    phase: Array | None = None
    """Of a complex scene, in radians. `planes` is its size."""

    @classmethod
    def from_array(cls, array: Array, is_stack: bool = False) -> Picture:
        if array.dtype.kind == "c" and _may_be_complex.get():
            return replace(cls.from_array(np.abs(array), is_stack), phase=np.angle(array))
        if array.dtype.kind not in "biuf":
            raise InputError(f"the pixels are of type {array.dtype}; they must be real numbers")
        check_size(*split_axes(array.shape, is_stack))
        frames = array.ndim == 3 and (is_stack or array.shape[2] not in (1, 3, 4))
        if array.dtype.kind in "iu" and array.dtype.itemsize > (
            2 if array.dtype.kind == "i" else 4
        ):
            picture = cls.from_samples(array.astype(np.float64), frames=frames)
            return picture.warn(
                f"{array.dtype} pixels have no bit depth to scale by, and are read as they are"
            )
        return cls.from_samples(array, frames=frames)

    @classmethod
    def from_samples(
        cls,
        samples: Array,
        white: int | None = None,
        frames: bool = False,
        premultiplied: bool = False,
    ) -> Picture:
        """From (H, W[, channels]) or frames. `white` defaults to an integer type's maximum."""
        planes = samples if frames else np.moveaxis(np.atleast_3d(samples), -1, 0)
        planes = np.array(planes, np.float64, order="C")
        if samples.dtype.kind == "f":
            if np.isinf(planes).any() or (np.isnan(planes).any() and not _has_gaps.get()):
                raise InputError("the picture holds NaN or infinity; replace those pixels")
            bits, value_range = 8 * samples.dtype.itemsize, None
        else:
            white = white or (1 if samples.dtype.kind == "b" else int(np.iinfo(samples.dtype).max))
            planes /= white
            bits, lowest = white.bit_length(), float(planes.min())
            value_range = (min(lowest, -1.0) if lowest < 0 else 0.0, 1.0)
        warnings: tuple[str, ...] = ()
        if not frames and len(planes) in (2, 4):
            planes, alpha = planes[:-1], planes[-1]
            if alpha.min() < 0 or alpha.max() > 1:
                raise InputError(
                    "its last channel is no alpha, which lies in [0, 1]; keep 1 or 3 channels"
                )
            if alpha.min() < 1:
                planes = (planes if premultiplied else planes * alpha) + (1 - alpha)
                warnings = ("transparent parts were laid over white",)
        kind: Literal["gray", "rgb", "frames"] = (
            "frames" if frames else "rgb" if len(planes) == 3 else "gray"
        )
        return cls(planes, kind, bits, value_range, warnings)

    @property
    def shape(self) -> Shape:
        return self.planes.shape[1], self.planes.shape[2]

    @property
    def white(self) -> float:
        """The file's value that became 1."""
        return 2.0**self.bit_depth - 1 if self.value_range else 1.0

    @property
    def parts(self) -> Array:
        """(2, H, W): a grey picture's real and imaginary parts."""
        if self.phase is not None and self.phase.shape != self.shape:
            raise InputError("a complex picture is not resized; drop --resize")
        phase = 0.0 if self.phase is None else self.phase
        return np.array([self.planes[0] * np.cos(phase), self.planes[0] * np.sin(phase)])

    def warn(self, warning: str) -> Picture:
        return replace(self, warnings=(*self.warnings, warning))

    def turned(self, orientation: object) -> Picture:
        if not (isinstance(orientation, int) and 1 <= orientation <= 8):
            return self
        return replace(
            self, planes=oriented(self.planes, orientation), orientation=int(orientation)
        )

    def prepared(
        self, gray: bool = False, resize: Shape | None = None, stretch: bool = False
    ) -> Picture:
        picture = self
        if gray and self.kind == "rgb":
            picture = replace(
                self, planes=np.einsum("c,chw->hw", _BT601, self.planes)[None], kind="gray"
            )
        if resize is not None and tuple(resize) != self.shape:
            picture = picture._resized(*resize)
        if stretch:
            low, span = picture.planes.min(), np.ptp(picture.planes)
            planes = (picture.planes - low) / (span or 1.0)
            picture = replace(picture, planes=planes, value_range=(0.0, 1.0))
        return picture

    def _resized(self, height: int, width: int) -> Picture:
        from PIL import Image

        check_size(len(self.planes), height, width)
        unit = float(np.abs(self.planes).max()) or 1.0  # Pillow works in float32
        images = (Image.fromarray((plane / unit).astype(np.float32)) for plane in self.planes)
        resized = [
            np.asarray(image.resize((width, height), Image.Resampling.LANCZOS)) for image in images
        ]
        planes = unit * np.array(resized, np.float64)
        return replace(
            self, planes=np.clip(planes, *self.value_range) if self.value_range else planes
        )
