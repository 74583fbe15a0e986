"""The text that GNU Octave's `save` writes by default: several variables, each under a header."""

from __future__ import annotations

import functools
import math
import re
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from .base import Hints, Reader, Variable
from .text import head_of, read_text

_HEADER = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_NUMERIC = re.compile(r"((float|bool|u?int\d+) )?matrix")
_SIZE = re.compile(
    r"[#%] rows: (\d{1,9})\n[#%] columns: (\d{1,9})\n|[#%] ndims: \d+\n((?: +\d{1,9}){1,8}) *\n"
)


def _values(name: str, text: str, shape: tuple[int, ...], order: str) -> Array:
    try:
        values = np.array(text.replace("NA", "nan").split(), float)
    except ValueError:
        raise InputError(f"'{name}' holds something that is no number; save it again") from None
    if values.size != math.prod(shape):
        raise InputError(
            f"'{name}' has {values.size} values, and its header says {math.prod(shape)}; save it "
            "again"
        )
    return values.reshape(shape) if order == "C" else values.reshape(shape[::-1]).T


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    parts, variables = _HEADER.split(read_text(stream))[1:], dict[str, Variable]()
    for name, kind, body in zip(parts[0::3], parts[1::3], parts[2::3], strict=True):
        if _NUMERIC.fullmatch(kind.strip()) and (size := _SIZE.match(body)):
            shape = tuple(map(int, size[3].split() if size[3] else size.group(1, 2)))
            # Cells, and the fields of structs, repeat their names.
            name = f"{name}#{len(variables) + 1}" if name in variables else name
            read = functools.partial(
                _values, name, body[size.end() :], shape, "F" if size[3] else "C"
            )
            variables[name] = Variable(shape, read)
    return variables


READER = Reader(
    lambda stream, _: bool(_HEADER.search(head_of(stream))), _variables, is_column_major=True
)
