"""Reads pictures by their content, whatever their suffix."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import BinaryIO

from ...errors import InputError
from ...sensing.picture import Picture
from ..notices import collecting
from ..numpy_files import ZIP_MAGIC
from ..sources import STREAM, decoding, opened, peek, split_variable
from . import arrays, camera_raw, imagej, netpbm, pillow, tiff

SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pbm", ".webp", ".gif",
    ".npy",
)  # fmt: skip
READERS = (arrays, netpbm, camera_raw, tiff, pillow)
"""Each has `recognises(head)` and `read(stream)`. The first that recognises a file reads it."""


_MAGIC = re.compile(rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|GIF8[79]a|RIFF.{4}WEBP", re.DOTALL)


def has_picture_format(stream: BinaryIO) -> bool:
    head = peek(stream, 4096)
    return bool(_MAGIC.match(head)) or any(
        reader.recognises(head) for reader in (netpbm, camera_raw, tiff)
    )


def is_picture(name: str) -> bool:
    """Whether it has a picture's own format, and is not an array or a table."""
    if name == STREAM:
        return True
    with opened(split_variable(name)[0]) as stream:
        return has_picture_format(stream)


def read_picture(name: str, is_stack: bool = False, takes_mosaic: bool = False) -> Picture:
    path, variable = split_variable(name)
    with collecting() as said, opened(path) as stream:
        picture = parse_picture(stream, variable, is_stack)
    if picture.mosaic and not takes_mosaic:
        said.append("it is a colour mosaic, and is read as grey; develop it with `scampi import`")
    return replace(picture, warnings=(*picture.warnings, *said))


def parse_picture(stream: BinaryIO, variable: str | None = None, is_stack: bool = False) -> Picture:
    """`is_stack` says that it holds frames or bands, whatever its last side, and needs them all."""
    head = peek(stream, 4096)
    if variable is not None and not head.startswith(ZIP_MAGIC):
        raise InputError(f"only an NPZ file has variables; drop ':{variable}'")
    with decoding("picture"):
        if arrays.recognises(head):
            return arrays.read(stream, variable, is_stack)
        picture = next(reader for reader in READERS if reader.recognises(head)).read(stream)
    if is_stack and picture.unread_pages:
        raise InputError(
            "its pages are not all grey pictures of one size and type; save the stack as NPY, or "
            "as such a TIFF"
        )
    own = (one for one in picture.warnings if not (is_stack and one == imagej.THREE_CHANNELS))
    return replace(picture, warnings=tuple(own))
