"""NPY and NPZ files."""

from __future__ import annotations

import functools
from typing import BinaryIO

from ...errors import InputError
from ..numpy_files import NPY_MAGIC, ZIP_MAGIC, Npz, read_array, read_header
from ..sources import peek
from .base import UNNAMED, Hints, Reader, Variable


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    if peek(stream, len(NPY_MAGIC)) == NPY_MAGIC:
        return {UNNAMED: Variable(read_header(stream).shape, lambda: read_array(stream))}
    npz = Npz(stream)
    if not npz.names:
        raise InputError("this ZIP file is neither NPZ nor XLSX; export the numbers as CSV")
    headers = {name: npz.header(name) for name in npz.names}
    return {
        name: Variable(header.shape, functools.partial(npz.read, name))
        for name, header in headers.items()
        if header.dtype.kind not in "SU"
    }


READER = Reader(lambda stream, _: peek(stream, 6).startswith((NPY_MAGIC, ZIP_MAGIC)), _variables)
