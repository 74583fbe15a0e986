"""The numeric variables of MAT files: versions 4 and 5 through SciPy, and 7.3 through h5py."""

from __future__ import annotations

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...sensing.operators.base import Array
from ..numpy_files import Header
from ..sources import decoding, peek
from .base import Hints, Reader, Variable, library

MAT_MAGIC, HDF5_MAGIC = b"MATLAB", b"\x89HDF"
_COMPRESSED = 15  # the tag of such a variable
_DEEPEST = 8  # structs within structs
_NOT_NUMBERS = (b"char", b"string", b"function_handle", b"canonical empty")


def _library(name: str) -> Any:
    return library(name, "a MAT file", "matlab")


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
    head = peek(stream, 128)
    is_modern = head.startswith(HDF5_MAGIC) or (head.startswith(MAT_MAGIC) and b"MAT-file" in head)
    return is_modern or _is_version4(head)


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
        if head.startswith((HDF5_MAGIC, b"MATLAB 7.3")):
            file = _library("h5py").File(stream, "r")
            return dict(_walk_hdf5(file, "", transposed=head.startswith(MAT_MAGIC)))
        scipy_io = _library("scipy.io")
        if head.startswith(MAT_MAGIC):
            Header((_unpacked_size(stream),), np.dtype(np.uint8)).check_size("it")
        stream.seek(0)
        contents = scipy_io.loadmat(io.BytesIO(stream.read()))
        return dict(
            pair for name, value in contents.items() for pair in _walk_version5(name, value)
        )


def _walk_version5(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if hasattr(value, "toarray"):

        def dense() -> Array:
            limits.check_matrix(*value.shape)
            value.tocsc().check_format()
            return np.asarray(value.toarray())

        yield name, Variable(value.shape, dense)
    elif (
        not isinstance(value, np.ndarray)
        or name.startswith(("__", "None"))
        or name.count("/") > _DEEPEST
    ):
        return
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _walk_version5(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, Variable(value.shape, lambda: value)
    elif value.dtype.kind == "O" and value.size:
        cells = list(value.ravel(order="F"))
        if all(isinstance(cell, np.ndarray) and cell.dtype.kind in "biufc" for cell in cells):
            yield name, Variable((len(cells), cells[0].size), lambda: cells)


def _walk_hdf5(group: Any, prefix: str, transposed: bool) -> Iterator[tuple[str, Variable]]:
    h5py = _library("h5py")
    for key in group:
        # Links and outside storage could reach into other files.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        if isinstance(item, h5py.Group):
            if prefix.count("/") < _DEEPEST and "MATLAB_sparse" not in item.attrs:
                yield from _walk_hdf5(item, f"{prefix}{key}/", transposed)
        elif variable := _hdf5_variable(item, transposed):
            yield prefix + key, variable


def _holds_numbers(item: Any) -> bool:
    kind = item.attrs.get("MATLAB_class", b"")
    if (
        not hasattr(item, "dtype")
        or (kind.encode() if isinstance(kind, str) else kind) in _NOT_NUMBERS
    ):
        return False
    return item.dtype.kind in "biufcV" and not (
        item.attrs.get("MATLAB_empty") or item.external or item.is_virtual
    )


def _hdf5_variable(item: Any, transposed: bool) -> Variable | None:
    def read(dataset: Any, copies: int = 1) -> Array:
        Header((copies, *dataset.shape), dataset.dtype).check_size(f"'{item.name}'")
        values = np.asarray(dataset[()])
        return values.T if transposed else values  # MATLAB stores columns first

    if _holds_numbers(item):
        return Variable(item.shape[::-1] if transposed else item.shape, lambda: read(item))
    if (
        item.dtype.kind != "O"
        or item.dtype.metadata.get("ref") is None
        or not 0 < item.size <= limits.PLANES
    ):
        return None
    cells = [item.file[reference] for reference in item[()].ravel()]
    if not all(map(_holds_numbers, cells)):
        return None
    return Variable(
        (len(cells), math.prod(cells[0].shape)), lambda: [read(cell, len(cells)) for cell in cells]
    )


READER = Reader(_recognises, _variables, is_column_major=True)
