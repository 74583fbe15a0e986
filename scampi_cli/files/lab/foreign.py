"""Formats that are known and not read. Each is named, with how to export it."""

from __future__ import annotations

import re
from typing import BinaryIO

from ...errors import InputError
from ..pictures.reader import has_picture_format
from ..sources import peek
from .base import Hints, Reader, Variable

_SCOPE = "save the waveform as CSV on the oscilloscope or in its software"
_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an old XLS or an encrypted workbook", "save it as XLSX or CSV"),
    (
        rb"PK.{28}mimetype.{0,40}application/vnd\.oasis",
        "an ODS spreadsheet",
        "save it as XLSX or CSV",
    ),
    (rb"PK.*xl/(_rels/)?workbook\.bin", "an XLSB workbook", "save it as XLSX or CSV"),
    (rb"..:WFM#\d", "a Tektronix WFM oscilloscope file", _SCOPE),
    (rb":WFMP(RE)?:", "a Tektronix ISF oscilloscope file", _SCOPE),
    (rb"(AG|RG)\d\d....[^\n]{0,4}\0", "a Keysight or Rigol binary oscilloscope file", _SCOPE),
    (rb"\xa5\xa5.\0|\x01\xff\xff\xff", "a Rigol WFM oscilloscope file", _SCOPE),
    (rb".{0,40}WAVEDESC\0", "a LeCroy TRC oscilloscope file", _SCOPE),
    (rb"PAR1\x15", "a Parquet file", "export it as CSV"),
    (rb"CPY[AU]A? ", "an Origin project", "export the worksheet as CSV"),
    (rb"OggS\0|ID3[\x02-\x04]|....ftypM4A", "compressed sound", "export it as WAV"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar", "a packed file", "unpack it"),
    (rb"Octave-1-[LB]", "Octave's own binary format", "save it with save -v7"),
    (rb"CDF[\x01\x02\x05]", "a classic netCDF file", "convert it with nccopy -k nc4"),
    (rb"\x80[\x02-\x05][\x95c\]}(]", "a Python pickle", "save it with numpy.save"),
    (rb"SQLite format 3\0", "an SQLite database", "export the table as CSV"),
    (rb"TDSh", "the index of a TDMS file", "give the .tdms file beside it"),
)


NOT_READINGS = (
    "to simulate a camera on it, use `scampi measure`, and for a sensor's own picture, give --psf "
    "or --bayer alone"
)


def _found(stream: BinaryIO) -> tuple[str, str] | None:
    head = peek(stream, 4096)
    return next((one[1:] for one in _FORMATS if re.match(one[0], head, re.DOTALL)), None)


def _refuse(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    if _found(stream) is None:
        raise InputError(f"this is a picture, and no table of numbers; {NOT_READINGS}")
    raise InputError("this is {}, which is not read; {}".format(*_found(stream) or ()))


READER = Reader(lambda stream, _: bool(_found(stream)) or has_picture_format(stream), _refuse)
