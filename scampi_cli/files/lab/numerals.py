"""Reads numbers as instruments, spreadsheets and programs print them."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterable

from ...errors import InputError

_DIGITS = r"[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "": 1.0,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
}
_UNITS = r"[VA](?: ?[DA]C|rms|pp)?|[Vv]olts?|W(?:/c?m[2²])?|J|s|lx|[Ll]ux|Hz|"
_UNITS += r"cps|c/s|counts?|cts|dBm?|%|a\.?u\.?|LSB|ADU|DN"
_UNIT = rf"([{''.join(PREFIXES)}]?)({_UNITS}|)"
_NUMERAL, _LONE_UNIT = re.compile(rf"({_DIGITS}) ?{_UNIT}"), re.compile(_UNIT)
_PLAIN = re.compile(_DIGITS)
_GROUPING_SPACE = re.compile("(?<=[0-9])[\u00a0\u202f\u2009'\u2019](?=[0-9]{3}(?![0-9]))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}
SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}( [0-9]{3})+([.,][0-9]+)?")
UNSTORED = "#FORMULA:"
"""Before a cell's name, it stands for a formula whose value the workbook did not store."""
_UNREAD = re.compile(
    rf"{UNSTORED}.*|#(N/A|[A-Z/0]+[!?])|0[xX][0-9a-fA-F]+"
    r"|[-+]?[0-9][0-9 ]*[.,][0-9]+ ?[^\d\s.:]{{1,8}}"
)
_SMALL_WHOLE = re.compile(r"[-+]?[1-9][0-9]{0,2}")
_MARK_NAMES = {".": "point", ",": "comma"}
_NO_CHANCE = 4  # numbers that all have three decimals, beside whole ones that have none

Unit = tuple[str, str]
"""The prefix, and the bare unit."""


def tidy(text: str) -> str:
    """Undo what surrounds numerals: np.float64(...), wide digits, dashes, grouping spaces."""
    if "(" in text:
        text = re.sub(r"\b(?:np|numpy)\.(?:u?int|float)\d*\(([^()\n]*)\)", r"\1", text)
    if text.isascii() and "'" not in text:
        return text
    text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    text = _GROUPING_SPACE.sub("", re.sub("[\u2212\u2013]", "-", text))
    return text.replace("\u00a0", " ")


def exactly(value: float) -> str:
    """A number as text that no locale could read otherwise."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.17e}"


def is_numeral(cell: str) -> bool:
    """With or without a unit."""
    return _NUMERAL.fullmatch(cell) is not None


def stands_for_number(cell: str) -> bool:
    """Or for one that cannot be read. Such a column is data, and so is never passed over."""
    return is_numeral(cell) or _UNREAD.fullmatch(cell) is not None


def without_spaces(cell: str) -> str:
    """Where they mark thousands, within one cell."""
    return cell.replace(" ", "") if " " in cell and SPACED.fullmatch(cell) else cell


def split_unit(cell: str) -> tuple[str, Unit]:
    if not cell or cell[-1].isdigit() or not (found := _NUMERAL.fullmatch(cell)):
        return cell, ("", "")
    return found[1], (found[2], found[3])


def lone_unit(cell: str) -> Unit | None:
    found = _LONE_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found and found[2] else None


def decimal_mark(cells: Iterable[tuple[int, Hashable, str]], separator: str | None) -> str:
    """'.' or ',' from (line, series, numeral). Where 1,234 could be either, say so and stop."""
    doubtful: dict[str, list[tuple[int, Hashable, str]]] = {".": [], ",": []}
    votes, has_whole = {".": 0, ",": 0}, set[Hashable]()
    for line, series, cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if len(marks) == 2:
            votes[max(marks, key=cell.rindex)] += 1
        elif marks and not _GROUPED[marks[0]].fullmatch(cell):
            votes[marks[0]] += 1
        elif marks and cell.count(marks[0]) > 1:
            votes["," if marks[0] == "." else "."] += 1
        elif marks:
            doubtful[marks[0]].append((line, series, cell))
        elif _SMALL_WHOLE.fullmatch(cell):
            has_whole.add(series)
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    for mark in ",.":
        mixed = [one for one in doubtful[mark] if one[1] in has_whole]
        is_foreign = mark == "," and (separator != ";" or doubtful["."])
        looks_grouped = (
            len(mixed) >= _NO_CHANCE
            or any(one[2].endswith("0") for one in mixed)
            or (mixed and separator == ";")
        )
        if doubtful[mark] and (is_foreign or looks_grouped):
            line, _, cell = (mixed or doubtful[mark])[0]
            raise InputError(
                f"line {line}: the {_MARK_NAMES[mark]} in {cell} could mark decimals or thousands; "
                "say which mark is the decimal one, with --decimal comma or --decimal point"
            )
    return "," if doubtful[","] else "."


def to_float(cell: str, mark: str) -> float:
    """NaN unless the cell is a finite number with this decimal mark."""
    if not _PLAIN.fullmatch(cell):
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
