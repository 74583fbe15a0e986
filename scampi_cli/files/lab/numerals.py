"""Reads numbers as instruments, spreadsheets and programs print them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

from ...errors import InputError

_NUMERAL = re.compile(r"[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_GROUPING_SPACE = re.compile("(?<=[0-9])[\u00a0\u202f\u2009'\u2019](?=[0-9]{3}(?![0-9]))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}


def tidy(text: str) -> str:
    """Undo what surrounds numerals: np.float64(...), wide digits, dashes, grouping spaces."""
    text = re.sub(r"\b(?:np|numpy)\.(?:u?int|float)\d*\(([^()\n]*)\)", r"\1", text)
    if not text.isascii():
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    text = _GROUPING_SPACE.sub("", re.sub("[\u2212\u2013]", "-", text))
    return text.replace("\u00a0", " ")


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str | None) -> str:
    """'.' or ',' from (line, numeral) pairs. Where 1,234 could be either, say so and stop."""
    doubtful: dict[str, tuple[int, str]] = {}
    votes = {".": 0, ",": 0}
    for line, cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if len(marks) == 2:
            votes[max(marks, key=cell.rindex)] += 1
        elif marks and not _GROUPED[marks[0]].fullmatch(cell):
            votes[marks[0]] += 1
        elif marks and cell.count(marks[0]) > 1:
            votes["," if marks[0] == "." else "."] += 1
        elif marks:
            doubtful.setdefault(marks[0], (line, cell))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," in doubtful and (separator != ";" or "." in doubtful):
        line, cell = doubtful[","]
        raise InputError(
            f"line {line}: the comma in {cell} could mark decimals or thousands; "
            "give --decimal comma or --decimal point"
        )
    return "," if "," in doubtful else "."


def to_float(cell: str, mark: str) -> float:
    """NaN unless the cell is a finite number with this decimal mark."""
    if not is_numeral(cell):
        return math.nan
    grouping = "," if mark == "." else "."
    if grouping in cell:
        whole, _, fraction = cell.partition(mark)
        if _GROUPED[grouping].fullmatch(whole):
            cell = f"{whole.replace(grouping, '')}.{fraction}"
        elif mark == "." or mark in cell:  # a lone point among decimal commas is plain enough
            return math.nan
    try:
        value = float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
