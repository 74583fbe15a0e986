"""What a reader of a lab's files provides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import BinaryIO

from ...sensing.operators.base import Array
from .table import Table

Contents = Array | list[Array] | Table
"""A list holds the cells of a cell array."""

UNNAMED = ""
"""The name of the one variable in a file that has no names."""


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    """For a cell array, the number of cells and then the size of the first."""
    read: Callable[[], Contents]


@dataclass(frozen=True)
class Hints:
    """What the user said that helps to parse a file."""

    decimal: str | None = None
    """'.' or ','."""
    has_columns: bool = False


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[BinaryIO], bool]
    """By the content, whatever the suffix."""
    variables: Callable[[BinaryIO, Hints], Mapping[str, Variable]]
