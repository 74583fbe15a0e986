"""TIFF, through tifffile."""

from __future__ import annotations

import io
import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError, missing_extra
from ...sensing.operators.base import Array
from ...sensing.picture import Picture, check_size
from ..notices import relay_log_of
from . import camera_raw, imagej, pillow

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _CMYK = 0, 1, 2, 5  # TIFF's photometric interpretations
_RAW = (32803, 34892)  # a colour filter array, and linear raw values
_IN_EVERY_PILLOW = range(9)  # fax, LZW, JPEG and zlib. Its build for Windows lacks ZSTD
_CHANNELS = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _RGB: 3, _CMYK: 4}


def recognises(head: bytes) -> bool:
    return head.startswith(_TIFF_MAGIC)


def read(stream: BinaryIO) -> Picture:
    import tifffile

    relay_log_of("tifffile")
    with tifffile.TiffFile(stream, name="picture") as tiff:
        page = tiff.pages.first
        # A thumbnail may come first, with the picture in a directory below it.
        below = [one.aspage() for one in page.pages or ()]
        if page.is_dng or any(one.photometric in _RAW for one in (page, *below)):
            return camera_raw.read(stream)
        pages = [one.aspage() for one in tiff.pages if not one.aspage().is_reduced]
        pages = pages or [one for one in below if not one.is_reduced] or [page]
        page, count = pages[0], len(pages)
        check_size(page.samplesperpixel, page.imagelength, page.imagewidth)
        if page.photometric not in _CHANNELS:
            return _through_pillow(stream, page, frames=False)
        # ImageJ writes a large stack under a single directory.
        is_packed = count == 1 and page.ndim == 2 and math.prod(tiff.series[0].shape) > page.size
        count = math.prod(tiff.series[0].shape) // page.size if is_packed else count
        alike = all((one.shape, one.dtype) == (page.shape, page.dtype) for one in pages)
        if frames := count > 1 and alike and page.ndim == 2:
            check_size(count, page.imagelength, page.imagewidth)
        try:
            if is_packed:
                samples = tiff.series[0].asarray().reshape(-1, *page.shape)
            else:
                samples = np.stack([one.asarray() for one in pages]) if frames else page.asarray()
            picture = _as_picture(samples, page, frames).turned(
                page.tags.valueof(pillow.ORIENTATION)
            )
        except Exception as error:
            if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
                raise
            picture = _through_pillow(stream, page, frames)
        picture = imagej.as_described(_as_tagged(picture, page), tiff.imagej_metadata or {})
        return picture if frames else pillow.first_of(picture, count)


def _as_tagged(picture: Picture, page: Any) -> Picture:
    tags, mosaic = page.tags, None
    if (filters := tags.valueof("CFAPattern")) is not None and picture.kind == "gray":
        mosaic = "".join("RGB?"[min(one, 3)] for one in filters)
        if sorted(mosaic) != list("BGGR"):
            raise InputError("its colour filters are not Bayer's 2x2; save it as linear RGB")
        picture = picture.warn(
            f"it is stored as grey, but its tags declare a {mosaic} mosaic; if it is none, remove "
            "them"
        )
    if (unmeasured := tags.valueof("GDAL_NODATA")) is not None:
        picture = picture.warn(f"its mark for no data, {unmeasured}, is read as a value; use NaN")
    encoding = pillow.encoding_in_profile(tags.valueof("InterColorProfile"))
    return replace(picture, mosaic=mosaic, encoding=encoding)


def _white_is_zero(page: Any) -> bool:
    """ImageJ marks an inverted table of colours so, and leaves the values as they were measured."""
    return bool(page.photometric == _WHITE_IS_ZERO and not page.parent.is_imagej)


def _as_picture(samples: Array, page: Any, frames: bool) -> Picture:
    if page.axes == "SYX":
        samples = np.moveaxis(samples, 0, -1)
    has_alpha = tuple(page.extrasamples) in ((1,), (2,))
    white = 2**page.bitspersample - 1 if samples.dtype.kind == "u" else None
    if page.photometric == _CMYK:
        clear = 1 - samples[..., :4] / (white or 1)
        light = (clear[..., :3] * clear[..., 3:] * (white or 1)).round(0 if white else 9)
        samples = np.dstack([light.astype(samples.dtype), samples[..., 4 : 4 + has_alpha]])
    elif (
        not frames
        and samples.ndim == 3
        and samples.shape[2] != _CHANNELS[page.photometric] + has_alpha
    ):
        if samples.shape[2] not in (3, 4):
            raise InputError(f"it has {samples.shape[2]} channels; save it as grey or RGB")
        samples = samples[..., :3]
    picture = Picture.from_samples(samples, white, frames, tuple(page.extrasamples) == (1,))
    return replace(picture, planes=1 - picture.planes) if _white_is_zero(page) else picture


def _pillow_swaps_floats() -> bool:
    """Some versions swap the bytes of compressed big-endian floats twice. A sample shows it."""
    import tifffile

    sample = io.BytesIO()
    tifffile.imwrite(sample, np.ones((2, 2), np.float32), byteorder=">", compression="zlib")
    return bool(pillow.read(sample).planes[0, 0, 0] != 1)


def _through_pillow(stream: BinaryIO, page: Any, frames: bool) -> Picture:
    """tifffile leaves LZW, ZSTD, JPEG and fax to a large optional package. Pillow reads most."""
    bits, unsigned, grey = page.bitspersample, page.sampleformat == 1, page.samplesperpixel == 1
    is_float = grey and bits == 32 and page.sampleformat == 3
    is_deep = (
        bits == 16
        and page.planarconfig == 1
        and page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
    )
    if page.photometric not in _CHANNELS and bits > 8:
        raise InputError("this TIFF's colour space is not read; save it as grey or RGB")
    if not (is_float or (unsigned and (bits <= 8 or is_deep))):
        raise InputError(missing_extra("this TIFF's compression (imagecodecs)", "tiff"))
    swap = is_float and page.parent.byteorder == ">" and _pillow_swaps_floats()
    count = len(page.parent.pages) if frames else 1
    try:
        pictures = [pillow.read(stream, index if frames else None, swap) for index in range(count)]
    except OSError:
        if page.compression in _IN_EVERY_PILLOW:
            raise
        raise InputError(missing_extra("this TIFF's compression (imagecodecs)", "tiff")) from None
    planes = np.concatenate([picture.planes for picture in pictures])
    # Pillow inverts only the shallow ones.
    if _white_is_zero(page) != (page.photometric == _WHITE_IS_ZERO and bits <= 8):
        planes = 1 - planes
    tag = page.tags.valueof(pillow.ORIENTATION)
    picture = replace(pictures[0], planes=planes, orientation=tag and int(tag))
    return replace(picture, kind="frames") if frames else picture
