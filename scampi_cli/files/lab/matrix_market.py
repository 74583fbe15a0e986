"""Matrix Market files, through SciPy."""

from __future__ import annotations

import io
from typing import BinaryIO

from ... import limits
from ..sources import decoding
from .base import UNNAMED, Hints, Reader, Variable
from .text import head_of, read_text


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    from scipy.io import mminfo, mmread

    text = (read_text(stream).strip() + "\n").encode()
    with decoding("Matrix Market file"):
        rows, columns, entries, layout, *_ = mminfo(io.BytesIO(text))
        if layout == "array":
            limits.check_matrix(rows, columns)
        else:
            limits.check_sparse(rows, columns, entries)
        return {UNNAMED: Variable.of(mmread(io.BytesIO(text)))}


READER = Reader(lambda stream, _: head_of(stream).lstrip().startswith("%%MatrixMarket"), _variables)
