"""LabVIEW's TDMS files, through npTDMS. Each group is a table, and each channel a column."""

from __future__ import annotations

import functools
from typing import Any, BinaryIO

import numpy as np

from ... import limits
from ...errors import InputError
from ..notices import collecting, notice, relay_log_of
from ..sources import decoding, library, peek
from .base import Hints, Reader, Variable
from .table import Table

_CUT_METADATA, _CUT_DATA = "metadata is incomplete", "less data than expected"  # in its log


def _table(channels: list[Any]) -> Table:
    rows, names = max(map(len, channels)), [one.name for one in channels]
    limits.check_recording(rows * len(channels))
    values, labels = np.full((rows, len(channels)), np.nan), set[int]()
    for at, channel in enumerate(channels):
        with collecting() as said:
            kind = channel.dtype.kind
        if said:
            notice(
                f"channel {channel.name!r} has a scale that cannot be applied, so its values are "
                f"as stored ({said[0].partition(';')[0]}); unless it is linear, export them scaled"
            )
        if kind == "c":
            raise InputError(f"channel {channel.name!r} is complex; save it as NPY or MAT")
        if kind in "biuf":
            values[: len(channel), at] = channel[:]
        else:
            labels.add(at)
    units = [str(one.properties.get("unit_string", "")) for one in channels]
    return Table(
        values,
        names,
        lambda row, at: f"sample {row + 1} of {names[at]!r} is missing or not finite",
        frozenset(labels),
        place=lambda row: f"sample {row + 1}",
        in_decibels=frozenset(at for at, unit in enumerate(units) if unit.startswith("dB")),
        lengths=[len(one) for one in channels],
    )


def _opened(stream: BinaryIO, hints: Hints) -> Any:
    """A file that was never closed has a last segment of unknown length, and may yet be whole."""
    nptdms = library("nptdms", "a TDMS file", "tdms")
    relay_log_of("nptdms")
    with collecting() as said:
        file = hints.closing.enter_context(nptdms.TdmsFile.open(stream))
    statuses = (file.file_status.channel_statuses or {}).values()
    if any(_CUT_METADATA in one for one in said) or any(
        one.read_length < one.expected_length for one in statuses
    ):
        hints.cut_short("its last segment is cut short, so readings are lost")
        return file
    if file.file_status.incomplete_final_segment:
        notice(
            "it was never closed, or is truncated between two writes; check the count of readings"
        )
    for one in (one for one in said if _CUT_DATA not in one):
        notice(one)
    return file


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    with decoding("TDMS file"):
        groups = {
            group.name: [one for one in group.channels() if len(one)]
            for group in _opened(stream, hints).groups()
        }
    return {
        name or "unnamed": Variable(
            (max(map(len, channels)), len(channels)),
            functools.partial(_table, channels),
            columns=[one.name for one in channels],
        )
        for name, channels in groups.items()
        if channels
    }


READER = Reader(lambda stream, _: peek(stream, 4) == b"TDSm", _variables, "group", has_tables=True)
