"""Splits a text file into rows of cells, with any separator, and past any comments."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from .base import UNNAMED, Hints, Reader, Unfinished, Variable
from .layout import CLOCK_OR_DATE, SAMPLE
from .numerals import SPACED, lone_unit, split_unit, tidy, to_float, without_spaces
from .rows import Converter, Row, grid_of, table_of, trimmed
from .table import Table
from .text import declared_separator, read_text

_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//)')
_TRAILING_COMMENT = re.compile(r"\s+(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|//).*")
_GARBLED = re.compile(r"(?m)^[#%](?=[^\sA-Za-z]*\d[^\sA-Za-z]*$)")  # a reading, and no comment
_ONE_COMMA = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][-+]?\d+)?")
_QUOTED = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|""){0,2000}"(?=[,;\t]|$)', re.MULTILINE)
_CHUNK = 1 << 18  # characters. The first and the last chunk of a long file show its layout

Line = tuple[int, str]


def _lines(text: str, first: int, keep_empty: bool = False) -> list[Line]:
    return [
        (at, _TRAILING_COMMENT.sub("", line) if "#" in line or "/" in line else line)
        for at, line in enumerate(text.split("\n"), first)
        if not _COMMENT.match(line) and line.strip(" " if keep_empty else " \t,;|")
    ]


def _rows(lines: list[Line], separator: str | None) -> list[Row]:
    return [(at, trimmed(_split(line, separator))) for at, line in lines]


def _chunks(text: str) -> list[Line]:
    """Whole lines, each chunk with the number of its first."""
    chunks, start, line = [], 0, 1
    while len(text) - start > 2 * _CHUNK and (end := text.find("\n", start + _CHUNK, -_CHUNK)) > 0:
        chunks.append((line, text[start:end]))
        start, line = end + 1, line + text.count("\n", start, end + 1)
    return [*chunks, (line, text[start:])]


@dataclass(frozen=True)
class _Middle:
    chunks: list[Line]
    separator: str | None

    def parts(self, convert: Converter) -> Iterator[tuple[Array, Array]]:
        for first, text in self.chunks:
            if (values := self._quickly(text, convert)) is not None:
                yield first + np.arange(len(values)), values
            else:
                rows = _rows(_lines(text, first), self.separator)
                yield np.array([line for line, _ in rows], int), convert(rows)

    def _quickly(self, text: str, convert: Converter) -> Array | None:
        """NumPy's reader, where every line is plain. None if one is not."""
        count = text.count("\n") + 1
        cells = text.count(self.separator) + count if self.separator else len(text.split())
        width, rest = divmod(cells, count)
        has_empty_end = self.separator and (text + "\n").count(self.separator + "\n") == count
        is_even = not rest and width - bool(has_empty_end) == convert.width
        if (
            not is_even
            or convert.has_units
            or "#" in text
            or (convert.mark == "," and re.search(r"(?<![:\d])\d+\.\d", text))
        ):
            return None
        text = text.replace(",", ".") if convert.mark == "," else text
        values = np.full((count, convert.width), np.nan)
        try:
            read = np.loadtxt(
                io.StringIO(text),
                delimiter=self.separator,
                usecols=convert.numeric,
                comments=None,
                ndmin=2,
            )
        except ValueError:
            return None
        if len(read) != count:
            return None
        values[:, convert.numeric] = read
        return values

    def cells(self, line: int) -> list[str]:
        first, text = max(chunk for chunk in self.chunks if chunk[0] <= line)
        return _split(text.split("\n")[line - first], self.separator)


def read_text_table(stream: BinaryIO, hints: Hints) -> Table:
    text = _unbracketed(_on_whole_lines(tidy(read_text(stream))))
    text = _GARBLED.sub("\ufffd", text) if hints.is_live else text
    chunks = [(1, text)] if hints.is_grid else _chunks(text)
    del text
    head, ends = chunks[0][1].split("\n"), chunks[:1] + chunks[1:][-1:]
    separator = declared_separator(head[0])
    lines = [line for first, part in ends for line in _lines(part, first, hints.is_grid)][
        separator is not None :
    ]
    separator = separator or _separator(
        [line for _, line in lines], hints.decimal, hints.has_columns
    )
    if hints.is_grid:
        return grid_of(
            [(at, _split(line, separator)) for at, line in lines], hints.decimal, separator
        )

    def comment_at(line: int) -> list[str] | None:
        if line > len(head):  # far into a long file, a gap is not looked at
            return []
        is_comment = line > 0 and _COMMENT.match(head[line - 1])
        return (
            trimmed(_split(_COMMENT.sub("", head[line - 1], 1), separator)) if is_comment else None
        )

    middle = _Middle(chunks[1:-1], separator) if len(chunks) > 2 else None
    return table_of(_rows(lines, separator), hints, separator, comment_at, middle)


def _on_whole_lines(text: str) -> str:
    """A quoted cell may hold line breaks. Comments replace them, so lines keep their numbers."""
    if '"' not in text:
        return text
    text = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    return re.sub(
        r"(?m)^[^\0\n]*\0.*",
        lambda row: row[0].replace("\0", " ") + "\n#" * row[0].count("\0"),
        text,
    )


def _unbracketed(text: str) -> str:
    """Python's and NumPy's printed lists. A flat one is one row, however it was wrapped."""
    if "[" not in text:
        return text
    printed = re.fullmatch(r"(\s*)(?:array\()?\[([^\[\]]*)\](?:, dtype=\w+)?\)?\s*", text)
    if printed:
        return printed[1] + " ".join(printed[2].split())
    if re.fullmatch(r"\s*(?:array\()?\[[-+.,\deE\s]*", text):
        raise Unfinished("its list has no closing bracket, so it is truncated; save it again")
    return re.sub(r"(?m)^[ \[]*\[(?=[-+. \d])(.*?)\]+,? *$", r"\1", text)


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split() if line.count('"') % 2 else [one.strip('"') for one in line.split()]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [without_spaces(cell.strip().strip("'")) for cell in cells]


def _without_units(line: str) -> str:
    words = (split_unit(word)[0] for word in line.split(" ") if not lone_unit(word))
    return " ".join(words)


def _separator(lines: list[str], decimal: str | None, has_columns: bool) -> str | None:
    """None means runs of spaces."""
    with_digits = [line for line in lines[-SAMPLE:] if re.search(r"\d", line)]
    sample = [line for line in with_digits if not re.search(r"[^\W\d]{2}", line)] or with_digits
    unquoted = [_without_units(re.sub(r'"[^"]*"', "0.0", line)) for line in sample]

    def mostly(found: list[bool]) -> bool:
        """By digits, so that a title cannot outvote a single long row."""
        digits = [sum(map(str.isdigit, line)) for line in unquoted]
        return 2 * sum(itertools.compress(digits, found)) > sum(digits)

    for separator in ";\t|":
        if mostly([separator in line.strip(" ") for line in unquoted]):
            return separator
    # No column of numbers has 051 among 511 and 950.
    cells = [line.strip() for line in sample]
    spaced = [cell for cell in cells if " " in cell]
    is_grouped = len(spaced) < len(cells) or any(" 0" in cell for cell in spaced)
    if len(spaced) > 1 and is_grouped and all(map(SPACED.fullmatch, spaced)):
        return "\t"
    if not any("," in line for line in unquoted):
        return None
    tokens = [
        [t for t in line.split() if not CLOCK_OR_DATE.fullmatch(t) or "," in t] for line in unquoted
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
    is_padded = any(re.match(r"\s*[-+]?0\d", line) for line in sample)
    signs = r"-0,|,\d+[eE]|\d +[-+\d]" + ("" if is_padded else r"|,0\d")
    if any(re.search(signs, line) for line in sample):
        return True
    pairs = [line.strip().split(",") for line in sample if _ONE_COMMA.fullmatch(line.strip())]
    firsts = [to_float(pair[0], ".") for pair in pairs]
    steps = {b - a for a, b in itertools.pairwise(firsts)}
    if has_columns or (len(firsts) > 3 and min(steps) > 0):
        return False
    if all("." in pair[0] for pair in pairs) and any(
        not _ONE_COMMA.fullmatch(line.strip()) for line in sample
    ):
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


READER = Reader(
    lambda stream, hints: True,
    lambda stream, hints: {UNNAMED: Variable.of(read_text_table(stream, hints))},
    is_text=True,
)
