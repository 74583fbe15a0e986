"""JSON and JSON Lines: lists of numbers, of lists or of records, under any keys."""

from __future__ import annotations

import functools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ..notices import notice
from .base import UNNAMED, Hints, Reader, Unfinished, Variable
from .numerals import to_float
from .table import Table
from .text import head_of, read_text

# A flat or nested list of plain numbers may as well be Python's, which the text reader takes.
_START = re.compile(
    r'\s*(\{\s*["}]|\[[\s\[]*[{"]|\[[^a-zA-Z]*(null|true)|\[\s*\n\s*[-\d\[]|\[\s*\[[^\n]*\],\s*\[)'
)


_COMMENT = re.compile(r"(?m)^[ \t]*(//|#|/\*.*\*/).*")  # a whole line, as people add to JSON
_NO_BRACKET = re.compile(r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?|[^"\[\]{}]+')


def _check_depth(text: str) -> None:
    codes = np.frombuffer(_NO_BRACKET.sub("", text).encode(), np.uint8)
    depths = np.cumsum(np.where(np.isin(codes, tuple(b"[{")), 1, -1), dtype=np.int32)
    if depths.max(initial=0) > limits.JSON_DEPTH:
        raise InputError(
            f"JSON nested over {limits.JSON_DEPTH} deep is not read; save a plain list"
        )


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        notice(f"it repeats the key {key[:30]!r}, and only the last was read; rename the others")
    return found


_decoded = json.JSONDecoder(object_pairs_hook=_object).decode


def _records(text: str, hints: Hints) -> tuple[list[Any], list[int]]:
    """Of JSON Lines, with their lines' numbers. In a live log, a bad line is an empty record."""
    records, numbers = list[Any](), list[int]()
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip():
            continue
        try:
            records.append(_decoded(line))
        except (ValueError, RecursionError) as error:
            if not hints.is_live:
                cause = getattr(error, "msg", "it is damaged")
                raise InputError(f"line {number} is not valid JSON ({cause}); fix it") from None
            records.append({})
        numbers.append(number)
    return records, numbers


def _parsed(text: str, hints: Hints) -> tuple[Any, list[int]]:
    """The value; and for JSON Lines, the number of each record's line."""
    try:
        return _decoded(text), []
    except json.JSONDecodeError as error:
        if error.msg.startswith("Extra data"):
            return _records(text, hints)
        has_ended = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        kind, cause = Unfinished if has_ended else InputError, str(error)
    except ValueError as error:
        kind, cause = InputError, str(error)
    raise kind(f"it is not valid JSON ({cause[:100]}); fix it, or save it again")


def _number(value: Any) -> float:
    if isinstance(value, str):
        return to_float(value.strip(), ".")
    is_number = isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e308)
    return float(value) if is_number else np.nan


def _flattened(record: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items() if isinstance(record, dict) else ():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value


def _table(records: list[dict[str, Any]], names: list[str], lines: Sequence[int]) -> Table:
    values = np.array([[_number(record.get(name)) for name in names] for record in records])
    # A null stands where a number should, so only words make a column of labels.
    is_word = [[isinstance(record.get(name), str) for name in names] for record in records]
    is_absent = [[name not in record for name in names] for record in records]
    labels = frozenset(
        np.flatnonzero(
            np.mean(np.isnan(values) & np.logical_or(is_word, is_absent), axis=0) > 0.5
        ).tolist()
    )

    def place(row: int) -> str:
        return f"line {lines[row]}" if lines else f"record {row + 1}"

    return Table(
        values,
        names,
        lambda row, at: f"{place(row)} has no number as {names[at]!r}",
        labels,
        place=place,
        lines=np.array(lines) if lines else None,
    )


def _array(items: list[Any]) -> Array:
    if not any(isinstance(item, list) for item in items):
        return np.array(list(map(_number, items)))
    parts = [_array(item) if isinstance(item, list) else np.zeros(()) for item in items]
    if odd := next((at for at, part in enumerate(parts) if part.shape != parts[0].shape), 0):
        raise InputError(f"its list {odd + 1} is not as long as the first; fix it")
    return np.array(parts)


def _walk(name: str, value: Any, lines: Sequence[int] = ()) -> Iterator[tuple[str, Variable]]:
    prefix = name and name + "/"
    if isinstance(value, dict):
        for key, item in _flattened(value):
            yield from _walk(prefix + key, item)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        records = [dict(_flattened(record)) for record in value]
        names = list(dict.fromkeys(key for record in records[:100] for key in record))
        lists = [key for key in names if isinstance(records[0].get(key), list)]
        for key in lists:  # a frame in each record
            yield from _walk(prefix + key, [record.get(key) for record in records])
        if names and not lists:
            limits.check_memory(40 * len(records) * len(names), "this table", "save it as CSV")
            yield (
                name,
                Variable(
                    (len(records), len(names)), functools.partial(_table, records, names, lines)
                ),
            )
    elif isinstance(value, list):
        shape, first = list[int](), value
        while isinstance(first, list) and first:
            shape, first = [*shape, len(first)], first[0]
        words = sum(isinstance(item, str) and np.isnan(_number(item)) for item in value[:100])
        is_text = (
            isinstance(first, str)
            and np.isnan(_number(first))
            and (len(shape) > 1 or 2 * words > len(value[:100]))
        )
        if shape and not is_text:
            yield name, Variable(tuple(shape), functools.partial(_array, value))


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    if (size := stream.seek(0, 2)) > limits.JSON_BYTES:
        raise InputError(
            f"JSON over {limits.JSON_BYTES >> 20} MiB is not read; save the numbers as NPY"
        )
    limits.check_memory(16 * size, "this much JSON", "save the numbers as NPY")
    _check_depth(text := _COMMENT.sub("", read_text(stream)))
    return dict(_walk(UNNAMED, *_parsed(text, hints)))


READER = Reader(
    lambda stream, _: bool(_START.match(_COMMENT.sub("", head_of(stream)))),
    _variables,
    noun="key",
    is_text=True,
)
