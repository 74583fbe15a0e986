"""A lab's readings, pattern indices and matrices, from text, NPY, NPZ or MAT."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from ..sources import opened, split_variable
from .base import Hints
from .readers import read_variable
from .table import Table


@dataclass(frozen=True)
class Choice:
    """What the user said about a table of readings."""

    column: str | None = None
    frames: str | None = None
    decimal: str | None = None
    tiles: int | None = None
    """A table with this many rows is one picture, tile after tile."""


@dataclass(frozen=True, eq=False)
class Readings:
    values: Array
    """(frames, readings)."""
    origin: str
    """Where in the file they were found."""


def _as_table(array: Array) -> Table:
    if array.dtype.kind not in "biuf":
        raise InputError(f"its values are of type {array.dtype}; they must be real numbers")
    array = np.atleast_1d(array.squeeze() if array.ndim > 2 else array)
    if array.ndim > 2 or not array.size:
        raise InputError(
            f"its values have shape {array.shape}; save them as one list, or as a table"
        )
    limits.check_memory(16 * array.size, "this table", "split the recording")
    with np.errstate(all="ignore"):
        return Table(array.astype(np.float64).reshape(len(array), -1))


def parse_readings(stream: BinaryIO, variable: str | None, choice: Choice) -> Readings:
    contents, name = read_variable(
        stream,
        variable,
        lambda shape: math.prod(shape) > 1,
        Hints(choice.decimal, bool(choice.column or choice.frames)),
    )
    origin = [f"variable {name}"] if name else []
    if not isinstance(contents, list):
        table = contents if isinstance(contents, Table) else _as_table(contents)
        values, where = _select(table, choice)
        return Readings(values, ", ".join([*origin, where, *table.notes]))
    if choice.frames:
        raise InputError("each cell of a cell array is a frame already; drop --frames")
    frames = []
    for number, cell in enumerate(contents, start=1):
        try:
            frames.append(_select(_as_table(cell), choice)[0].ravel())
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


def _select(table: Table, choice: Choice) -> tuple[Array, str]:
    if choice.column is not None:
        column = table.column_called(choice.column)
        return table.block([column]).T, f"column {table.name(column)}"
    if choice.frames == "rows":
        return table.block(table.row_columns()), "a frame in each row"
    if choice.frames == "columns":
        columns = _signal_columns(table)
        return table.block(columns).T, f"frames in columns {table.listing(columns)}"
    if choice.tiles and len(table.values) == choice.tiles > 1:
        return table.block(table.row_columns()).reshape(1, -1), "a tile in each row"
    table = table.without_axis_row()
    if len(table.values) == 1:
        return table.block(table.numeric_columns()), "one row"
    columns = _signal_columns(table)
    if len(columns) == 1:
        return table.block(columns).T, f"column {table.name(columns[0])}"
    tiles = (
        f"; one picture needs a row for each of its {choice.tiles} tiles" if choice.tiles else ""
    )
    raise InputError(
        f"it has {len(table.values)} rows, and {len(columns)} columns could be the signal: "
        f"{table.listing(columns)}; choose with --column, or give --frames rows|columns{tiles}"
    )


def read_readings(name: str, choice: Choice) -> Readings:
    path, variable = split_variable(name)
    with opened(path) as stream:
        return parse_readings(stream, variable, choice)


def read_indices(name: str) -> Array:
    path, variable = split_variable(name)
    with opened(path) as stream:
        contents, _ = read_variable(
            stream, variable, lambda shape: math.prod(shape) > 1, Hints(has_columns=True)
        )
        table = contents if isinstance(contents, Table) else _as_table(np.array(_plain(contents)))
        columns = table.numeric_columns()
        if (
            len(table.values) > 1
            and len(columns) == 2
            and (np.diff(table.values[:, columns[0]]) == 1).all()
        ):
            columns = columns[1:]
        indices = table.block(columns)
        if (
            min(indices.shape) != 1
            or (indices != np.round(indices)).any()
            or np.abs(indices).max() > 2**31
        ):
            raise InputError("pattern indices must be one row or one column of whole numbers")
        return indices.ravel().astype(np.int64)


def _plain(contents: Array | list[Array]) -> Array:
    if isinstance(contents, list):
        raise InputError("this is a cell array; save a plain array")
    return contents


def read_matrix(name: str) -> Array:
    path, variable = split_variable(name)
    with opened(path) as stream:
        contents, _ = read_variable(
            stream,
            variable,
            lambda shape: len(shape) == 2 and min(shape) > 1,
            Hints(has_columns=True),
        )
        return (
            contents.block(contents.numeric_columns())
            if isinstance(contents, Table)
            else _plain(contents)
        )
