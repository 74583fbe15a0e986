"""Where the data lie among rows of text: past titles and headers, and before any footer."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from .numerals import is_numeral, stands_for_number, to_float

CLOCK_OR_DATE = re.compile(
    r"\d+:\d\d.*|\d{4}[-/.]\d\d?[-/.]\d\d?([T ].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}( .*)?"
)
# What stands where a reading failed. It is data, even on the first line, and so is never skipped.
_FAILED = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|missing|err(or)?|over(flow|load|range)|ovl?d?|ovf|sat(urated)?"
    r"|timeout|[-?*.]*|#[^ ]+|[-+]?[0-9][0-9.,]*[^ ]?[0-9.,]*[^ ]?"
    r"|(?=.*\d)(?=.*[?#~^@$&*!\x01-\x1f\ufffd])[^a-z ]{1,24}",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(mean|average|avg|total|sum|min(imum)?|max(imum)?|std\w*|median|count|rms|mittelwert|summe|moyenne)\b.*",
    re.IGNORECASE,
)
SAMPLE = 200
_LONGEST_FOOTER, _LEAST_LABELS = 40, 3

Row = tuple[int, list[str]]
"""The line's number, and its cells."""


@dataclass(frozen=True)
class Layout:
    start: int
    stop: int
    kinds: Sequence[str]
    """For each column: number, clock or word."""


def find_layout(rows: list[Row]) -> Layout:
    if not any(stands_for_number(cell) for _, cells in rows for cell in cells):
        where = f" (line {rows[-1][0]} is {' '.join(rows[-1][1])[:30]!r})" if rows else ""
        raise InputError(f"it holds no plain numbers{where}; export the readings as CSV")
    kinds = _column_kinds(rows)
    start = next(
        (
            at
            for at in range(len(rows))
            if _is_data(rows[at][1], kinds) and not _is_heading(rows, at, kinds)
        ),
        len(rows) - 1,
    )
    start -= _has_damaged_first_row(rows[:start], kinds)
    while start and _lacks_its_reading(rows[start - 1][1], rows[start][1], kinds):
        start -= 1
    start += _is_numbered_header(rows[start:])
    stop = len(rows)
    while (
        stop - 1 > max(start, len(rows) - _LONGEST_FOOTER)
        and _is_footer(rows[stop - 1][1], kinds)
        and not _lacks_its_reading(rows[stop - 1][1], rows[stop - 2][1], kinds)
    ):
        stop -= 1
    return Layout(start, stop, kinds)


def _kind(cell: str) -> str:
    return (
        "clock"
        if CLOCK_OR_DATE.fullmatch(cell)
        else "number"
        if stands_for_number(cell)
        else "word"
    )


def _column_kinds(rows: list[Row]) -> list[str]:
    """What each column holds, judged by the rows that have most of the numbers near the end."""
    body = [cells for _, cells in rows[-SAMPLE:] if any(map(stands_for_number, cells))]
    body = body or [cells for _, cells in rows if any(map(stands_for_number, cells))]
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
    is_noted = all(_kind(cell) == kind for cell, kind in zip(cells, kinds, strict=False))
    if (
        len(cells) > len(kinds)
        and not all(map(is_numeral, cells))
        and not (is_noted and "" in cells[len(kinds) :])
    ):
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


def is_word(cell: str) -> bool:
    return _kind(cell) == "word" and not _FAILED.fullmatch(cell)


def _is_heading(rows: list[Row], at: int, kinds: Sequence[str]) -> bool:
    """Settings, channel numbers, wavelengths, or a banner that has a time stamp."""
    cells = rows[at][1]
    is_under_names = (
        at > 0 and len(rows[at - 1][1]) == len(kinds) and all(map(is_word, rows[at - 1][1]))
    )
    if not is_under_names and _are_labels(cells, kinds):
        return True
    if kinds[0] == "clock":
        rest = [cell for cell, kind in zip(cells, kinds, strict=False) if kind == "number"]
        return bool(rest) and all(map(is_word, rest)) and not is_under_names
    if not (kinds[0] == "number" and cells and is_word(cells[0])):
        return False
    counts_channels = cells[1:] == [str(at) for at in range(1, len(cells))] and len(kinds) > 1
    # One row that starts with a word may be damaged data. Several together are a header.
    neighbours = [
        row[1] for row in rows[at + 1 : at + 2] + rows[max(at - 1, 0) : at][: not is_under_names]
    ]
    is_among_words = any(row and is_word(row[0]) for row in neighbours[:1]) or any(
        len(row) > 1 and is_word(row[0]) and is_numeral(row[1]) for row in neighbours[1:]
    )
    return counts_channels or is_among_words or cells[0].endswith(("=", ":"))


def _are_labels(cells: list[str], kinds: Sequence[str]) -> bool:
    """Numbers in order, such as wavelengths, with no time or index of their own before them."""
    if not cells or (_kind(cells[0]) == kinds[0] and cells[0]):
        return False
    rest = [cell for cell in cells[not is_numeral(cells[0]) :] if cell]
    values = [to_float(cell, "," if "," in cell else ".") for cell in rest]
    steps = [after - before for before, after in itertools.pairwise(values)]
    is_ordered = all(step > 0 for step in steps) or all(step < 0 for step in steps)
    return len(values) >= _LEAST_LABELS and is_ordered


def _lacks_its_reading(cells: list[str], beside: list[str], kinds: Sequence[str]) -> bool:
    """A time stamp or a name like those of the row beside it, with no value."""
    alike = [
        re.sub(r"\d+", "0", a) == re.sub(r"\d+", "0", b)
        for a, b in zip(cells, beside, strict=False)
    ]
    is_labelled = bool({"clock", "word"} & set(kinds[: len(cells)]))
    return is_labelled and len(cells) < len(kinds) and all(alike)


def _is_footer(cells: list[str], kinds: Sequence[str]) -> bool:
    """Statistics, or a logger's last words. A failed reading is no footer."""
    if any(_SUMMARY.fullmatch(cell) for cell in cells):
        return True
    typed = [cell for cell, kind in zip(cells, kinds, strict=False) if kind != "word"]
    if kinds[0] == "clock" and typed[1:] and all(map(is_word, typed[1:])):
        return True
    return all(map(is_word, typed[:1] or cells)) and not re.match(
        r"[-+.]?\d", (typed or cells or [""])[0]
    )
