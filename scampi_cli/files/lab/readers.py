"""The table of the kinds of file that labs bring.

A reader gives what it opens to `Hints.closing`, and says anything doubtful through
`files/notices.py`. If its kind is text, `watch` reads it too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import BinaryIO

from ..sources import decoding
from ..variables import Dimensions, choose_name
from . import (
    arrays,
    bart,
    complex_text,
    fits,
    foreign,
    json_file,
    labview,
    matlab,
    matrix_market,
    octave,
    raw,
    sound,
    tdms,
    text_table,
    workbook,
)
from .base import UNNAMED, Contents, Hints, Reader, Variable

READERS = tuple(
    module.READER
    for module in (
        raw,
        bart,
        foreign,
        workbook,
        arrays,
        matlab,
        sound,
        tdms,
        fits,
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
    marks_gaps: bool = False


@dataclass(frozen=True)
class Wanted:
    """What the variable is for."""

    fits: Callable[[Dimensions], bool]
    """Whether one of this shape could be meant."""
    check: Callable[[Variable], None]
    """Refuses one that is past a limit, before it is read."""


def reader_of(stream: BinaryIO, hints: Hints) -> Reader:
    return next(reader for reader in READERS if reader.recognises(stream, hints))


def read_variable(stream: BinaryIO, name: str | None, wanted: Wanted, hints: Hints) -> Found:
    """The variable that was named, or the only one whose shape fits."""
    reader = reader_of(stream, hints)
    with contextlib.ExitStack() as closing:
        variables = reader.variables(stream, replace(hints, closing=closing))
        name, column = _chosen(variables, name, wanted, reader)
        wanted.check(variable := variables[name])
        with decoding("file"):
            contents = variable.read()
    origin = name and f"{reader.noun} {name}"
    return Found(contents, origin, column, reader.is_column_major, variable.marks_gaps)


def _chosen(
    variables: Mapping[str, Variable], name: str | None, wanted: Wanted, reader: Reader
) -> tuple[str, str | None]:
    """The variable, and any column in it. Either's name may hold a slash."""
    if name is not None and name not in variables:
        name = name if name.lstrip("/") not in variables else name.lstrip("/")
    if name is not None and name not in variables:
        if parts := [one for one in variables if one and name.startswith(one + "/")]:
            part = max(parts, key=len)  # a column of a table; or Octave's name for the contents
            is_table = reader.has_tables or variables[part].columns
            return part, name[len(part) + 1 :] if is_table else None
        if len(owners := [key for key, one in variables.items() if name in one.columns]) == 1:
            return owners[0], name
    shown = {key: one for key, one in variables.items() if not one.is_hidden or key == name}
    shown = shown or dict(variables)
    if UNNAMED in variables or (len(shown) == 1 and reader.has_tables and name not in shown):
        return next(iter(shown)), name
    shapes = {key: one.shape for key, one in shown.items()}
    return choose_name(shapes, name, wanted.fits, reader.noun), None


def has_known_magic(stream: BinaryIO) -> bool:
    """Whether it is a binary file of a kind that is read."""
    return any(
        module.READER.recognises(stream, Hints())
        for module in (workbook, arrays, matlab, sound, tdms, fits)
    )
