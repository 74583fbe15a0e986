"""LabVIEW's TDMS files, through npTDMS. Each group is a table, and each channel a column."""

from __future__ import annotations

import functools
import logging
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ..sources import decoding, peek
from .base import Hints, Reader, Variable, library
from .table import Table


def _table(channels: list[Any]) -> Table:
    rows, names = max(map(len, channels)), [one.name for one in channels]
    limits.check_recording(rows * len(channels))
    values, labels = np.full((rows, len(channels)), np.nan), set[int]()
    for at, channel in enumerate(channels):
        if channel.dtype.kind == "c":
            raise InputError(f"channel {channel.name!r} is complex; save it as NPY or MAT")
        if channel.dtype.kind in "biuf":
            values[: len(channel), at] = channel[:]
        else:
            labels.add(at)
    lengths = [len(one) for one in channels]
    return Table(
        values,
        names,
        lambda row, at: f"sample {row + 1} of {names[at]!r} is missing or not finite",
        frozenset(labels),
        place=lambda row: f"sample {row + 1}",
        lengths=lengths,
    )


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    nptdms = library("nptdms", "a TDMS file", "tdms")
    nptdms.log.log_manager.set_level(logging.CRITICAL)
    with decoding("TDMS file"):
        file = nptdms.TdmsFile.open(stream)
        if file.file_status.incomplete_final_segment:
            raise InputError("its last segment is cut short, so readings are lost; copy it again")
        groups = {
            group.name: [one for one in group.channels() if len(one)] for group in file.groups()
        }
    return {
        name or "unnamed": Variable(
            (max(map(len, channels)), len(channels)), functools.partial(_table, channels)
        )
        for name, channels in groups.items()
        if channels
    }


READER = Reader(lambda stream, _: peek(stream, 4) == b"TDSm", _variables, "group", has_tables=True)
