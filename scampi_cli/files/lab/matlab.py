"""The numeric variables of MAT files: versions 4 and 5 through SciPy, and 7.3 as HDF5."""

from __future__ import annotations

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ...sensing.operators.sparse import checked_rows, is_sparse
from ..numpy_files import Header
from ..sources import decoding, peek
from . import hdf5
from .base import Hints, Reader, Variable

MAT_MAGIC = b"MATLAB"
_COMPRESSED = 15  # the tag of such a variable
_DEEPEST = 8  # structs within structs


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
    head = peek(stream, 128)
    is_modern = head.startswith(MAT_MAGIC) and b"MAT-file" in head
    return is_modern or _is_version4(head) or hdf5.recognises(stream)


def _is_version4(head: bytes) -> bool:
    """It has no magic: five small integers, and then a name."""
    for order, machine in ("<", 0), (">", 1):
        kind, rows, columns, is_complex, length = struct.unpack(order + "5I", head[:20].ljust(20))
        is_named = re.fullmatch(rb"[A-Za-z_]\w*\0", head[20 : 20 + length])
        if kind // 1000 == machine and kind % 1000 < 53 and is_complex < 2 and is_named:
            Header((rows, columns), np.dtype(np.uint8)).check_size("its first variable")
            return True
    return False


def _unpacked_size(stream: BinaryIO) -> int:
    """Of version 5, from its variables' tags. SciPy's own listing fails on MATLAB's strings."""
    order, size = "<" if peek(stream, 128)[126:] == b"IM" else ">", 0
    stream.seek(128)
    while len(tag := stream.read(8)) == 8:
        kind, length = struct.unpack(order + "2I", tag)
        end = stream.tell() + length
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(stream.read(min(length, 1024)), 8)
        size += struct.unpack(order + "2I", tag)[1]
        stream.seek(end)
    return size


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    """Fields of structs are named struct/field."""
    head = peek(stream, 16)
    with decoding("MAT file"):
        if head.startswith(b"MATLAB 7.3") or (
            not head.startswith(MAT_MAGIC) and hdf5.recognises(stream)
        ):
            return hdf5.variables(stream, head.startswith(MAT_MAGIC))
        if head.startswith(MAT_MAGIC):
            Header((_unpacked_size(stream),), np.dtype(np.uint8)).check_size("it")
        stream.seek(0)
        contents = _loaded(stream.read())
        return dict(
            pair for name, value in contents.items() for pair in _walk_version5(name, value)
        )


def _loaded(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    try:
        return dict(loadmat(io.BytesIO(data)))
    except TypeError:  # SciPy miscounts text beyond the basic plane, such as an emoji
        names = [name for name, _, kind in whosmat(io.BytesIO(data)) if kind != "char"]
    contents: dict[str, Any] = {}
    for name in names:
        try:
            contents[name] = loadmat(io.BytesIO(data), variable_names=[name])[name]
        except TypeError:
            contents[name] = Variable.unreadable(
                f"'{name}' holds text that cannot be decoded; save the numbers on their own"
            )
    return contents


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 0


def _walk_version5(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, Variable):
        yield name, value
    elif is_sparse(value):
        yield name, Variable(value.shape, lambda: checked_rows(value))
    elif not isinstance(value, np.ndarray) or name.startswith("__") or name.count("/") > _DEEPEST:
        return
    elif type(value).__name__ == "MatlabOpaque":
        words = [
            one.decode(errors="replace") if isinstance(one, bytes) else one for one in value.item(0)
        ]
        *before, kind = (word for word in words if isinstance(word, str))
        if kind not in hdf5.NOT_DATA:
            name = before[0] if name == "None" else name  # older SciPy keeps the name inside
            yield name, hdf5.as_object(name, kind)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names if type(value).__name__ != "MatlabFunction" else ():
            yield from _walk_version5(f"{name}/{field}", value[field].item())
    elif value.dtype.names:  # an array of structs: each field is as a cell array
        for field in value.dtype.names:
            yield from _walk_version5(f"{name}/{field}", value[field])
    elif value.dtype.kind in "biufc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.kind == "O" and value.size:
        cells = list(value.ravel(order="F"))
        if all(numeric := list(map(_is_numeric, cells))):
            yield name, Variable((len(cells), cells[0].size), lambda: cells)
        elif 2 * sum(numeric) > len(cells):
            yield name, hdf5.mixed_cells(name, numeric)


READER = Reader(_recognises, _variables, is_column_major=True)
