"""The regression gate: a sweep against an earlier results.csv, even a spreadsheet's copy."""

from __future__ import annotations

import csv
import io
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

from ..errors import InputError
from ..files.lab.numerals import tidy, to_float
from ..files.lab.text import declared_separator, read_text
from ..files.reports import Report
from .grid import COLUMNS, label

_EXACT_DB = -80.0
_REQUIRED = ("image", "method", "nsnr_db")
_NAMES = ("image", "matrix")
_SWITCHES = ("paper", "gray", "stretch", "fixed_noise")
# Spreadsheets translate these.
_TRUE = (
    "true",
    "1",
    "yes",
    "wahr",
    "vrai",
    "verdadero",
    "vero",
    "waar",
    "verdadeiro",
    "prawda",
    "sant",
    "истина",
)
_FALSE = ("", "false", "0", "no", "falsch", "faux", "falso", "onwaar", "fałsz", "falskt", "ложь")

Identity = tuple[str, ...]


@dataclass(frozen=True)
class Row:
    label: str
    nsnr_db: float | None


def _number(cell: str) -> float:
    """Settings and decibels are too small for thousands marks, so a comma is a decimal one."""
    return to_float(tidy(cell).strip().lstrip("'").replace(",", "."), ".")


def _canonical(column: str, cell: str) -> str:
    if column in _NAMES:
        return (
            unicodedata.normalize("NFC", cell.replace("\r\n", "\n").replace("\r", "\n"))
            .strip()
            .lstrip("'")
            .strip()
        )
    cell = cell.strip().casefold()
    if column in _SWITCHES:
        return "true" if cell in _TRUE else "" if cell in _FALSE else cell
    if math.isnan(value := _number(cell)):
        return cell
    return f"{value + 0:.{10 if column in ('seed', 'measurements') else 8}g}"


def _identity(cells: Mapping[str, str]) -> Identity:
    return tuple(_canonical(column, cells.get(column, "")) for column in COLUMNS)


def _rows(text: str) -> list[tuple[int, dict[str, str]]]:
    """The rows under the header, with the separator under which the header has our columns."""
    for separator in filter(None, (declared_separator(text.partition("\n")[0]), *",;\t|")):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                names = [cell.strip().casefold() for cell in cells]
                if set(_REQUIRED) <= set(names):
                    return [
                        (reader.line_num, _by_name(names, row, reader.line_num))
                        for row in reader
                        if any(cell.strip() for cell in row) and row != cells
                    ]
        except csv.Error as error:
            raise InputError(
                f"line {reader.line_num} is not valid CSV ({error}); save it again"
            ) from None
    raise InputError(
        f"it has no header with {', '.join(_REQUIRED)}; give the results.csv of a sweep"
    )


def _by_name(names: list[str], cells: list[str], line: int) -> dict[str, str]:
    if any(cell.strip() for cell in cells[len(names) :]) or len(cells) <= names.index("nsnr_db"):
        raise InputError(
            f"line {line} has {len(cells)} cells under a header of {len(names)}; "
            "save it again as CSV"
        )
    return dict(zip(names, cells, strict=False))


def parse_baseline(stream: BinaryIO) -> dict[Identity, Row]:
    baseline: dict[Identity, Row] = {}
    for line, cells in _rows(read_text(stream)):
        cell = cells["nsnr_db"].strip()
        if math.isnan(nsnr := _number(cell)) and cell:
            raise InputError(f"line {line}: nsnr_db is {cell[:30]!r}; it must be a number")
        row = Row(label({"image": "", "method": "", **cells}), nsnr if cell else None)
        if baseline.setdefault(_identity(cells), row).nsnr_db != row.nsnr_db:
            raise InputError(
                f"line {line} repeats {row.label} with another result; keep one of them"
            )
    if all(row.nsnr_db is None for row in baseline.values()):
        raise InputError(
            "it has no row with a result, so it could guard nothing; "
            "give the results.csv of a finished sweep"
        )
    return baseline


@dataclass(frozen=True)
class Verdict:
    failures: list[str] = field(default_factory=list)
    unguarded: list[str] = field(default_factory=list)


def compare(
    records: Sequence[Report], baseline: Mapping[Identity, Row], tolerance: float
) -> Verdict:
    verdict, unmatched = Verdict(), dict(baseline)
    for record in records:
        name, now = label(record["settings"]), record["metrics"]["nsnr_db"]
        row = baseline.get(identity := _identity(record["settings"]))
        unmatched.pop(identity, None)
        if row is None or row.nsnr_db is None:
            verdict.unguarded.append(name)
        elif now is None:
            verdict.failures.append(
                f"{name}: no result, against {row.nsnr_db:.3f} dB in the baseline"
            )
        elif max(now, _EXACT_DB) - max(row.nsnr_db, _EXACT_DB) > tolerance:
            verdict.failures.append(
                f"{name}: NSNR {now:.3f} dB, against {row.nsnr_db:.3f} dB in the baseline"
            )
    verdict.failures.extend(
        f"{row.label}: in the baseline, but not in this sweep" for row in unmatched.values()
    )
    return verdict
