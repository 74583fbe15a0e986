"""Matrix Market files, through SciPy, which reads a number only as far as it is plain."""

from __future__ import annotations

import io
import re
from typing import BinaryIO

from ... import limits
from ...errors import InputError
from ..sources import decoding
from .base import UNNAMED, Hints, Reader, Variable
from .text import head_of, read_text

_HEADER = re.compile(r"\s*(?:%.*\n\s*)+\d.*\n?")
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_VALUES = {"pattern": 0, "complex": 2}  # in an entry; other fields have one


def _checked_header(header: str) -> tuple[str, str, str]:
    """The layout, the field and the symmetry."""
    from scipy.io import mminfo

    rows, columns, entries, *kind = mminfo(io.BytesIO(header.encode()))
    if kind[0] == "array":
        limits.check_matrix(rows, columns)
    else:
        limits.check_sparse(rows, columns, entries)
    return kind[0], kind[1], kind[2]


def _plain(body: str, first_line: int, places: int, values: int, hints: Hints) -> str:
    """With Fortran's exponents and decimal commas rewritten. Any other oddity is refused."""
    body = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", re.sub(r"(?m)^[ \t]*%.*", "", body))
    if hints.decimal != "." and "." not in body:  # printf never marks thousands
        body = body.replace(",", ".")
    entry = r"[ \t]+".join([r"\d+"] * places + [_NUMBER] * values)
    if odd := re.search(rf"(?m)^(?![ \t]*(?:{entry}[ \t]*)?$).*", body):
        line = first_line + body.count("\n", 0, odd.start())
        raise InputError(
            f"line {line}: {odd[0].strip()[:40]!r} is not the {places + values} plain numbers that "
            "its header calls for; fix that line"
        )
    return re.sub(r"(?<![eE])\+", "", body).strip() + "\n"


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    from scipy.io import mmread

    with decoding("Matrix Market file"):
        if (early := _HEADER.match(head := head_of(stream))) and early.end() < len(head):
            _checked_header(early[0].lstrip())  # before a large file is read
        if (header := _HEADER.match(text := read_text(stream))) is None:
            raise ValueError("it gives no size")
        layout, field, symmetry = _checked_header(header[0].lstrip())
        places, first_line = 2 * (layout != "array"), header[0].count("\n") + 1
        body = _plain(text[header.end() :], first_line, places, _VALUES.get(field, 1), hints)
        own = header[0].lstrip()
        if field == "integer" and re.search(r"[.eE]", body):  # which would be cut off
            own = re.sub("integer", "real", own, count=1, flags=re.IGNORECASE)
        matrix = mmread(io.BytesIO((own + body).encode()))
        if places and symmetry != "general":
            stored = matrix.nnz
            matrix.sum_duplicates()
            if matrix.nnz < stored:
                raise InputError(
                    f"it is declared {symmetry}, and lists entries on both sides of the diagonal; "
                    "write 'general' in its first line"
                )
        return {UNNAMED: Variable.of(matrix)}


READER = Reader(
    lambda stream, _: head_of(stream).lstrip().startswith("%%MatrixMarket"),
    _variables,
    is_text=True,
)
