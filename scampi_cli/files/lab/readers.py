"""The table of the kinds of file that labs bring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

from ..sources import decoding
from ..variables import Dimensions, choose_name
from . import (
    arrays,
    complex_text,
    foreign,
    json_file,
    labview,
    matlab,
    matrix_market,
    octave,
    raw,
    tdms,
    text_table,
    wav,
    workbook,
)
from .base import UNNAMED, Contents, Hints

READERS = tuple(
    module.READER
    for module in (
        raw,
        foreign,
        workbook,
        arrays,
        matlab,
        wav,
        tdms,
        matrix_market,
        octave,
        labview,
        json_file,
        complex_text,
        text_table,
    )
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
    variables = reader.variables(stream, hints)
    column = None
    if wanted is not None and wanted not in variables:
        part, _, rest = wanted.rpartition("/")
        if part and part in variables:  # a column of a table; or Octave's name for the contents
            wanted, column = part, rest if reader.has_tables else None
    shown = {name: one for name, one in variables.items() if not one.is_hidden or name == wanted}
    shown = shown or dict(variables)
    if UNNAMED in variables or (len(shown) == 1 and reader.has_tables and wanted not in shown):
        name, column = next(iter(shown)), wanted
    else:
        name = choose_name(
            {name: one.shape for name, one in shown.items()}, wanted, fits, reader.noun
        )
    with decoding("file"):
        contents = variables[name].read()
    return Found(contents, name and f"{reader.noun} {name}", column, reader.is_column_major)


def has_known_magic(stream: BinaryIO) -> bool:
    """Whether it is a binary file of a kind that is read."""
    return any(
        module.READER.recognises(stream, Hints())
        for module in (workbook, arrays, matlab, wav, tdms)
    )
