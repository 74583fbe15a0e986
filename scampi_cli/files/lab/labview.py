"""LabVIEW's measurement files (.lvm): segments of rows, each perhaps under a header of its own."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import BinaryIO

from ...errors import InputError
from ..notices import notice
from .base import UNNAMED, Hints, Reader, Variable
from .rows import Row, table_of, trimmed
from .text import head_of, read_text

_MAGIC = "LabVIEW Measurement"


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    text = read_text(stream)
    separator = "," if re.search(r"(?m)^Separator\WComma", text) else "\t"
    mark = re.search(r"(?m)^Decimal_Separator\W([.,])", text)
    rows, names, state, counts = list[Row](), list[str](), "header", list[int]()
    for number, line in enumerate(text.split("\n"), start=1):
        cells = [cell.strip() for cell in line.split(separator)]
        if cells[0] in ("Channels", "***Start_Special***"):
            state = "header"
        elif cells[0] == "Samples" and state == "header":
            counts.append(
                max(
                    (int(cell) for cell in cells[1:] if cell.isdecimal() and len(cell) < 10),
                    default=0,
                )
            )
        elif cells[0] == "***End_Special***" and names:
            state = "data"
        elif cells[0] == "X_Value":
            own = trimmed(cells)
            own = own[:-1] if own[-1] == "Comment" else own
            if names and own != names:
                raise InputError(
                    f"line {number}: this segment has other channels than the first; split the file"
                )
            names, state = own, "data"
        elif state == "data" and any(cells[: len(names)]):
            rows.append((number, trimmed(cells[: len(names)])))
    # With a single header, each segment has the count that it gives.
    if all(counts) and counts and len(rows) % sum(counts):
        problem = f"its header declares {sum(counts)} samples, and there are {len(rows)}"
        if not (hints.is_live or hints.is_partial):
            raise InputError(f"{problem}, so a line is lost or added; fix the file, or that count")
        notice(f"{problem}; if a line is lost, every later reading is misplaced")
    heading = [(0, ["time" if name == "X_Value" else name for name in names])]
    hints = replace(hints, decimal=hints.decimal or (mark[1] if mark else None))
    table = table_of(heading + rows, hints, comment_at=lambda _: [])
    return {UNNAMED: Variable.of(table)}


READER = Reader(lambda stream, _: head_of(stream).startswith(_MAGIC), _variables, is_text=True)
