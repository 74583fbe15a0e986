"""Excel's workbooks, through openpyxl. Each sheet is read as the table that it shows."""

from __future__ import annotations

import functools
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

from ... import limits
from ...errors import InputError
from ..numpy_files import ZIP_MAGIC
from ..sources import decoding, peek
from .base import Hints, Reader, Variable
from .numerals import UNSTORED, exactly, is_numeral, stands_for_number, tidy, without_spaces
from .rows import Row, grid_of, table_of, trimmed
from .table import Table

_FORMULA, _STRICT = re.compile(rb"<(\w+:)?f[ >/]"), b"purl.oclc.org/ooxml"
_DATED = "#DATE:"  # before a number that has a date's format
_DAYS = 32874, 73051  # the years 1990 to 2100, as a workbook counts them
_LONG_ROW = 8


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
    if peek(stream, 2) != ZIP_MAGIC:
        return False
    with decoding("ZIP file"):
        return any(
            name.startswith("xl/workbook.xml") for name in zipfile.ZipFile(stream).namelist()
        )


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return (_DATED if cell.is_date else "") + exactly(float(value))
    return "" if value is None else without_spaces(tidy(str(value)).strip())


def _with_dates(rows: list[Row], title: str) -> list[Row]:
    """A date is a number with a format, which a reading can get by accident.

    Among dates or words it is a label. Among readings it is one too, unless it could be a day or a
    time of a recording: a spreadsheet turns a typed 1.5 into the first of May.
    """
    if not any(cell.startswith(_DATED) for _, cells in rows for cell in cells):
        return rows
    filled = [(line, cells) for line, cells in rows if any(cells)]
    numbers = Counter(
        at for _, cells in filled for at, cell in enumerate(cells) if is_numeral(cell)
    )
    dates = [
        (row, at)
        for row, (_, cells) in enumerate(filled)
        for at, cell in enumerate(cells)
        if cell.startswith(_DATED)
    ]
    dated = Counter(at for _, at in dates)
    is_one_row = max(numbers.values(), default=0) == 1 and len(numbers) > _LONG_ROW
    for row, at in dates:
        line, cells = filled[row]
        plain, cells[at] = cells[at].removeprefix(_DATED), "0:00:00"
        beside = (other for _, other in filled[max(row - 1, 0) : row + 2] if other is not cells)
        if is_one_row:
            is_reading = sum(map(is_numeral, cells)) > _LONG_ROW and not _is_day(float(plain))
        else:
            is_reading = numbers[at] > dated[at] and any(
                _is_alike(cells, one, at) for one in beside
            )
        if is_reading and _is_day(float(plain)):
            from openpyxl.utils import get_column_letter

            raise InputError(
                f"cell {get_column_letter(at + 1)}{line} of '{title}' is a date or a time, among "
                "the readings; format it as a number and check it, or delete its row"
            )
        cells[at] = plain if is_reading else cells[at]
    return rows


def _is_day(serial: float) -> bool:
    return 0 <= serial < 1 or _DAYS[0] <= serial <= _DAYS[1]


def _is_alike(cells: list[str], other: list[str], at: int) -> bool:
    """Whether the other row has a number in this column, and this one has them wherever it does."""
    if at >= len(other) or not is_numeral(other[at].removeprefix(_DATED)):
        return False
    pairs = itertools.zip_longest(cells[:at], other[:at], fillvalue="")
    return all(is_numeral(own) or own.startswith(_DATED) for own, one in pairs if is_numeral(one))


def _rows(sheet: Any, formulas: Any) -> Iterator[Row]:
    """`formulas` is the same sheet with its formulas in place of their values, if it has any."""
    count, written = 0, itertools.repeat(())
    for one in filter(None, (sheet, formulas)):
        one.reset_dimensions()  # some programs record a wrong size
    for number, (cells, own) in enumerate(
        zip(sheet.iter_rows(), formulas.iter_rows() if formulas else written, strict=False), start=1
    ):
        if (count := count + len(cells) + 1) > limits.WORKBOOK_CELLS:
            raise InputError(
                f"a sheet of over {limits.WORKBOOK_CELLS:,} cells is not read; save it as CSV"
            )
        texts = [_text(cell) for cell in cells]
        for at, (cell, formula) in enumerate(zip(cells, own, strict=False)):
            # A formula that gave empty text has stored that.
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                texts[at] = UNSTORED + formula.coordinate
        yield number, texts


def _table(rows: list[Row], title: str, hints: Hints) -> Table:
    rows = _with_dates(rows, title)
    if hints.is_grid:
        return grid_of(rows, hints.decimal, None)
    filled = [(at, trimmed(cells)) for at, cells in rows if any(cells)]
    return table_of(filled, hints, has_cells=True)


def _opened(stream: BinaryIO, hints: Hints, data_only: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(stream, read_only=True, keep_links=False, data_only=data_only)
    hints.closing.callback(book.close)
    book._date_formats = set()  # or it turns such numbers into dates, and loses their digits
    return book


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    variables = {}
    with decoding("workbook"):
        if (
            sum(part.file_size for part in zipfile.ZipFile(stream).infolist())
            > limits.WORKBOOK_BYTES
        ):
            raise InputError(
                f"a workbook that unpacks to over {limits.WORKBOOK_BYTES >> 20} MiB is not read; "
                "save the sheet as CSV"
            )
        files = zipfile.ZipFile(stream)
        if _STRICT in files.read("xl/workbook.xml"):
            raise InputError(
                "this is a Strict Open XML workbook; save it as an Excel Workbook, or as CSV"
            )
        has_formulas = any(
            _FORMULA.search(files.read(name)) for name in files.namelist() if "worksheets/" in name
        )
        formulas = _opened(stream, hints, data_only=False) if has_formulas else None
        for sheet in _opened(stream, hints, data_only=True).worksheets:
            rows = list(_rows(sheet, formulas[sheet.title] if formulas else None))
            counts = [count for _, cells in rows if (count := sum(map(stands_for_number, cells)))]
            if counts:
                read = functools.partial(_table, rows, sheet.title, hints)
                variables[sheet.title] = Variable(
                    (len(counts), max(counts)), read, sheet.sheet_state != "visible"
                )
    if not variables:
        raise InputError("no sheet holds numbers; check that it is the right workbook")
    return variables


READER = Reader(_recognises, _variables, "sheet", has_tables=True)
