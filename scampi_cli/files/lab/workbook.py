"""Excel's workbooks, through openpyxl. Each sheet is read as the table that it shows."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from ... import limits
from ...errors import InputError
from ..numpy_files import ZIP_MAGIC
from ..sources import decoding, peek
from .base import Hints, Reader, Variable
from .numerals import UNSTORED, exactly, stands_for_number, tidy, without_spaces
from .rows import Row, grid_of, table_of, trimmed
from .table import Table

_FORMULA, _STRICT = re.compile(rb"<(\w+:)?f[ >/]"), b"purl.oclc.org/ooxml"


def _recognises(stream: BinaryIO, hints: Hints) -> bool:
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
    return "" if value is None else without_spaces(tidy(str(value)).strip())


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
        texts = [_text(cell.value) for cell in cells]
        for at, (cell, formula) in enumerate(zip(cells, own, strict=False)):
            # A formula that gave empty text has stored that.
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                texts[at] = UNSTORED + formula.coordinate
        yield number, texts


def _table(rows: list[Row], hints: Hints) -> Table:
    if hints.is_grid:
        return grid_of(rows, hints.decimal, None)
    filled = [(at, trimmed(cells)) for at, cells in rows if any(cells)]
    return table_of(filled, hints.decimal, has_cells=True)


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
        files = zipfile.ZipFile(stream)
        if _STRICT in files.read("xl/workbook.xml"):
            raise InputError(
                "this is a Strict Open XML workbook; save it as an Excel Workbook, or as CSV"
            )
        has_formulas = any(
            _FORMULA.search(files.read(name)) for name in files.namelist() if "worksheets/" in name
        )
        load = functools.partial(openpyxl.load_workbook, stream, read_only=True, keep_links=False)
        formulas = load(data_only=False) if has_formulas else None
        for sheet in load(data_only=True).worksheets:
            rows = list(_rows(sheet, formulas[sheet.title] if formulas else None))
            counts = [count for _, cells in rows if (count := sum(map(stands_for_number, cells)))]
            if counts:
                read = functools.partial(_table, rows, hints)
                variables[sheet.title] = Variable(
                    (len(counts), max(counts)), read, sheet.sheet_state != "visible"
                )
    if not variables:
        raise InputError("no sheet holds numbers; check that it is the right workbook")
    return variables


READER = Reader(_recognises, _variables, "sheet", has_tables=True)
