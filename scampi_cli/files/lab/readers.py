"""The table of the kinds of file that labs bring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

from ..sources import decoding
from ..variables import Dimensions, choose_name
from . import arrays, json_file, labview, matlab, octave, raw, text_table, workbook
from .base import UNNAMED, Contents, Hints

READERS = tuple(
    module.READER
    for module in (raw, workbook, arrays, matlab, octave, labview, json_file, text_table)
)
"""The first that recognises a file reads it."""


@dataclass(frozen=True, eq=False)
class Found:
    contents: Contents
    origin: str = ""
    """Which variable or sheet it is, where the file has names."""
    column: str | None = None
    """The NAME of FILE:NAME, where the file is just one table."""
    is_column_major: bool = False


def read_variable(
    stream: BinaryIO, wanted: str | None, fits: Callable[[Dimensions], bool], hints: Hints
) -> Found:
    """The variable that was named, or the only one whose shape fits."""
    reader = next(reader for reader in READERS if reader.recognises(stream, hints))
    variables, name = reader.variables(stream, hints), UNNAMED
    # In a workbook of one sheet, the name may be a column's.
    if len(variables) == 1 and reader.noun == "sheet" and wanted not in variables:
        name = next(iter(variables))
    elif UNNAMED not in variables:
        shapes = {name: one.shape for name, one in variables.items()}
        name = choose_name(shapes, wanted, fits, reader.noun)
    with decoding("file"):
        contents = variables[name].read()
    origin, column = name and f"{reader.noun} {name}", None if wanted == name else wanted
    return Found(contents, origin, column, reader.is_column_major)


def has_known_magic(stream: BinaryIO) -> bool:
    """Whether it is a binary file of a kind that is read."""
    return any(module.READER.recognises(stream, Hints()) for module in (workbook, arrays, matlab))
