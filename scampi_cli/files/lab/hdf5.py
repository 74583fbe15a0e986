"""The variables of an HDF5 file, through h5py: plain, MATLAB's version 7.3, or Octave's."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.operators.sparse import checked_rows
from ..sources import decoding, library, path_of
from .base import Hints, Variable
from .hdf5_links import Dangling, Links
from .hdf5_values import marks_gaps, read, text_of

_MAGIC, _DEEPEST = b"\x89HDF\r\n\x1a\n", 32  # groups within groups
_MOST_NAMES = 3  # of one group: links can form circles, and ever more paths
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


def variables(stream: BinaryIO, hints: Hints, is_matlab: bool) -> dict[str, Variable]:
    h5py = library("h5py", "an HDF5 or MAT 7.3 file", "matlab")

    @functools.cache
    def opened(source: str | BinaryIO) -> Any:
        # With no lock, a file can be read while its recorder has it open.
        options = {"locking": False} if isinstance(source, str) else {}
        return hints.closing.enter_context(h5py.File(source, "r", **options))

    stream.seek(0)
    with decoding("MAT file" if is_matlab else "HDF5 file"):
        return dict(_Walk(Links(opened), is_matlab).through(opened(path_of(stream) or stream), ""))


def as_object(name: str, kind: str) -> Variable:
    return Variable.unreadable(
        f"'{name}' is a MATLAB {kind}, which is not read; save a plain array"
    )


@dataclass
class _Walk:
    links: Links
    is_matlab: bool
    seen: Counter[Any] = field(default_factory=Counter)
    """How often each object was met. Under a further name, it is read only if that is given."""

    def through(self, group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
        for key in group:
            if (name := prefix + text_of(key)).startswith("#") and self.is_matlab:
                continue
            try:
                item = self.links.member(group, key)
            except InputError as error:
                variable = Variable.unreadable(f"'{name}': {error}")
                yield name, replace(variable, is_hidden=isinstance(error, Dangling))
                continue
            self.seen[item.id] += 1
            is_repeat = self.seen[item.id] > 1
            if hasattr(item, "keys") and self.seen[item.id] > _MOST_NAMES:
                continue
            for own, variable in self._variables(name, item):
                yield own, replace(variable, is_hidden=variable.is_hidden or is_repeat)

    def _variables(self, name: str, item: Any) -> Iterator[tuple[str, Variable]]:
        member, kind = self.links.member, text_of(item.attrs.get("MATLAB_class", ""))
        if is_octave := "OCTAVE_NEW_FORMAT" in item.attrs:
            kind, item = text_of(member(item, "type")[()]), member(item, "value")
        if (
            kind in NOT_DATA
            or item.attrs.get("MATLAB_empty")
            or "OCTAVE_EMPTY_MATRIX" in item.attrs
        ):
            return
        if "MATLAB_object_decode" in item.attrs:
            yield name, as_object(name, kind)
        elif "MATLAB_sparse" in item.attrs:
            yield name, self._sparse(item, int(item.attrs["MATLAB_sparse"]), "ir", "jc")
        elif is_octave and kind.startswith("sparse"):
            rows = int(np.ravel(read(member(item, "nr")))[0])
            yield name, self._sparse(item, rows, "ridx", "cidx")
        elif is_octave and kind == "cell":
            cells = [member(item, f"{one}/value") for one in sorted(item) if one != "dims"]
            yield from _cells(name, cells, True)
        elif hasattr(item, "keys"):
            if name.count("/") < _DEEPEST:
                yield from self.through(item, name + "/")
        elif _holds_numbers(item):
            yield name, _dataset(item, self.is_matlab or is_octave)
        elif (item.dtype.metadata or {}).get("ref") and 0 < (
            getattr(item, "size", 0) or 0
        ) <= limits.PLANES:
            cells = [member(item.file[one], ".") for one in np.ravel(item[()])]
            yield from _cells(name, cells, self.is_matlab)

    def _sparse(self, group: Any, rows: int, indices: str, starts: str) -> Variable:
        """Stored by columns."""
        member = functools.partial(self.links.member, group)
        shape = rows, member(starts).size - 1

        def whole() -> Array:
            from scipy import sparse

            if "data" not in group:  # MATLAB leaves it out when all are 0
                return sparse.csr_array(shape)
            limits.check_sparse(*shape, member("data").size)
            entries, *places = (read(member(key)).ravel() for key in ("data", indices, starts))
            return checked_rows(
                sparse.csc_array((entries, *(one.astype(np.int64) for one in places)), shape)
            )

        return Variable(shape, whole, is_sparse=True)


def _dataset(item: Any, by_columns: bool) -> Variable:
    is_axis = text_of(item.attrs.get("CLASS", "")) == "DIMENSION_SCALE"
    return Variable(
        item.shape[:: -1 if by_columns else 1],
        functools.partial(read, item, by_columns),
        is_hidden=is_axis,
        marks_gaps=marks_gaps(item),
        columns=item.dtype.names or (),
    )


def _holds_numbers(item: Any) -> bool:
    if getattr(item, "shape", None) is None:  # a group, a named type, or an empty space
        return False
    is_other = (
        text_of(item.attrs.get("MATLAB_class", "")) in NOT_DATA
        or "MATLAB_object_decode" in item.attrs
    )
    is_numeric = item.dtype.base.kind in "biufc" or bool(item.dtype.names)
    return is_numeric and not (is_other or item.attrs.get("MATLAB_empty"))


def _cells(name: str, cells: list[Any], by_columns: bool) -> Iterator[tuple[str, Variable]]:
    numeric = list(map(_holds_numbers, cells))
    if cells and all(numeric):
        shape = len(cells), math.prod(cells[0].shape)
        yield name, Variable(shape, lambda: [read(one, by_columns, len(cells)) for one in cells])
    elif 2 * sum(numeric) > len(cells):
        yield name, mixed_cells(name, numeric)


def mixed_cells(name: str, numeric: list[bool]) -> Variable:
    return Variable.unreadable(
        f"cell {numeric.index(False) + 1} of '{name}' holds no numbers; fill it in, or remove it"
    )
