"""Pictures in NPY and NPZ files."""

from __future__ import annotations

from typing import BinaryIO

from ...errors import InputError
from ...sensing.picture import Picture, check_size, split_axes
from ..numpy_files import NPY_MAGIC, ZIP_MAGIC, Npz, read_array, read_header
from ..sources import peek
from ..variables import choose_name


def recognises(head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, ZIP_MAGIC))


def read(stream: BinaryIO, variable: str | None = None, is_stack: bool = False) -> Picture:
    if peek(stream, 2) != ZIP_MAGIC:
        check_size(*split_axes(read_header(stream).shape, is_stack))
        return Picture.from_array(read_array(stream), is_stack)
    npz = Npz(stream)
    if variable is None and {"y", "shape"} <= set(npz.names):
        raise InputError(
            "this is an archive of measurements, not a picture; `scampi reconstruct` reads it"
        )
    shapes = {name: npz.header(name).shape for name in npz.names}
    chosen = choose_name(shapes, variable, lambda shape: len(shape) in (2, 3))
    check_size(*split_axes(shapes[chosen], is_stack))
    return Picture.from_array(npz.read(chosen), is_stack)
