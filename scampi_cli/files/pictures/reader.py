"""Reads pictures by their content, whatever their suffix."""

from __future__ import annotations

from typing import BinaryIO

from ...errors import InputError
from ...sensing.picture import Picture
from ..numpy_files import ZIP_MAGIC
from ..sources import STREAM, decoding, opened, peek, split_variable
from . import arrays, netpbm, pillow, tiff

SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pbm", ".webp", ".gif",
    ".npy",
)  # fmt: skip
READERS = (arrays, netpbm, tiff, pillow)
"""Each has `recognises(head)` and `read(stream)`. The first that recognises a file reads it."""


_MAGIC = (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"GIF8")


def is_picture(name: str) -> bool:
    """Whether it has a picture's own format, and is not an array or a table."""
    if name == STREAM:
        return True
    with opened(split_variable(name)[0]) as stream:
        head = peek(stream, 4096)
    return (
        head.startswith(_MAGIC)
        or head[8:12] == b"WEBP"
        or netpbm.recognises(head)
        or tiff.recognises(head)
    )


def read_picture(name: str, is_stack: bool = False) -> Picture:
    path, variable = split_variable(name)
    with opened(path) as stream:
        return parse_picture(stream, variable, is_stack)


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
    return picture
