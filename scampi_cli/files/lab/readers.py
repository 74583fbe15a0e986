"""The table of the kinds of file that labs bring."""

from __future__ import annotations

from collections.abc import Callable
from typing import BinaryIO

from ...errors import InputError
from ..sources import decoding
from ..variables import Dimensions, choose_name
from . import arrays, matlab, text_table
from .base import UNNAMED, Contents, Hints

READERS = (arrays.READER, matlab.READER, text_table.READER)
"""The first that recognises a file reads it."""


def read_variable(
    stream: BinaryIO, wanted: str | None, fits: Callable[[Dimensions], bool], hints: Hints
) -> tuple[Contents, str]:
    """The variable that was named, or the only one whose shape fits; and its name."""
    reader = next(reader for reader in READERS if reader.recognises(stream))
    variables, name = reader.variables(stream, hints), UNNAMED
    if UNNAMED not in variables:
        name = choose_name({name: one.shape for name, one in variables.items()}, wanted, fits)
    elif wanted is not None:
        raise InputError(
            f"only NPZ and MAT files have variables; drop ':{wanted}', or use --column"
        )
    with decoding("file"):
        return variables[name].read(), name
