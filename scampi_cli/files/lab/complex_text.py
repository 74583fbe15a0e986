"""Tables of complex numbers, as NumPy, Python and MATLAB print them: (1+2j), 1+2j or 1 + 2i."""

from __future__ import annotations

import re
from collections import Counter
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from .base import UNNAMED, Hints, Reader, Variable
from .table import Table
from .text import head_of, read_text

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"(?<![\w.]){_NUMBER} ?[-+] ?-?{_NUMBER}[ij](?!\w)")
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([-+]) *(?={_NUMBER}[ij])")
_COMMENT = re.compile(r"\s*(#|%|//|$)")


def _cells(line: str) -> list[str]:
    line = _SPACED_SIGN.sub(r"\1", line).replace("+-", "-").strip()
    return re.split(r" *[,;\t] *| +", re.sub(r"[()\"\[\]]", "", line).strip().removesuffix(","))


def _number(cell: str) -> complex:
    try:
        return complex(re.sub("i$", "j", cell))
    except ValueError:
        return complex(np.nan)


def _is_data(cells: list[str]) -> bool:
    """A title or a header starts with a word, whatever else it holds."""
    return not re.match(r"(?!nan|inf)[^\W\d]|$", cells[0], re.IGNORECASE)


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    lines = enumerate(read_text(stream).split("\n"), start=1)
    rows = [(at, _cells(line)) for at, line in lines if not _COMMENT.match(line)]
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), 0)
    names, rows = rows[first - 1][1] if first else [], rows[first:]
    width = len(rows[-1][1])
    limits.check_memory(100 * len(rows) * width, "this table", "save the numbers as NPY")
    if hints.is_live:
        width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        rows = [
            (at, cells if len(cells) == width else [" ".join(cells) + "?"] * width)
            for at, cells in rows
        ]
    if odd := next((row for row in rows if len(row[1]) != width), None):
        raise InputError(
            f"line {odd[0]} has {len(odd[1])} values where the last has {width}; fix that line"
        )
    values = np.array([list(map(_number, cells)) for _, cells in rows])
    table = Table(
        np.where(np.isfinite(values), values.real, np.nan),
        names,
        lambda row, at: f"line {rows[row][0]}: {rows[row][1][at][:30]!r} is not a finite number",
        place=lambda row: f"line {rows[row][0]}",
        imaginary=values.imag,
        lines=np.array([line for line, _ in rows]),
    )
    return {UNNAMED: Variable.of(table)}


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
    """By the lines of data. A lone one above real numbers is a title, such as a sample's name."""
    lines = [line for line in head_of(stream).split("\n") if not _COMMENT.match(line)]
    found = [bool(_COMPLEX.search(line)) for line in lines if _is_data(_cells(line))]
    return any(found[1:]) or found == [True]


READER = Reader(_recognises, _variables, is_text=True)
