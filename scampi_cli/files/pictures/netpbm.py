"""PGM and PPM, which Pillow would round to 8 or 16 bits."""

from __future__ import annotations

import re
from typing import BinaryIO

import numpy as np

from ...sensing.picture import Picture, check_size
from ..sources import peek

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


def recognises(head: bytes) -> bool:
    return _NETPBM.match(head) is not None


def read(stream: BinaryIO) -> Picture:
    header = _NETPBM.match(peek(stream, 4096))
    assert header is not None
    kind, width, height, white = map(int, header.groups())
    channels = 3 if kind in (3, 6) else 1
    check_size(channels, height, width)
    stream.seek(header.end())
    if kind in (2, 3):
        samples = np.array(re.sub(rb"#.*", b"", stream.read()).split(), np.uint16)
    else:
        dtype = np.dtype(">u2" if white > 255 else "u1")
        samples = np.frombuffer(stream.read(height * width * channels * dtype.itemsize), dtype)
    if samples.size != height * width * channels or not 0 < white < 65536 or samples.max() > white:
        raise ValueError("its pixels do not fit its header")
    return Picture.from_samples(samples.reshape(height, width, channels), white)
