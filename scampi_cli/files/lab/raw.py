"""Raw binary, as digitisers write it. Only `--dtype` says that a file is this."""

from __future__ import annotations

from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array
from .base import UNNAMED, Hints, Reader, Variable

_WIDEST_SPREAD = 50  # in octaves between the quartiles: bytes in the wrong order give about 128


def raw_type(name: str) -> np.dtype[np.generic]:
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise InputError(
            f"--dtype is {name!r}; give a NumPy type of numbers, such as float64 or '>i2'"
        )
    return dtype


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    dtype = raw_type(str(hints.dtype))
    count, rest = divmod(stream.seek(0, 2), dtype.itemsize)
    if rest:
        raise InputError(
            f"it has {count} values of {dtype.itemsize} bytes, and {rest} bytes more; check "
            "--dtype, and cut off any header"
        )
    limits.check_recording(count)
    stream.seek(0)
    values = np.frombuffer(stream.read(), dtype)
    if dtype.kind == "f" and _is_garbled(values[:4096]):
        other = dtype.newbyteorder().str
        raise InputError(
            f"read as {hints.dtype}, its values are of every size; check --dtype, or try '{other}'"
        )
    return {UNNAMED: Variable.of(values)}


def _is_garbled(values: Array) -> bool:
    """Floats of another size or byte order have random exponents, or none at all."""
    with np.errstate(all="ignore"):
        sizes = np.abs(values[np.isfinite(values)].astype(np.float64))
    if not (sizes := sizes[sizes > 0]).size:
        return False
    low, high = np.quantile(np.log2(sizes), [0.25, 0.75])
    return bool(high - low > _WIDEST_SPREAD or high < np.finfo(values.dtype.str).minexp)


READER = Reader(lambda stream, hints: hints.dtype is not None, _variables)
