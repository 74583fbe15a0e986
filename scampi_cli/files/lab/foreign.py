"""Formats that are known and not read. Each is named, with how to export it."""

from __future__ import annotations

import re
from typing import BinaryIO

from ...errors import InputError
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
    (rb"fLaC\0|fLaC\x80|OggS\0|ID3[\x02-\x04]", "compressed sound", "export it as WAV"),
    (rb"TDSh", "the index of a TDMS file", "give the .tdms file beside it"),
)


def _found(stream: BinaryIO) -> tuple[str, str] | None:
    head = peek(stream, 4096)
    return next((one[1:] for one in _FORMATS if re.match(one[0], head, re.DOTALL)), None)


def _refuse(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    raise InputError("this is {}, which is not read; {}".format(*_found(stream) or ()))


READER = Reader(lambda stream, _: _found(stream) is not None, _refuse)
