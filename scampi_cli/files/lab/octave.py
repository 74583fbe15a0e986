"""The text that GNU Octave's `save` writes by default: several variables, each under a header."""

from __future__ import annotations

import functools
import math
import re
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.operators.sparse import checked_rows
from .base import Hints, Reader, Unfinished, Variable
from .text import head_of, read_text

_HEADER = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_NUMERIC = re.compile(r"((float|bool|u?int\d+) )?(complex )?matrix")
_SPARSE = re.compile(r"[#%] nnz: (\d{1,12})\n[#%] rows: (\d{1,9})\n[#%] columns: (\d{1,9})\n")
_SIZE = re.compile(
    r"[#%] rows: (\d{1,9})\n[#%] columns: (\d{1,9})\n|[#%] ndims: \d+\n((?: +\d{1,9}){1,8}) *\n"
)


def _numbers(name: str, text: str) -> Array:
    """A complex number is written (re,im), and comes out as those two."""
    try:
        return np.array(re.sub("[(,)]", " ", text.replace("NA", "nan")).split(), float)
    except ValueError:
        raise InputError(f"'{name}' holds something that is no number; save it again") from None


def _sparse(name: str, text: str, count: int, shape: tuple[int, int], is_complex: bool) -> Array:
    from scipy import sparse

    limits.check_sparse(*shape, count)
    if (values := _numbers(name, text)).size != count * (3 + is_complex):
        raise InputError(f"'{name}' lacks some of the {count} entries in its header; save it again")
    rows, columns, *parts = values.reshape(count, 3 + is_complex).T
    entries = parts[0] + 1j * parts[1] if is_complex else parts[0]
    return checked_rows(
        sparse.coo_array((entries, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    )


def _values(name: str, text: str, shape: tuple[int, ...], order: str, kind: str) -> Array:
    values = _numbers(name, text)
    values = values[: values.size // 2 * 2].view(complex) if "complex" in kind else values
    if values.size != math.prod(shape):
        raise (Unfinished if values.size < math.prod(shape) else InputError)(
            f"'{name}' has {values.size} values, and its header says {math.prod(shape)}; save it "
            "again"
        )
    if own_type := re.match(r"bool|u?int(8|16|32|64)", kind):  # a picture's white depends on it
        values = values.astype(own_type[0])
    return values.reshape(shape) if order == "C" else values.reshape(shape[::-1]).T


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    parts, variables = _HEADER.split(read_text(stream))[1:], dict[str, Variable]()
    for name, kind, body in zip(parts[0::3], parts[1::3], parts[2::3], strict=True):
        # Cells, and the fields of structs, repeat their names.
        name, kind = f"{name}#{len(variables) + 1}" if name in variables else name, kind.strip()
        if _NUMERIC.fullmatch(kind) and (size := _SIZE.match(body)):
            shape = tuple(map(int, size[3].split() if size[3] else size.group(1, 2)))
            read = functools.partial(
                _values, name, body[size.end() :], shape, "F" if size[3] else "C", kind
            )
            variables[name] = Variable(shape, read)
        elif kind.startswith("sparse") and (size := _SPARSE.match(body)):
            sides = int(size[2]), int(size[3])
            read = functools.partial(
                _sparse, name, body[size.end() :], int(size[1]), sides, "complex" in kind
            )
            variables[name] = Variable(sides, read, is_sparse=True)
        elif kind.endswith("matrix") and not kind.startswith("null"):
            variables[name] = Variable.unreadable(
                f"'{name}' is a {kind} that is not read; save full({name})"
            )
    return variables


READER = Reader(
    lambda stream, _: bool(_HEADER.search(head_of(stream))),
    _variables,
    is_column_major=True,
    is_text=True,
)
