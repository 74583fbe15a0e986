"""A text that is still being written, read by `import`'s own readers as far as it has come."""

from __future__ import annotations

import contextlib
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ..notices import collecting, notice
from .base import Hints, Unfinished
from .readers import reader_of
from .readings import Choice, Log, Readings, parse_readings
from .text import decoded, encoding_of, is_binary

_ENOUGH_LINES = 24  # of numbers, to show a layout; with fewer, a refusal may be for lack of them
_ALIKE = 8  # lines that show how a whole one ends
_ROUND = 16  # a count of lines: a scan that was cut off ends on a multiple only once in so many
_HEAD = 4096  # bytes that show a file's kind
_LONG_ROW = re.compile(r"(?:[^,;\t ]+[,;\t ]+){64,}")
_NUMBERS = re.compile(r"[^A-Za-z]*\d[^A-Za-z]*(?:[eE][-+]?\d+[^A-Za-z]*)*")
_NOT_TEXT = "this is not text, so it cannot be read while it grows; use `scampi import`"


def _ending(line: str) -> tuple[int, str]:
    """Its separators, and the form of its last decimals or of whatever follows the digits."""
    found = re.search(r"(\.\d*([eE][-+]?\d*)?|[^\d\s]+)$", line.rstrip())
    return len(re.findall(r"[,;\t]", line)), re.sub(r"[-+\d]", "0", found[0]) if found else ""


def _digits(line: str) -> int:
    """Of its last number."""
    return len(re.sub(r"\D", "", re.split(r"[,;\s]", line.rstrip(",; \t\r"))[-1]))


class LiveText:
    def __init__(self, variable: str | None, choice: Choice) -> None:
        self._variable, self._choice = variable, replace(choice, is_live=True)
        self._data = bytearray()
        self._found: Readings | None = None
        self.lines = list[str]()
        """Those that have been read."""
        self.obstacle: InputError | None = None
        """Why the latest lines gave nothing, which more of them may mend."""

    def add(self, data: bytes, has_ended: bool, has_stalled: bool) -> Readings | None:
        """The readings so far, or None if there are none yet.

        A writer that `has_stalled` was seen at work and then fell silent, perhaps within a line.
        """
        is_new = len(self._data) < _HEAD
        self._data += data
        if is_new and self._data:
            self._check_kind()
        *self.lines, rest = decoded(self._data, is_whole=False).split("\n")
        if has_ended:
            self.lines += [rest] * bool(rest.strip() and self._keeps_last(rest, has_stalled))
            return self._parsed(self.lines)
        if not (self._choice.frames or self._log) and (row := _LONG_ROW.match(rest)):
            self.lines.append(row[0])  # all the readings on one line
        try:
            with collecting():
                self._found, self.obstacle = self._extended() or self._parsed(self.lines), None
        except InputError as error:
            if (
                self._found is None
                and self._has_shown_layout()
                and not isinstance(error, Unfinished)
            ):
                raise
            self.obstacle = error if self.lines else None
            return None
        return self._found

    @property
    def _log(self) -> Log | None:
        return self._found.log if self._found else None

    def _check_kind(self) -> None:
        head = bytes(self._data[:_HEAD])
        try:
            is_text = reader_of(io.BytesIO(head), Hints()).is_text
        except InputError:  # the start of a ZIP file
            is_text = False
        if not is_text or is_binary(head.decode(encoding_of(head), "replace")):
            raise InputError(_NOT_TEXT)

    def _has_shown_layout(self) -> bool:
        last = self.lines[-_ENOUGH_LINES:]
        return len(last) == _ENOUGH_LINES and all(map(_NUMBERS.fullmatch, last))

    def _keeps_last(self, rest: str, has_stalled: bool) -> bool:
        """A last line with no line end is whole if it ends as the others all do.

        In doubt it is left out, since one reading less does no harm, and a wrong one may.
        """
        before = [line for line in self.lines[-_ALIKE:] if re.search(r"\d", line)]
        if len(before) < _ALIKE // 2 or not re.search(r"\d", rest) or rest.rstrip()[-1] in ")]}":
            return True
        endings, own = set(map(_ending, before)), _ending(rest)
        if endings == {own} and own[1]:
            return True
        is_cut = has_stalled or own[0] < min(endings)[0] or (len(endings) == 1 and endings != {own})
        if _digits(rest) < np.median(list(map(_digits, before))):
            is_cut |= bool((1 + sum(bool(_NUMBERS.fullmatch(one)) for one in self.lines)) % _ROUND)
        notice(
            f"its last line, {len(self.lines) + 1}, has no line end, and "
            + ("was left out as unfinished" if is_cut else "was taken as whole; check it")
        )
        return not is_cut

    def _parsed(self, lines: list[str]) -> Readings:
        """A garbled number may cast doubt on a decimal mark that the earlier ones had settled."""
        text = "\n".join([*lines, ""]).encode()
        try:
            return parse_readings(io.BytesIO(text), self._variable, self._choice)
        except InputError:
            if self._choice.decimal or not (self._log and self._log.mark):
                raise
        settled = replace(self._choice, decimal=self._log.mark)
        return parse_readings(io.BytesIO(text), self._variable, settled)

    def column(self, name: str) -> Readings:
        """Another column of the same lines."""
        choice = replace(self._choice, column=name, frames=None)
        return parse_readings(io.BytesIO("\n".join([*self.lines, ""]).encode()), None, choice)

    def _extended(self) -> Readings | None:
        """From the header and the latest lines alone, if those that it had read the same again."""
        found, log = self._found, self._log
        if not (found and log) or log.lines.size < 2 * _ENOUGH_LINES or self._choice.frames:
            return None
        header, start = log.lines[0] - 1, log.lines[-_ENOUGH_LINES] - 1
        with contextlib.suppress(InputError):
            part = self._parsed(self.lines[:header] + self.lines[start:])
            if part.log is None or (part.log.counter is None) != (log.counter is None):
                return None
            own = replace(part.log, lines=part.log.lines + start - header)
            old, new = np.split(part.values, [_ENOUGH_LINES], axis=1)
            if np.array_equal(own.lines[:_ENOUGH_LINES], log.lines[-_ENOUGH_LINES:]) and (
                np.array_equal(old, found.values[:, -_ENOUGH_LINES:], equal_nan=True)
            ):
                whole = Log(
                    _joined(log.lines, own.lines), _joined(log.counter, own.counter), log.mark
                )
                pulses = _joined(found.pulses, part.pulses)
                return replace(
                    found, values=np.hstack([found.values, new]), pulses=pulses, log=whole
                )
        return None


def _joined(before: Array | None, after: Array | None) -> Any:
    return None if before is None or after is None else np.r_[before, after[_ENOUGH_LINES:]]
