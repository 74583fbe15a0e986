"""What a reader of a lab's files provides."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

from ...errors import InputError, missing_extra
from ...sensing.operators.base import Array
from .table import Table

Contents = Array | list[Array] | Table
"""A list holds the cells of a cell array. A sparse matrix passes as an array."""

UNNAMED = ""
"""The name of the one variable in a file that has no names."""


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    """For a cell array, the number of cells and then the size of the first."""
    read: Callable[[], Contents]
    is_hidden: bool = False
    """Whether it is read only if it is named, or alone."""

    @classmethod
    def unreadable(cls, problem: str, shape: tuple[int, ...] = (2, 2)) -> Variable:
        """One that may be the data. It stays a candidate, lest another be read in its place."""

        def refuse() -> Contents:
            raise InputError(problem)

        return cls(shape, refuse)

    @classmethod
    def of(cls, contents: Array | Table) -> Variable:
        return cls(
            (contents.values if isinstance(contents, Table) else contents).shape, lambda: contents
        )


@dataclass(frozen=True)
class Hints:
    """What the user said that helps to parse a file."""

    decimal: str | None = None
    """'.' or ','."""
    has_columns: bool = False
    is_grid: bool = False
    """Whether an empty cell, or a row of them, keeps its place."""
    dtype: str | None = None
    """Of a raw file."""


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[BinaryIO, Hints], bool]
    """By the content, whatever the suffix."""
    variables: Callable[[BinaryIO, Hints], Mapping[str, Variable]]
    noun: str = "variable"
    """What its parts are called."""
    has_tables: bool = False
    """Whether each part is a table, so that in a file of one, a name may be a column's."""
    is_column_major: bool = False
    """Whether its programs stack pictures along the last axis."""


def library(name: str, purpose: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(missing_extra(purpose, extra)) from None
