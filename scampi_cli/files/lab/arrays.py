"""NPY and NPZ files."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, BinaryIO

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.operators.sparse import checked_rows
from ..numpy_files import NPY_MAGIC, ZIP_MAGIC, Header, Npz, read_array, read_header
from ..sources import decoding, peek
from .base import UNNAMED, Hints, Reader, Variable


def _sparse(stream: BinaryIO, npz: Npz) -> Any:
    """What SciPy's `save_npz` wrote."""
    from scipy import sparse

    for name in npz.names:
        npz.header(name).check_size(f"'{name}'")
    with decoding("sparse matrix"):
        rows, columns = map(int, npz.read("shape"))
        limits.check_sparse(rows, columns, npz.header("data").size)
        stream.seek(0)
        return checked_rows(sparse.load_npz(stream))


def _variable(header: Header, read: Callable[[], Array]) -> Variable:
    return Variable(header.shape, read, columns=header.dtype.names or ())


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    if peek(stream, len(NPY_MAGIC)) == NPY_MAGIC:
        return {UNNAMED: _variable(read_header(stream), lambda: read_array(stream))}
    npz = Npz(stream)
    if not npz.names:
        raise InputError(
            "this ZIP file is neither NPZ nor XLSX; unpack it, or export the numbers as CSV"
        )
    headers = {name: npz.header(name) for name in npz.names}
    if {"format", "shape", "data"} <= headers.keys():
        return {UNNAMED: Variable.of(_sparse(stream, npz))}
    return {
        name: _variable(header, functools.partial(npz.read, name))
        for name, header in headers.items()
        if header.dtype.kind not in "SU"
    }


READER = Reader(lambda stream, _: peek(stream, 6).startswith((NPY_MAGIC, ZIP_MAGIC)), _variables)
