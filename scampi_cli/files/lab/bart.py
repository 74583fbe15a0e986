"""BART's CFL: complex64 in column-major order, with its dimensions in a text file beside it."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ..sources import path_of, reason_of
from .base import UNNAMED, Hints, Reader, Variable

_LONGEST_HEADER = 1 << 16


def is_cfl(stream: BinaryIO) -> bool:
    """It has no mark of its own, so its name must tell."""
    return (path_of(stream) or "").lower().endswith(".cfl")


def _dimensions(path: Path) -> list[int]:
    try:
        with path.open("rb") as file:
            found = re.search(rb"^# Dimensions\s+(\d[\d \t]*)", file.read(_LONGEST_HEADER), re.M)
    except OSError as error:
        raise InputError(
            f"its header, {path.name}, cannot be read ({reason_of(error)}); put it beside the file"
        ) from None
    if not found:
        raise InputError(f"{path.name} has no line of '# Dimensions'; write it again with BART")
    return list(map(int, found[1].split()))


def variable_of(stream: BinaryIO) -> Variable:
    """Without the dimensions of length 1."""
    header = Path(str(path_of(stream))).with_suffix(".hdr")
    sides, size = _dimensions(header), stream.seek(0, 2)
    if size != 8 * math.prod(sides):
        raise InputError(
            f"it has {size} bytes, and {header.name} calls for {8 * math.prod(sides)}; copy both "
            "again"
        )
    if len(sides) > 2 and min(sides[:3]) > 1:
        raise InputError("it is a volume of {}x{}x{}; save one slice".format(*sides[:3]))
    shape = tuple(side for side in sides if side > 1) or (1,)

    def read() -> Array:
        stream.seek(0)
        return np.frombuffer(stream.read(), "<c8").reshape(shape, order="F")

    return Variable(shape, read)


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    return {UNNAMED: variable_of(stream)}


READER = Reader(lambda stream, _: is_cfl(stream), _variables, is_column_major=True)
