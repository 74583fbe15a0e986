"""A sound card's recording, through SciPy. Each channel is a column, in the converter's counts."""

from __future__ import annotations

import re
import struct
from typing import BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ..sources import decoding, peek
from .base import UNNAMED, Hints, Reader, Variable
from .table import Table

_UNKNOWN_SIZES = (0, 0xFFFFFFFF)  # what a recorder writes to a pipe, or for RF64


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    from scipy.io import wavfile

    head, size = peek(stream, 4096), stream.seek(0, 2)
    order, data = ">" if head.startswith(b"RIFX") else "<", head.find(b"data", 12)
    with decoding("WAV file"):
        declared = struct.unpack_from(order + "I", head, data + 4)[0] if data > 0 else 0
        channels, width = struct.unpack_from(order + "H8xH", head, head.index(b"fmt ") + 10)
        width = width // channels
        limits.check_recording(max(size, 0 if declared in _UNKNOWN_SIZES else declared) // width)
        if declared not in _UNKNOWN_SIZES and data + 8 + declared > size:
            raise InputError(
                f"it declares {declared} bytes of sound and holds {size - data - 8}, so it is "
                "truncated; copy it again"
            )
        stream.seek(0)
        samples = wavfile.read(stream)[1]
    if not samples.size:
        raise InputError("it holds no samples; record it again")
    with np.errstate(all="ignore"):
        values = samples.astype(np.float64).reshape(len(samples), -1)
    if samples.dtype == np.uint8:  # its silence is 128
        values -= 128
    values /= 256 ** (samples.itemsize - width)  # SciPy pads 24 bits on the right
    names = ("left", "right") if values.shape[1] == 2 else ()
    return {UNNAMED: Variable.of(Table(values, names, has_axes=False))}


READER = Reader(
    lambda stream, _: bool(re.match(rb"(RIF[FX]|RF64)....WAVE", peek(stream, 12), re.DOTALL)),
    _variables,
)
