"""Reads pictures by their content, whatever their suffix."""

from __future__ import annotations

from typing import BinaryIO

from ...errors import InputError
from ...sensing.picture import Picture
from ..numpy_files import ZIP_MAGIC
from ..sources import decoding, opened, peek, split_variable
from . import arrays, netpbm, pillow, tiff

SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pbm", ".webp", ".gif",
    ".npy",
)  # fmt: skip
READERS = (arrays, netpbm, tiff, pillow)
"""Each has `recognises(head)` and `read(stream)`. The first that recognises a file reads it."""


def read_picture(name: str) -> Picture:
    path, variable = split_variable(name)
    with opened(path) as stream:
        return parse_picture(stream, variable)


def parse_picture(stream: BinaryIO, variable: str | None = None) -> Picture:
    head = peek(stream, 4096)
    if variable is not None:
        if not head.startswith(ZIP_MAGIC):
            raise InputError(f"only an NPZ file has variables; drop ':{variable}'")
        return arrays.read(stream, variable)
    with decoding("picture"):
        return next(reader for reader in READERS if reader.recognises(head)).read(stream)
