"""What a reader of a lab's files provides."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

from ...errors import InputError
from ...sensing.operators.base import Array
from ...sensing.operators.sparse import is_sparse
from ..notices import notice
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
    is_sparse: bool = False
    marks_gaps: bool = False
    """Whether the file itself says which values were not measured. Those are read as NaN."""
    columns: Sequence[str] = ()
    """The names of a table's, where they are known before it is read."""

    @classmethod
    def unreadable(cls, problem: str, shape: tuple[int, ...] = (2, 2)) -> Variable:
        """One that may be the data. It stays a candidate, lest another be read in its place."""

        def refuse() -> Contents:
            raise InputError(problem)

        return cls(shape, refuse)

    @classmethod
    def of(cls, contents: Array | Table) -> Variable:
        values = contents.values if isinstance(contents, Table) else contents
        return cls(values.shape, lambda: contents, is_sparse=is_sparse(values))


class Unfinished(InputError):
    """The text stops before its own end, so more of it may yet come."""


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
    is_partial: bool = False
    """Whether the scan may have stopped early, and its file with it."""
    is_live: bool = False
    """Whether it is a log that may still grow, in which a bad line must not be the end."""
    closing: contextlib.ExitStack = field(default_factory=contextlib.ExitStack, compare=False)
    """Takes what a reader opens, and closes it once the variable has been read."""

    def cut_short(self, evidence: str) -> None:
        """A truncated file is refused, unless the user expects that."""
        if not self.is_partial:
            raise InputError(
                f"it is truncated: {evidence}; copy it again, or give --partial to use what is "
                "there"
            )
        notice(f"it is truncated: {evidence}")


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
    is_text: bool = False
