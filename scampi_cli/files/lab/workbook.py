"""Excel's workbooks, through openpyxl. Each sheet is read as the table that it shows."""

from __future__ import annotations

import datetime
import functools
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from ... import limits
from ...errors import InputError
from ..numpy_files import ZIP_MAGIC
from ..sources import decoding, peek
from .base import Hints, Reader, Variable
from .numerals import exactly, is_numeral, tidy
from .rows import Row, grid_of, table_of, trimmed
from .table import Table

_OLD_MAGIC = b"\xd0\xcf\x11\xe0"


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
    if peek(stream, 4) == _OLD_MAGIC:
        raise InputError("this is an old or an encrypted workbook; save it as XLSX or CSV")
    if peek(stream, 2) != ZIP_MAGIC:
        return False
    with decoding("ZIP file"):
        return any(
            name.startswith("xl/workbook.xml") for name in zipfile.ZipFile(stream).namelist()
        )


def _text(value: object) -> str:
    if isinstance(value, float):
        return exactly(value)
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else tidy(str(value)).strip()


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if (count := count + len(values) + 1) > limits.WORKBOOK_CELLS:
            raise InputError(
                f"a sheet of over {limits.WORKBOOK_CELLS:,} cells is not read; save it as CSV"
            )
        yield number, list(map(_text, values))


def _table(rows: list[Row], hints: Hints) -> Table:
    if hints.is_grid:
        return grid_of(rows, hints.decimal, None)
    return table_of([(at, trimmed(cells)) for at, cells in rows if any(cells)], hints.decimal)


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    import openpyxl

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
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            rows = list(_rows(sheet))
            counts = [count for _, cells in rows if (count := sum(map(is_numeral, cells)))]
            if counts:
                shape = len(counts), max(counts)
                variables[sheet.title] = Variable(shape, functools.partial(_table, rows, hints))
    if not variables:
        raise InputError(
            "no sheet holds numbers; if they are formulas, open the workbook and save it, so that "
            "their values are stored"
        )
    return variables


READER = Reader(_recognises, _variables, noun="sheet")
