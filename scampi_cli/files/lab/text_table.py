"""Finds the table in a text file: past titles and comments, with any separator and decimal mark."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from .base import UNNAMED, Hints, Reader, Variable
from .numerals import decimal_mark, is_numeral, tidy, to_float
from .table import Table
from .text import declared_separator, read_text

_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')
_TRAILING_COMMENT = re.compile(r"\s+(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|//).*")
_CLOCK_OR_DATE = re.compile(
    r"\d+:\d\d.*|\d{4}[-/.]\d\d?[-/.]\d\d?([T ].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}( .*)?"
)
# What stands where a reading failed. It is data, even on the first line, and so is never skipped.
_FAILED = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|missing|err(or)?|over(flow|load|range)|ovl?d?|ovf|sat(urated)?"
    r"|timeout|[-?*.]*|#[^ ]+|[-+]?[0-9][0-9.,]*[^ ]?[0-9.,]*[^ ]?",
    re.IGNORECASE,
)
_ONE_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_SAMPLE = 200

Row = tuple[int, list[str]]  # the line's number, and its cells


def read_text_table(stream: BinaryIO, decimal: str | None, has_columns: bool) -> Table:
    """`decimal` is '.' or ',' if the user said; `has_columns`, that they expect several columns."""
    numbered = list(enumerate(_unbracketed(tidy(read_text(stream))).split("\n"), start=1))
    separator = declared_separator(numbered[0][1])
    comments = [(at, line) for at, line in numbered if _COMMENT.match(line)]
    lines = [
        (at, _TRAILING_COMMENT.sub("", line) if "#" in line or "/" in line else line)
        for at, line in numbered[separator is not None :]
        if not _COMMENT.match(line) and line.strip(" \t,;|")
    ]
    separator = separator or _separator([line for _, line in lines], decimal, has_columns)
    rows = [(at, _split(line, separator)) for at, line in lines]
    if not any(is_numeral(cell) for _, cells in rows for cell in cells):
        where = f" (line {rows[-1][0]} is {' '.join(rows[-1][1])[:30]!r})" if rows else ""
        raise InputError(
            f"it holds no plain numbers{where}; export the readings as CSV, without units"
        )

    kinds = _column_kinds(rows)
    start = next(
        (at for at, (_, cells) in enumerate(rows) if _is_data(cells, kinds)), len(rows) - 1
    )
    start -= _has_damaged_first_row(rows[:start], kinds)
    start += _is_numbered_header(rows[start:])
    if len(rows) - start > 1 and (
        stray := next((r for r in rows[start:] if len(r[1]) > len(kinds)), None)
    ):
        raise InputError(
            f"line {stray[0]} has {len(stray[1])} values where the others have {len(kinds)}; "
            "mend that line"
        )
    above = [cells for _, cells in rows[:start][-2:]]
    above += [
        _split(_COMMENT.sub("", text, 1), separator)
        for at, text in comments
        if at == rows[start][0] - 1
    ]
    names = next((cells for cells in above if len(cells) == len(kinds)), [])
    if separator and not names and above:
        names = above[-1] if len(above[-1]) > len(kinds) else []  # over columns left empty
    return _numbers(rows[start:], names, kinds, decimal, separator)


def _unbracketed(text: str) -> str:
    """Python's and NumPy's printed lists. A flat one is one row, however it was wrapped."""
    printed = re.fullmatch(r"(\s*)(?:array\()?\[([^\[\]]*)\](?:, dtype=\w+)?\)?\s*", text)
    if printed:
        return printed[1] + " ".join(printed[2].split())
    return re.sub(r"(?m)^[ \[]*\[(?=[-+. \d])(.*?)\]+,? *$", r"\1", text)


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [cell.strip('"') for cell in line.split()]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str], decimal: str | None, has_columns: bool) -> str | None:
    """None means runs of spaces."""
    with_digits = [line for line in lines[-_SAMPLE:] if re.search(r"\d", line)]
    sample = [line for line in with_digits if not re.search(r"[^\W\d]{2}", line)] or with_digits
    unquoted = [re.sub(r'"[^"]*"', "0.0", line) for line in sample]

    def mostly(found: list[bool]) -> bool:
        """By digits, so that a title cannot outvote a single long row."""
        digits = [sum(map(str.isdigit, line)) for line in unquoted]
        return 2 * sum(itertools.compress(digits, found)) > sum(digits)

    for separator in ";\t|":
        if mostly([separator in line.strip(" ") for line in unquoted]):
            return separator
    if not any("," in line for line in unquoted):
        return None
    tokens = [
        [t for t in line.split() if not _CLOCK_OR_DATE.fullmatch(t) or "," in t]
        for line in unquoted
    ]
    if decimal == "," and not mostly([any(t.count(",") > 1 for t in line) for line in tokens]):
        return None
    if decimal == "." or not mostly([all(map(_ONE_COMMA.fullmatch, line)) for line in tokens]):
        varied = len({line.count(",") for line in unquoted}) > 1
        thousands = all(
            re.fullmatch(r"[-+]?\d{1,3}(,\d{3})*(\.\d+)?", line.strip()) for line in unquoted
        )
        return None if thousands and varied else ","
    return None if _commas_are_decimal(lines, unquoted, has_columns) else ","


def _commas_are_decimal(lines: list[str], sample: list[str], has_columns: bool) -> bool:
    """Every line looks like 12,5: one number, or two whole ones?"""
    if any(re.search(r",0\d|-0,|,\d+[eE]|\d +[-+\d]", line) for line in sample):
        return True
    pairs = [line.strip().split(",") for line in sample if _ONE_COMMA.fullmatch(line.strip())]
    firsts = [to_float(pair[0], ".") for pair in pairs]
    steps = {b - a for a, b in itertools.pairwise(firsts)}
    if has_columns or (len(firsts) > 3 and min(steps) > 0):
        return False
    header = next(
        (
            a
            for a, b in itertools.pairwise(lines)
            if not _ONE_COMMA.fullmatch(a.strip()) and _ONE_COMMA.fullmatch(b.strip())
        ),
        None,
    )
    if header is not None and header.count(",") == 1:
        return False
    if header is not None or any(len(pair) == 1 for pair in pairs) or set(firsts) == {0}:
        return True
    if any(len(pair[1]) > 10 for pair in pairs):  # no detector counts that high
        return True
    raise InputError(
        f"lines such as {sample[-1].strip()[:30]} could be one number with a decimal comma, or two "
        "columns; give --decimal comma, or --column"
    )


def _kind(cell: str) -> str:
    return "clock" if _CLOCK_OR_DATE.fullmatch(cell) else "number" if is_numeral(cell) else "word"


def _column_kinds(rows: list[Row]) -> list[str]:
    """What each column holds, judged by the rows that have most of the numbers near the end."""
    body = [cells for _, cells in rows[-_SAMPLE:] if any(map(is_numeral, cells))]
    body = body or [cells for _, cells in rows if any(map(is_numeral, cells))]
    weights: Counter[int] = Counter()
    for cells in body:
        weights[len(cells)] += len(cells)
    width = max(weights, key=weights.__getitem__)
    body = [cells for cells in body if len(cells) == width]
    body = body[len(body) // 2 :][-max(1, 100_000 // width) :]
    kinds = [
        Counter(_kind(cells[at]) for cells in body).most_common(1)[0][0] for at in range(width)
    ]
    if len(body) == 1 and width > 3:  # in a single row, only the first cell may be a label
        labelled = kinds[0] != "number" and not _FAILED.fullmatch(body[0][0])
        return [kinds[0] if labelled else "number", *["number"] * (width - 1)]
    return kinds


def _is_data(cells: list[str], kinds: list[str]) -> bool:
    """Titles, settings and headers have a word where the data has its first number or time."""
    first = next((at for at, kind in enumerate(kinds) if kind != "word"), 0)
    typed = [cell for cell, kind in zip(cells, kinds, strict=False) if kind == "number"]
    if 2 * sum(map(is_numeral, typed)) > max(len(typed), 2):
        return bool(cells[0]) or cells[1:] != [str(at) for at in range(len(cells) - 1)]
    if len(cells) <= first:
        return not cells
    if len(cells) > len(kinds) and not all(map(is_numeral, cells)):
        return False
    if _kind(cells[first]) == kinds[first]:
        return len(cells) == len(kinds) or kinds[first] == "number"
    if cells[:2] == ["", "0"]:  # pandas' header over an index and unnamed columns
        return False
    failed = _FAILED.fullmatch(cells[first]) and _kind(cells[first]) != "clock"
    return bool(failed) and all(_kind(cell) != "word" for cell in cells[first + 1 :])


def _has_damaged_first_row(above: list[Row], kinds: list[str]) -> bool:
    """Numbers between the header and the data are data, whatever stands beside them."""
    if len(above) < 2 or any(len(cells) != len(kinds) for _, cells in above[-2:]):
        return False
    header, row = (any(map(is_numeral, cells)) for _, cells in above[-2:])
    return row and not header and above[-1][1][0] != ""


def _is_numbered_header(rows: list[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2..., which only the decimals below give away."""
    line, cells = rows[0]
    if cells != [str(at) for at in range(len(cells))] or sum(len(row) for _, row in rows[1:9]) < 8:
        return False
    if any(re.fullmatch(r"[-+]?\d+", cell) for _, row in rows[1:] for cell in row):
        return False
    if len(cells) == 1:
        raise InputError(
            f"line {line}: this 0 could be a header or a reading; delete it, or write 0.0"
        )
    return True


def _numbers(
    rows: list[Row], names: list[str], kinds: list[str], decimal: str | None, separator: str | None
) -> Table:
    width = max(len(kinds), len(rows[0][1]))
    if len(rows) * width > limits.MATRIX_ENTRIES:
        raise InputError("the table is too large to read as text; save the numbers as NPY")
    labels = frozenset(at for at, kind in enumerate(kinds) if kind != "number")
    numerals = (
        (line, cell)
        for line, cells in rows
        for at, cell in enumerate(cells)
        if at not in labels and is_numeral(cell)
    )
    mark = decimal or decimal_mark(numerals, separator)
    values = np.full((len(rows), width), np.nan)
    for row, (_, cells) in zip(values, rows, strict=True):
        row[: len(cells)] = [to_float(cell, mark) for cell in cells]

    def fault(row: int, column: int) -> str:
        line, cells = rows[row]
        place = f"line {line}" + (f", column {column + 1}" if width > 1 else "")
        if column >= len(cells) or not cells[column]:
            return f"{place}: a value is missing"
        return f"{place}: {cells[column][:30]!r} is not a finite number"

    notes = [f"lines {rows[0][0]}-{rows[-1][0]}" if len(rows) > 1 else f"line {rows[0][0]}"]
    if skipped := rows[-1][0] - rows[0][0] + 1 - len(rows):
        notes.append(f"{skipped} of them empty or comments")
    if mark == ",":
        notes.append("decimal commas")
    return Table(values, names, fault, labels, tuple(notes))


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    table = read_text_table(stream, hints.decimal, hints.has_columns)
    return {UNNAMED: Variable(table.values.shape, lambda: table)}


READER = Reader(lambda stream: True, _variables)
