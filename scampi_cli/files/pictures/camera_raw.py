"""A camera's raw file, through LibRaw: the sensor's own values, less their black level."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.picture import Picture, check_size
from ..sources import library

# Canon's two, Olympus, Panasonic and Fujifilm. Most others are TIFF, with the sensor further in.
_MAGIC = re.compile(rb"II\*\0....CR\x02|....ftypcrx |IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW", re.DOTALL)
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, for each of LibRaw's


def recognises(head: bytes) -> bool:
    return _MAGIC.match(head) is not None


def _mosaic(raw: Any) -> str | None:
    if raw.raw_image_visible.ndim == 3 or raw.num_colors == 1:
        return None
    colours = raw.raw_colors_visible[:6, :6]
    name = "".join(chr(raw.color_desc[one]) for one in colours[:2, :2].ravel())
    if sorted(name) != list("BGGR") or not np.array_equal(colours[2:, 2:], colours[:-2, :-2]):
        raise InputError(
            "its colour filters are not Bayer's 2x2; develop it as a linear 16-bit TIFF"
        )
    return name


def read(stream: BinaryIO) -> Picture:
    rawpy = library("rawpy", "a DNG or another camera's raw file", "raw")
    stream.seek(0)
    try:
        with rawpy.imread(stream) as raw:
            check_size(raw.num_colors, raw.sizes.raw_height, raw.sizes.raw_width)
            samples, blacks = raw.raw_image_visible, np.array(raw.black_level_per_channel, float)
            mosaic, white = _mosaic(raw), 2 ** int(raw.white_level).bit_length() - 1
            if samples.ndim == 3:
                samples, black = (
                    samples[..., : raw.num_colors],
                    blacks[: raw.num_colors, None, None],
                )
            else:
                black = blacks[raw.raw_colors_visible if mosaic else 0]
            picture, flip = Picture.from_samples(samples, white), raw.sizes.flip
    except rawpy.LibRawError as error:
        raise InputError(
            f"this DNG or raw file cannot be decoded ({type(error).__name__}); copy it again, or "
            "develop it as a linear 16-bit TIFF"
        ) from None
    picture = replace(picture, planes=picture.planes - black / white, mosaic=mosaic)
    return picture.turned(_ORIENTATIONS[flip % 8])
