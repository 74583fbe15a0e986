"""TIFF, through tifffile."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.picture import Picture, check_size
from . import pillow

_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2  # TIFF's photometric interpretations


def recognises(head: bytes) -> bool:
    return head.startswith(_TIFF_MAGIC)


def read(stream: BinaryIO) -> Picture:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(stream, name="picture") as tiff:
        page = tiff.pages.first
        pages = [one.aspage() for one in tiff.pages if not one.aspage().is_reduced] or [page]
        page = pages[0]
        check_size(page.samplesperpixel, page.imagelength, page.imagewidth)
        colours = 3 if page.photometric == _RGB else 1
        if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
            return pillow.read(stream)
        alike = all((one.shape, one.dtype) == (page.shape, page.dtype) for one in pages)
        frames = len(pages) > 1 and alike and page.ndim == 2
        if frames:
            check_size(len(pages), page.imagelength, page.imagewidth)
        try:
            samples = np.stack([one.asarray() for one in pages]) if frames else page.asarray()
        except Exception as error:
            if "imagecodecs" not in str(error):
                raise
            return _read_compressed_tiff(stream, page, frames)
        if page.axes == "SYX":
            samples = np.moveaxis(samples, 0, -1)
        has_alpha = tuple(page.extrasamples) in ((1,), (2,))
        if not frames and samples.ndim == 3 and samples.shape[2] != colours + has_alpha:
            if samples.shape[2] not in (3, 4):
                raise InputError(f"it has {samples.shape[2]} channels; save it as grey or RGB")
            samples = samples[..., :3]
        white = 2**page.bitspersample - 1 if samples.dtype.kind == "u" else None
        picture = Picture.from_samples(samples, white, frames, tuple(page.extrasamples) == (1,))
        if page.photometric == _WHITE_IS_ZERO:
            picture = replace(picture, planes=1 - picture.planes)
        picture = pillow.upright(picture, page.tags.valueof(pillow.ORIENTATION))
        return picture if frames else pillow.first_of(picture, len(pages))


def _read_compressed_tiff(stream: BinaryIO, page: Any, frames: bool) -> Picture:
    """tifffile leaves LZW, JPEG and fax to a large optional package. Pillow reads most such."""
    bits, unsigned, grey = page.bitspersample, page.sampleformat == 1, page.samplesperpixel == 1
    plain = unsigned and (bits <= 8 or (bits == 16 and page.planarconfig == 1))
    if not (plain or (grey and bits == 32 and page.sampleformat == 3)):
        raise InputError(
            "this TIFF's compression needs `pip install imagecodecs`; or save it with Deflate"
        )
    count = len(page.parent.pages) if frames else 1
    pictures = [pillow.read(stream, index if frames else None) for index in range(count)]
    planes = np.concatenate([picture.planes for picture in pictures])
    if page.photometric == _WHITE_IS_ZERO and bits > 8:  # Pillow inverts only the shallow ones
        planes = 1 - planes
    return replace(pictures[0], planes=planes, kind="frames" if frames else pictures[0].kind)
