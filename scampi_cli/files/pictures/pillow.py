"""The formats that Pillow reads, with every bit kept."""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.picture import Picture, check_size

# Others, such as EPS, would start outside programs or lose bits in silence.
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "PPM", "WEBP", "GIF", "TIFF")
ORIENTATION = 274
_bomb_check = threading.RLock()


@contextlib.contextmanager
def _our_size_limit() -> Iterator[None]:
    """Pillow's own is a global, which it checks on opening and again on loading."""
    from PIL import Image

    with _bomb_check:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def recognises(head: bytes) -> bool:
    return True  # it says itself what it cannot read


def encoding_in_profile(profile: bytes | None) -> str | None:
    """An ICC profile is for display, unless its name says that it is linear."""
    is_linear = re.search(rb"(?i)linear|g10|gamma 1\.0", (profile or b"").replace(b"\0", b""))
    return "a colour profile" if profile and not is_linear else None


def _encoding(image: Any) -> str | None:
    """In PNG's own order of precedence."""
    if image.info.get("icc_profile"):
        return encoding_in_profile(image.info["icc_profile"])
    if "srgb" in image.info or image.format in ("JPEG", "MPO"):
        return "sRGB"
    gamma = 1 / (image.info.get("gamma") or 1)
    return f"a gamma of {gamma:.2g}" if abs(gamma - 1) > 0.05 else None


def first_of(picture: Picture, pages: int) -> Picture:
    picture = replace(picture, unread_pages=pages - 1)
    return picture.warn(f"only the first of its {pages} pages was read") if pages > 1 else picture


def _open(stream: BinaryIO) -> Any:
    from PIL import Image, UnidentifiedImageError

    stream.seek(0)
    try:
        image = Image.open(stream, formats=_PILLOW_FORMATS)
    except UnidentifiedImageError:
        raise InputError(
            "this is not a picture that can be read; save it as PNG, JPEG, TIFF, BMP, PGM, "
            "WebP or NPY"
        ) from None
    check_size(len(image.getbands()), image.height, image.width)
    return image


def _raw_mode(image: Any) -> str:
    arguments = image.tile[0][3] if image.tile else ""
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def _deep_samples(stream: BinaryIO, raw_mode: str) -> Array:
    """16-bit colour. Pillow keeps one byte of each sample, so it is asked for each byte in turn."""

    def decoded(mode: str) -> Array:
        image = _open(stream)
        image.tile = [
            tile._replace(args=(mode, *tile.args[1:]) if isinstance(tile.args, tuple) else mode)
            for tile in image.tile
        ]
        return np.asarray(image).astype(np.uint16)

    if raw_mode == "LA;16B":
        raw = decoded("RGBA")
        return raw[..., 0::2] << 8 | raw[..., 1::2]
    other_byte = raw_mode[:-1] + ("L" if raw_mode.endswith("B") else "B")
    return decoded(raw_mode) << 8 | decoded(other_byte)


@_our_size_limit()
def read(stream: BinaryIO, page: int | None = None, swap_bytes: bool = False) -> Picture:
    image = _open(stream)
    pages = 1 if page is not None or image.format == "MPO" else getattr(image, "n_frames", 1)
    image.seek(page or 0)
    raw_mode, key = _raw_mode(image), image.info.get("transparency")
    if re.fullmatch(r"(RGB[AX]?|LA);16[BLN]", raw_mode):
        samples = _deep_samples(stream, raw_mode)
    elif image.mode in ("P", "PA"):
        samples, key = np.asarray(image.convert("RGBA")), None
        if (samples[..., :1] == samples[..., 1:3]).all():
            samples = samples[..., 2:]
    elif image.mode in ("1", "L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
        samples = np.asarray(image).byteswap() if swap_bytes else np.asarray(image)
        samples = samples.astype(np.uint16) if image.mode == "I" else samples
    else:
        samples = np.asarray(image.convert("RGB"))
    if key is not None:  # one colour is the transparent one
        samples = np.atleast_3d(
            samples.astype(np.uint8) * 255 if samples.dtype == bool else samples
        )
        key = np.multiply(key, {"L;2": 85, "L;4": 17}.get(raw_mode, 1))
        opaque = (samples != key).any(axis=2) * np.iinfo(samples.dtype).max
        samples = np.dstack([samples, opaque.astype(samples.dtype)])
    # Pillow turns a TIFF upright as it loads it.
    orientation = None if image.format == "TIFF" else image.getexif().get(ORIENTATION)
    picture = replace(Picture.from_samples(samples), encoding=_encoding(image))
    return first_of(picture.turned(orientation), pages)
