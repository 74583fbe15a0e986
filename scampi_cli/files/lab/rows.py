"""Rows of text as a table of numbers, in one unit for each column."""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from .base import Hints
from .layout import Row, find_layout
from .numerals import (
    PREFIXES,
    UNSTORED,
    Unit,
    decimal_mark,
    is_numeral,
    lone_unit,
    split_unit,
    to_float,
)
from .table import Table

__all__ = ["Converter", "Middle", "Row", "grid_of", "table_of", "trimmed"]

_UNMEASURED = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_DECIBELS = re.compile(r"(?<![A-Za-z])dB(m|W|V|mV|uV|µV|FS)?(?![A-Za-z])")
_DECLARED = re.compile(
    r"(?:number of (?:data )?(?:points|samples|readings)|record length|(?:data )?points|samples)"
    r"[ =:]+(\d{1,10}(?:\.\d+)?(?:e\+?0*\d)?)(?: \d+)*(?: points)?",
    re.IGNORECASE,
)
_STRAY_GAPS, _FEW_LOST = 20, 3
_STRAY_PREFIXES = 0.1  # of a column with no unit: fewer letters than this are slips, as in 12m


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Converter:
    """Learns the decimal mark and the units from some rows, and reads any number of them."""

    def __init__(
        self, rows: list[Row], kinds: Sequence[str], hints: Hints, separator: str | None
    ) -> None:
        self._is_live, decimal = hints.is_live, hints.decimal
        self.width = len(kinds) if len(rows) > 1 else max(len(kinds), len(rows[0][1]))
        self.numeric = [at for at in range(self.width) if kinds[at : at + 1] in ([], ["number"])]
        self._has_unit_beside = {at for at in self.numeric if kinds[at + 1 : at + 2] == ["word"]}
        found = [
            (line, (at, unit), numeral)
            for line, cells in rows
            for at, numeral, unit in self._numerals(cells)
            if is_numeral(numeral)
        ]
        self.mark = decimal or decimal_mark(found, separator)
        counts = Counter(series for _, series, _ in found)
        self._usual = {at: unit for (at, unit), _ in reversed(counts.most_common())}
        prefixed = Counter(at for _, (at, unit), _ in found if unit[0])
        self._takes_prefixes = {
            at
            for at, unit in self._usual.items()
            if unit[1] or prefixed[at] > _STRAY_PREFIXES * len(rows)
        }
        self._mixed: set[int] = set()

    @property
    def has_units(self) -> bool:
        return bool(self._takes_prefixes)

    def _numerals(self, cells: list[str]) -> Iterator[tuple[int, str, Unit]]:
        for at in self.numeric[: len(cells)]:
            numeral, unit = split_unit(cells[at] if at < len(cells) else "")
            if at in self._has_unit_beside and at + 1 < len(cells) and not any(unit):
                unit = lone_unit(cells[at + 1]) or unit
            yield at, numeral, unit

    def __call__(self, rows: list[Row]) -> Array:
        """In each column's usual unit. A value in another kind of unit is no number."""
        if len(rows) * self.width > limits.MATRIX_ENTRIES:
            raise InputError("the table is too large to read as text; save the numbers as NPY")
        values = np.full((len(rows), self.width), np.nan)
        for row, (line, cells) in zip(values, rows, strict=True):
            if self._is_live and not max(self.numeric, default=0) < len(cells) <= self.width:
                continue  # its cells may be out of place
            if len(cells) > self.width:
                raise InputError(
                    f"line {line} has {len(cells)} values where the others have {self.width}; fix "
                    "that line"
                )
            for at, numeral, unit in self._numerals(cells):
                value, usual = to_float(numeral, self.mark), self._usual.get(at, ("", ""))
                if unit != usual and value != 0:
                    is_alike = unit[1] == usual[1] and at in self._takes_prefixes
                    value *= PREFIXES[unit[0]] / PREFIXES[usual[0]] if is_alike else math.nan
                    self._mixed.update(
                        [at] * (is_alike and PREFIXES[unit[0]] != PREFIXES[usual[0]])
                    )
                row[at] = value
        return values

    def in_bare_units(self, values: Array) -> Iterator[str]:
        """Converts the columns that mix prefixes, and says so."""
        for at in sorted(self._mixed):
            values[:, at] *= PREFIXES[self._usual[at][0]]
            yield f"mixed prefixes converted to {self._usual[at][1] or 'plain numbers'}"

    @property
    def in_decibels(self) -> frozenset[int]:
        return frozenset(at for at, unit in self._usual.items() if unit[1].startswith("dB"))


class Middle(Protocol):
    """The bulk of a long file, whose first and last rows have shown the layout."""

    def parts(self, convert: Converter) -> Iterable[tuple[Array, Array]]:
        """The lines' numbers and their values."""

    def cells(self, line: int) -> list[str]: ...


def table_of(
    rows: list[Row],
    hints: Hints,
    separator: str | None = None,
    comment_at: Callable[[int], list[str] | None] = lambda _: None,
    middle: Middle | None = None,
    has_cells: bool = False,
) -> Table:
    """`comment_at` gives the cells of a line that is a comment, since a header may be one.

    A workbook `has_cells`, so an empty row there is a value that is missing.
    """
    layout = find_layout(rows)
    body, kinds = rows[layout.start : layout.stop], layout.kinds
    above = [cells for _, cells in rows[: layout.start][-2:]]
    above += filter(None, [comment_at(body[0][0] - 1)])
    names = _names(above, len(kinds), bool(separator) or has_cells)
    body = [(line, _without_notes(cells, len(kinds), len(names))) for line, cells in body]
    convert = Converter(body, kinds, hints, separator)
    lines, values = np.array([line for line, _ in body]), convert(body)
    if middle is not None:
        parts = [(lines, values), *middle.parts(convert)]
        lines, values = (np.concatenate(side) for side in zip(*parts, strict=True))
        del parts
        order = np.argsort(lines, kind="stable")
        lines, values = lines[order], values[order]

    cells_by_line = functools.cache(lambda: dict(body))

    def cells_of(row: int) -> Sequence[str]:
        line = int(lines[row])
        return cells_by_line().get(line) or (middle.cells(line) if middle else [])

    def says_unmeasured(row: int, column: int) -> bool:
        cell = "".join(cells_of(row)[column : column + 1])
        return cell.lstrip("+-").casefold() in ("nan", "inf", "infinity")

    def fault(row: int, column: int) -> str:
        line, cells = int(lines[row]), cells_of(row)
        place = f"line {line}" + (f", column {column + 1}" if convert.width > 1 else "")
        if column >= len(cells) or not cells[column]:
            return f"{place}: a value is missing"
        if cells[column].startswith(UNSTORED):
            title = f" ({names[column]})" if names[column : column + 1] else ""
            return (
                f"{cells[column].removeprefix(UNSTORED)}{title} is a formula with no stored value; "
                "open the workbook and save it, or else"
            )
        if math.isfinite(to_float(split_unit(cells[column])[0], convert.mark)):
            return f"{place}: {cells[column][:30]!r} is not in the units of the others"
        return f"{place}: {cells[column][:30]!r} is not a finite number"

    notes = [f"lines {lines[0]}-{lines[-1]}" if lines.size > 1 else f"line {lines[0]}"]
    if skipped := lines[-1] - lines[0] + 1 - lines.size:
        notes.append(f"{skipped} of them empty or comments")
    if layout.stop < len(rows):
        notes.append(f"a footer from line {rows[layout.stop][0]} passed over")
    notes += ["decimal commas"] * (convert.mark == ",")
    notes += convert.in_bare_units(values)
    header = max((line for line, cells in rows[: layout.start] if cells and names), default=None)
    labels = frozenset(range(convert.width)) - set(convert.numeric)
    return Table(
        values,
        names,
        fault,
        labels,
        tuple(notes),
        lambda row: f"line {lines[row]}",
        convert.in_decibels
        | {at for cells in above for at, cell in enumerate(cells) if _DECIBELS.search(cell)},
        (
            *_check_gaps(lines, header, convert, comment_at, has_cells),
            *_check_count(rows[: layout.start], values.shape, hints),
        ),
        says_unmeasured=says_unmeasured,
        lines=lines,
        mark=convert.mark,
    )


def _names(above: list[list[str]], width: int, may_be_wider: bool) -> list[str]:
    """Of the last rows before the data, the one that best tells the columns apart."""
    fitting = [cells for cells in above if len(cells) == width]
    if not fitting and may_be_wider and above and len(above[-1]) > width:
        fitting = [cells for cells in above[::-1] if len(cells) > width]  # over empty columns
    # A row of settings starts with a name that ends in "=" or ":".
    fitting = [cells for cells in fitting if not cells[0].endswith(("=", ":"))] or fitting
    return max(fitting, key=lambda cells: len(set(cells[:width])), default=[])


def _without_notes(cells: list[str], width: int, named: int) -> list[str]:
    """Less any remark beside the table: beyond an empty cell, or in a named column of its own."""
    extra = cells[width:]
    is_note = extra and (not extra[0] or (len(cells) <= named and not is_numeral(extra[0])))
    return cells[:width] if is_note else cells


def _check_gaps(
    lines: Array,
    header: int | None,
    convert: Converter,
    comment_at: Callable[[int], list[str] | None],
    has_cells: bool,
) -> Iterator[str]:
    """In a single column, an empty line may be a lost reading. Regular ones part frames."""
    after = np.flatnonzero(np.diff(lines) > 1)
    is_regular = after.size > 1 and np.ptp(np.diff(np.r_[-1, after])) == 0
    if len(convert.numeric) > 1 or is_regular or after.size > _STRAY_GAPS:
        return
    # Under the header it may also be mere spacing, so there even a workbook only gets a warning.
    gaps = (lines[after] + 1).tolist() + ([header + 1] if header and header + 1 < lines[0] else [])
    for line in gaps:
        if has_cells and line > lines[0]:
            raise InputError(
                f"row {line} is empty or merged, among the readings; put the right number there, "
                "or delete the row"
            )
        if comment_at(line) is None:
            yield f"line {line} is empty; if a reading is lost there, every later one is misplaced"
            return


def _check_count(head: list[Row], shape: tuple[int, ...], hints: Hints) -> Iterator[str]:
    """Against a count of points that the header declares."""
    for line, cells in head:
        found = _DECLARED.fullmatch(" ".join(cells).strip())
        if not found or not (declared := round(float(found[1]))):
            continue
        if any(side % declared == 0 for side in (*shape, math.prod(shape))):
            return
        problem = f"line {line} declares {declared} points, and there are {shape[0]}"
        if not hints.is_live and abs(declared - shape[0]) <= max(_FEW_LOST, declared // 100):
            raise InputError(f"{problem}, so a line is lost or added; fix the file, or that count")
        yield f"{problem}; check that the file is whole"


def grid_of(rows: list[Row], decimal: str | None, separator: str | None) -> Table:
    """Every cell keeps its place, and NaN stands for an empty one."""
    cells = [
        (line, at, cell)
        for line, row in rows
        for at, cell in enumerate(row)
        if cell.lower() not in _UNMEASURED
    ]
    mark = decimal or decimal_mark(((line, 0, cell) for line, _, cell in cells), separator)
    shape = len(rows), max((len(row) for _, row in rows), default=0)
    limits.check_shape(*shape)
    values, row_of = np.full(shape, np.nan), {line: at for at, (line, _) in enumerate(rows)}
    for line, at, cell in cells:
        if math.isnan(value := to_float(cell, mark)):
            raise InputError(
                f"line {line}, column {at + 1}: {cell[:30]!r} is not a number; keep only the "
                "table's own entries"
            )
        values[row_of[line], at] = value
    return Table(values, place=lambda row: f"line {rows[row][0]}")
