"""A lab's readings and its lists of patterns, from a file of any kind or from an array."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.operators.own import densified
from ..sources import opened, split_variable
from ..variables import Dimensions
from .base import Hints, Variable
from .foreign import NOT_READINGS
from .readers import Found, Wanted, read_variable
from .table import IN_DECIBELS, Table

Source = str | Array
"""FILE, FILE:NAME, or the values themselves."""
_LEAST_SIDE = 16


@dataclass(frozen=True)
class Choice:
    """What the user said about a table of readings."""

    column: str | None = None
    frames: str | None = None
    decimal: str | None = None
    tiles: int | None = None
    """A table with this many rows is one picture, tile after tile."""
    dtype: str | None = None
    holds_indices: bool = False
    """Whether another column numbers the patterns, and so may jump."""
    trigger: str | None = None
    fits_matrix: Callable[[int], bool] | None = None
    """With a matrix: whether it has so many rows. NaN then marks a row that was not measured."""
    shape: Dimensions | None = None
    """Of the picture."""
    is_partial: bool = False
    is_live: bool = False


@dataclass(frozen=True, eq=False)
class Log:
    """Where the values stood in a text that has a line for each."""

    lines: Array
    counter: Array | None = None
    """The lines' own numbering."""
    mark: str | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    values: Array
    """(frames or chosen columns, values)."""
    origin: str
    """Where in the file they were found."""
    warnings: Sequence[str] = ()
    pulses: Array | None = None
    """The trigger's column."""
    log: Log | None = None
    """For each value; or with `--frames rows`, for each frame."""


def _check_table(variable: Variable) -> None:
    if not variable.is_sparse:
        limits.check_memory(16 * math.prod(variable.shape), "this table", "split the recording")


_SEVERAL = Wanted(lambda shape: math.prod(shape) > 1, _check_table)


@contextlib.contextmanager
def found_in(source: Source, hints: Hints, wanted: Wanted = _SEVERAL) -> Iterator[Found]:
    """Errors within name the file."""
    if not isinstance(source, str):
        yield Found(source)
        return
    path, variable = split_variable(source)
    with opened(path) as stream:
        yield read_variable(
            stream,
            variable,
            wanted,
            replace(hints, has_columns=hints.has_columns or bool(variable)),
        )


def is_same_file(first: Source | None, second: Source | None) -> bool:
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    return len({os.path.realpath(split_variable(name)[0]) for name in (first, second)}) == 1


def as_table(contents: Array | list[Array] | Table) -> Table:
    if isinstance(contents, Table):
        return contents
    if isinstance(contents, list):
        raise InputError("this is a cell array; save a plain array")
    contents = densified(contents)
    if contents.dtype.names:
        return _of_records(contents)
    if contents.dtype.kind not in "biufc":
        raise InputError(f"its values are of type {contents.dtype}; they must be numbers")
    array = np.atleast_1d(contents.squeeze() if contents.ndim > 2 else contents)
    if array.ndim > 2 or not array.size:
        raise InputError(
            f"its values have shape {array.shape}; save them as one list, or as a table"
        )
    limits.check_memory(16 * array.size, "this table", "split the recording")
    with np.errstate(all="ignore"):
        array = array.reshape(len(array), -1)
        if array.dtype.kind == "c":
            real = np.where(np.isfinite(array), array.real, np.nan).astype(np.float64)
            return Table(real, imaginary=array.imag.astype(np.float64))
        return Table(array.astype(np.float64))


def _of_records(records: Array) -> Table:
    """A column for each field, and for each element of a field that is an array."""
    names, columns, labels = list[str](), list[Array](), set[int]()
    for name in records.dtype.names or ():
        field = records.ravel()[name].reshape(records.size, -1)
        if field.dtype.kind not in "biufc":
            labels.add(len(columns))
            field = np.full((records.size, 1), np.nan)
        names += (
            [name] if field.shape[1] == 1 else [f"{name}{at + 1}" for at in range(field.shape[1])]
        )
        columns += list(field.T)
    return replace(as_table(np.stack(columns, axis=1)), names=names, labels=frozenset(labels))


def _hints(choice: Choice) -> Hints:
    return Hints(
        choice.decimal,
        bool(choice.column or choice.frames or choice.holds_indices or choice.trigger),
        dtype=choice.dtype,
        is_partial=choice.is_partial,
        is_live=choice.is_live,
    )


def read_readings(source: Source, choice: Choice) -> Readings:
    with found_in(source, _hints(choice)) as found:
        return _readings(found, choice)


def parse_readings(stream: BinaryIO, variable: str | None, choice: Choice) -> Readings:
    return _readings(read_variable(stream, variable, _SEVERAL, _hints(choice)), choice)


def _readings(found: Found, choice: Choice) -> Readings:
    contents, origin = found.contents, [found.origin] * bool(found.origin)
    if found.column is not None:
        if choice.column or choice.frames:
            raise InputError(
                f"':{found.column}' chooses a column already; drop --column and --frames"
            )
        choice = replace(choice, column=found.column)
    if isinstance(contents, list) and all(cell.size == 1 for cell in contents):
        contents = np.concatenate(contents, axis=None)  # a reading in each cell
    if not isinstance(contents, list | Table) and contents.ndim > 2 and choice.fits_matrix:
        contents = contents.ravel() if choice.fits_matrix(contents.size) else contents
    if not isinstance(contents, list):
        keeps_gaps = found.marks_gaps or choice.fits_matrix is not None
        table = replace(as_table(contents), keeps_gaps=keeps_gaps, is_live=choice.is_live)
        pulses = None
        if choice.trigger is not None:
            column, *_ = table.columns_called(choice.trigger)
            table, pulses = (
                replace(table, labels=table.labels | {column}),
                table.block([column])[:, 0],
            )
        values, columns, where = _select(table, choice)
        counter = table.counter(columns) if choice.is_live and not choice.holds_indices else None
        mended = [] if counter is None else [counter]
        warnings = [] if choice.holds_indices else table.check_axes(columns + mended)
        warnings += [*table.warnings, *[IN_DECIBELS] * bool(table.in_decibels & set(columns))]
        log = None
        if table.lines is not None and values.shape[choice.frames != "rows"] == len(table.lines):
            log = Log(
                table.lines, None if counter is None else table.values[:, counter], table.mark
            )
        return Readings(values, ", ".join([*origin, where, *table.notes]), warnings, pulses, log)
    if choice.frames or choice.trigger:
        raise InputError(
            "each cell of a cell array is a frame already; drop --frames and --trigger"
        )
    frames = []
    for number, cell in enumerate(contents, start=1):
        try:
            table = replace(as_table(cell), keeps_gaps=choice.fits_matrix is not None)
            frames.append(_select(table, choice)[0].ravel())
        except InputError as error:
            raise InputError(f"cell {number}: {error}") from None
        if frames[-1].size != frames[0].size:
            raise InputError(
                f"cell {number} has {frames[-1].size} readings and cell 1 has {frames[0].size}; "
                "remove the odd one"
            )
    return Readings(np.array(frames), ", ".join([*origin, "a frame in each cell"]))


def _signal_columns(table: Table) -> list[int]:
    if columns := table.signal_columns():
        return columns
    raise InputError("it has only times, indices or labels; if one is the signal, give --column")


def _looks_like_picture(values: Array) -> bool:
    """It is smooth along both axes. Readings are rough from one pattern to the next."""
    if min(values.shape) < _LEAST_SIDE or not np.isfinite(values).all():
        return False
    with np.errstate(all="ignore"):
        spread = np.median(np.abs(values - np.median(values)))
        return all(np.median(np.abs(np.diff(values, axis=axis))) < spread / 2 for axis in (0, 1))


def _select(table: Table, choice: Choice) -> tuple[Array, list[int], str]:
    """The values, the columns that they came from, and that in words."""
    if choice.column is not None:
        columns = table.columns_called(choice.column)
        return (
            table.block(columns).T,
            columns,
            f"column{'s' * (len(columns) > 1)} {table.listing(columns)}",
        )
    if choice.frames == "rows":
        return table.block(columns := table.row_columns()), columns, "a frame in each row"
    if choice.frames == "columns":
        columns = _signal_columns(table)
        return table.block(columns).T, columns, f"frames in columns {table.listing(columns)}"
    if choice.tiles and len(table.values) == choice.tiles > 1:
        return (
            table.block(columns := table.row_columns()).reshape(1, -1),
            columns,
            "a tile in each row",
        )
    whole, table = table, table.without_axis_row()
    if len(table.values) == 1:
        return table.block(columns := table.numeric_columns()), columns, "one row"
    columns = _signal_columns(table)
    if choice.holds_indices and len(columns) > 1:
        columns = [column for column in columns if not table.is_named_as_axis(column)]
    if len(columns) == 1:
        return table.block(columns).T, columns, f"column {table.name(columns[0])}"
    every = whole.numeric_columns()
    if choice.fits_matrix and choice.fits_matrix(len(whole.values) * len(every)):
        return whole.block(every).reshape(1, -1), every, "a table, read by rows"
    if (len(whole.values), len(every)) == choice.shape:
        raise InputError(
            "it is a {}x{} table, as the picture is; if entry (u, v) is that pattern's reading, "
            "give --spectrum --basis NAME in place of the patterns; if it is a picture: {}; or "
            "else choose with --column".format(*choice.shape, NOT_READINGS)
        )
    tiles = (
        f"; one picture needs a row for each of its {choice.tiles} tiles"
        if (choice.tiles or 1) > 1
        else ""
    )
    if not tiles and _looks_like_picture(whole.values[:, every]):
        raise InputError(
            f"this {len(whole.values)}x{len(every)} table looks like a picture; {NOT_READINGS}; if "
            "it does hold readings, choose with --column, or say how its --frames lie"
        )
    raise InputError(
        f"it has {len(table.values)} rows, and {len(columns)} columns could be the signal: "
        f"{table.listing(columns)}; choose with --column, or give --frames rows|columns{tiles}"
    )


def read_grid(source: Source, decimal: str | None) -> Readings:
    """A table whose entries keep their places, with NaN for those that are empty."""
    with found_in(source, Hints(decimal, has_columns=True, is_grid=True)) as found:
        table = as_table(found.contents)
        if table.imaginary is not None:
            raise InputError("its values are complex; save a table of real numbers")
        if found.column is not None or np.isinf(table.values).any() or np.isnan(table.values).all():
            raise InputError(
                "this must be a whole table of finite numbers; check it, and drop any :NAME"
            )
        table.check_overloads(table.values)
        return Readings(
            table.values,
            ", ".join(filter(None, [found.origin, "a {}x{} table".format(*table.values.shape)])),
        )


def read_indices(source: Source, decimal: str | None = None) -> Array:
    """(M,) numbers, or (M, 2) places."""
    with found_in(source, Hints(decimal, has_columns=True)) as found:
        table = as_table(found.contents)
        columns = table.numeric_columns()
        if found.column is not None:
            columns = table.columns_called(found.column)
        elif (
            len(table.values) > 1
            and len(columns) in (2, 3)
            and (np.diff(table.values[:, columns[0]]) == 1).all()
        ):
            columns = columns[1:]
        if np.iscomplexobj(indices := table.block(columns)):
            raise InputError("pattern indices are complex here; save them as whole numbers")
        indices = (
            indices.T if len(indices) <= 2 < indices.shape[1] or len(indices) == 1 else indices
        )
        if (
            indices.shape[1] > 2
            or (indices != np.round(indices)).any()
            or np.abs(indices).max() > 2**31
        ):
            raise InputError(
                "pattern indices must be one row or one column of whole numbers, or two of (u, v); "
                "to pick a column, give FILE:NAME"
            )
        return (indices[:, 0] if indices.shape[1] == 1 else indices).astype(np.int64)
