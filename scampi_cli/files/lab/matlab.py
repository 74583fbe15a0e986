"""The numeric variables of MAT files: versions 4 and 5 through SciPy, and 7.3 as HDF5."""

from __future__ import annotations

import functools
import io
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, BinaryIO, cast

import numpy as np

from ...sensing.operators.sparse import checked_rows, is_sparse
from ..numpy_files import Header
from ..sources import decoding, peek
from . import hdf5
from .base import Contents, Hints, Reader, Variable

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
    if head.startswith(b"MATLAB 7.3") or (
        not head.startswith(MAT_MAGIC) and hdf5.recognises(stream)
    ):
        return hdf5.variables(stream, hints, head.startswith(MAT_MAGIC))
    with decoding("MAT file"):
        if head.startswith(MAT_MAGIC):
            Header((_unpacked_size(stream),), np.dtype(np.uint8)).check_size("it")
        stream.seek(0)
        data = stream.read()
        return {
            name: replace(one, read=functools.partial(_in_its_class, data, name, one.read))
            for top, value in _loaded(data).items()
            for name, one in _walk_version5(top, value)
        }


def _in_its_class(data: bytes, name: str, read: Callable[[], Contents]) -> Contents:
    """MATLAB stores whole doubles in the smallest type that holds them, and notes their class.

    SciPy restores the class only if it may also drop imaginary parts, so it is asked twice.
    """
    from scipy.io import loadmat

    stored = read()
    parts = stored if isinstance(stored, list) else [stored]
    if not any(isinstance(one, np.ndarray) and one.dtype.kind in "iu" for one in parts):
        return stored
    Header((sum(np.size(cast(Any, one)) for one in parts),), np.dtype(float)).check_size(
        f"'{name}'"
    )
    if not data.startswith(MAT_MAGIC):  # version 4 has only doubles
        return np.asarray(stored, float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        top = name.partition("/")[0]
        value = loadmat(io.BytesIO(data), mat_dtype=True, variable_names=[top])[top]
    declared = dict(_walk_version5(top, value))[name].read()
    if isinstance(stored, list) and isinstance(declared, list):
        return [a if np.iscomplexobj(a) else b for a, b in zip(stored, declared, strict=True)]
    return declared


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
        yield name, Variable(value.shape, lambda: checked_rows(value), is_sparse=True)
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
