"""The variables of an HDF5 file, through h5py: plain, MATLAB's version 7.3, or Octave's."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...sensing.operators.base import Array
from ...sensing.operators.sparse import checked_rows
from ..numpy_files import Header
from .base import Variable, library

_MAGIC, _DEEPEST = b"\x89HDF\r\n\x1a\n", 8  # structs within structs
NOT_DATA = frozenset(
    (
        "char",
        "string",
        "sq_string",
        "function_handle",
        "function handle",
        "canonical empty",
        "datetime",
        "duration",
        "range",
        "double_range",
    )
)
"""Classes and types that cannot be readings or patterns."""


def recognises(stream: BinaryIO) -> bool:
    """A user block may come first, of 512 bytes or a power of two more."""
    size = stream.seek(0, 2)
    for place in (0, *(512 << shift for shift in range(size.bit_length()))):
        stream.seek(place)
        if stream.read(len(_MAGIC)) == _MAGIC:
            return True
    return False


def variables(stream: BinaryIO, is_matlab: bool) -> dict[str, Variable]:
    stream.seek(0)
    return dict(_walk(_h5py().File(stream, "r"), "", is_matlab))


def as_object(name: str, kind: str) -> Variable:
    return Variable.unreadable(
        f"'{name}' is a MATLAB {kind}, which is not read; save a plain array"
    )


def _h5py() -> Any:
    return library("h5py", "an HDF5 or MAT 7.3 file", "matlab")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _member(group: Any, key: str) -> Any:
    """None for a link or outside storage, which could reach into other files."""
    if not isinstance(group.get(key, getlink=True), _h5py().HardLink):
        return None
    item = group[key]
    return None if hasattr(item, "dtype") and (item.external or item.is_virtual) else item


def _walk(group: Any, prefix: str, by_columns: bool) -> Iterator[tuple[str, Variable]]:
    for key in group:
        if key.startswith("#") or (item := _member(group, key)) is None:
            continue
        name, kind = prefix + key, _text(item.attrs.get("MATLAB_class", ""))
        if is_octave := "OCTAVE_NEW_FORMAT" in item.attrs:
            kind, item = _text(_member(item, "type")[()]), _member(item, "value")
        if (
            kind in NOT_DATA
            or item.attrs.get("MATLAB_empty")
            or "OCTAVE_EMPTY_MATRIX" in item.attrs
        ):
            continue
        if "MATLAB_object_decode" in item.attrs:
            yield name, as_object(name, kind)
        elif "MATLAB_sparse" in item.attrs:
            yield name, _sparse(item, int(item.attrs["MATLAB_sparse"]), "ir", "jc")
        elif is_octave and kind.startswith("sparse"):
            yield name, _sparse(item, int(np.ravel(_read(_member(item, "nr")))[0]), "ridx", "cidx")
        elif is_octave and kind == "cell":
            cells = [_member(_member(item, one), "value") for one in sorted(item) if one != "dims"]
            yield from _cells(name, cells, True)
        elif not hasattr(item, "dtype"):
            if prefix.count("/") < _DEEPEST:
                yield from _walk(item, name + "/", by_columns)
        elif _holds_numbers(item):
            flipped = by_columns or is_octave
            yield (
                name,
                Variable(
                    item.shape[:: -1 if flipped else 1], functools.partial(_read, item, flipped)
                ),
            )
        elif (item.dtype.metadata or {}).get("ref") and 0 < item.size <= limits.PLANES:
            yield from _cells(name, [item.file[one] for one in item[()].ravel()], by_columns)


def _holds_numbers(item: Any) -> bool:
    if not hasattr(item, "dtype") or item.external or item.is_virtual or item.shape is None:
        return False
    is_other = (
        _text(item.attrs.get("MATLAB_class", "")) in NOT_DATA
        or "MATLAB_object_decode" in item.attrs
    )
    return item.dtype.kind in "biufcV" and not (is_other or item.attrs.get("MATLAB_empty"))


def _read(dataset: Any, by_columns: bool = False, copies: int = 1) -> Array:
    Header((copies, *dataset.shape), dataset.dtype).check_size(f"'{dataset.name}'")
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T if by_columns else values


def _cells(name: str, cells: list[Any], by_columns: bool) -> Iterator[tuple[str, Variable]]:
    numeric = list(map(_holds_numbers, cells))
    if cells and all(numeric):
        shape = len(cells), math.prod(cells[0].shape)
        yield name, Variable(shape, lambda: [_read(one, by_columns, len(cells)) for one in cells])
    elif 2 * sum(numeric) > len(cells):
        yield name, mixed_cells(name, numeric)


def mixed_cells(name: str, numeric: list[bool]) -> Variable:
    return Variable.unreadable(
        f"cell {numeric.index(False) + 1} of '{name}' holds no numbers; fill it in, or remove it"
    )


def _sparse(group: Any, rows: int, indices: str, starts: str) -> Variable:
    """Stored by columns."""
    shape = rows, _member(group, starts).size - 1

    def read() -> Array:
        from scipy import sparse

        if "data" not in group:  # MATLAB leaves it out when all are 0
            return sparse.csr_array(shape)
        limits.check_sparse(*shape, _member(group, "data").size)
        entries, *places = (_read(_member(group, key)).ravel() for key in ("data", indices, starts))
        return checked_rows(
            sparse.csc_array((entries, *(one.astype(np.int64) for one in places)), shape)
        )

    return Variable(shape, read)
