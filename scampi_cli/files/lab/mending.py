"""Keeps each reading of a live log with its own pattern, past bad, lost and doubled lines.

A place that has no usable reading holds NaN, which the importer takes as not measured.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ...sensing.lost_readings import Slip, slips
from ...sensing.operators.base import Array
from .layout import is_word
from .readings import Log

_MOST_LOST = 1000  # lines in a row: a counter that leaps further was reset or garbled
_RARELY_EQUAL = 0.02  # of neighbours: then two that are equal are one line, sent twice
_TWO_LINES = 1.5  # times the usual length of a line
_NO_LINE = -1


def slip_in_words(log: Log | None, at: int) -> str:
    place = f"line {log.lines[at]}" if log else f"reading {at + 1}"
    return f"the pairs fall out of step at about {place}, so a reading is lost or doubled there"


class Mender:
    """`order` says, for each place in the scan, which of the log's values belongs there."""

    def __init__(self, values: Array, log: Log, text: Sequence[str]) -> None:
        """`values` are (planes, lines), and `text` has every line of the file."""
        self._values, self._log, self._text = values, log, text
        self._is_bad = np.asarray(np.isnan(values).any(axis=0))
        self.order = np.arange(values.shape[1])
        self.faults = dict[int, str]()
        """In words, by the line."""
        for at in np.flatnonzero(self._is_bad).tolist():
            line = int(log.lines[at])
            self.faults[line] = (
                f"line {line} ({self._line(at)[:30]!r}) cannot be read, and is left out"
            )
        self._drop_messages()

    def _line(self, at: int) -> str:
        return self._text[self._log.lines[at] - 1].strip()

    def _drop_messages(self) -> None:
        """A line of words, such as a banner or a repeated header, stood for no pattern."""
        good = np.flatnonzero(~self._is_bad)[:1].tolist()
        label = re.match(r"[^\W\d]*", self._line(good[0]) if good else "")
        is_message = np.zeros(self.order.size, bool)
        for at in np.flatnonzero(self._is_bad).tolist():
            word = re.match(r"[A-Za-z]{3,}(?!\w)", self._line(at))
            is_message[at] = bool(word and is_word(word[0]) and label and word[0] != label[0])
        self.order = self.order[~is_message]

    def by_counter(self) -> None:
        """A number is trusted if a neighbour's follows on from it."""
        assert self._log.counter is not None
        numbers = self._log.counter[self.order]
        follows = np.diff(numbers) == 1
        trusted = np.flatnonzero(np.r_[follows, False] | np.r_[False, follows])
        leaps, apart = np.diff(numbers[trusted]), np.diff(trusted)
        parts, start = [], 0
        is_odd = (leaps != apart) & (leaps >= 0) & (leaps <= _MOST_LOST) & (leaps % 1 == 0)
        for at in np.flatnonzero(is_odd).tolist():
            before, after, leap = trusted[at], trusted[at + 1], int(leaps[at])
            parts += [self.order[start : before + 1], np.full(max(leap - 1, 0), _NO_LINE)]
            start, line = after + (leap == 0), int(self._log.lines[self.order[after]])
            lost = leap - apart[at]
            self.faults[line] = (
                f"line {line} is numbered {numbers[after]:.0f}, after {numbers[before]:.0f}, so "
                + (
                    f"{lost} reading{' is' if lost == 1 else 's are'} lost before it"
                    if lost > 0
                    else "a line is extra"
                )
                + "; the others keep their patterns"
            )
        self.order = np.concatenate([*parts, self.order[start:]])

    def by_pairs(self, first: int) -> None:
        """`first` is the place of the first pair."""
        stream = self.mended(self._values)[0]
        for found in reversed(slips(stream[first:])):
            slip = Slip(*(first + one for one in (found.first, found.middle, found.last)))
            doubtful = self.order[slip.first : slip.last + 1]
            at = int(self.order[: slip.middle + 1].max())
            is_extra = self._has_extra(doubtful, stream)
            self.faults[int(self._log.lines[at])] = (
                f"the pairs fall out of step at about line {self._log.lines[at]}, where a reading "
                f"seems {'extra' if is_extra else 'lost'}; those around it are left out"
            )
            gap = np.full(doubtful.size + (-1 if is_extra else 1), _NO_LINE)
            self.order = np.r_[self.order[: slip.first], gap, self.order[slip.last + 1 :]]

    def _has_extra(self, doubtful: Array, stream: Array) -> bool:
        """Pairs cannot tell a lost line from an extra one, and lines are more often lost."""
        doubtful = doubtful[doubtful != _NO_LINE]
        lengths = np.array([len(self._line(at)) for at in doubtful.tolist()])
        if (is_bad := self._is_bad[doubtful]).any():  # a short one is noise, and a long one two
            return bool(lengths[is_bad].max() < _TWO_LINES * np.median(lengths))
        is_doubled = (np.diff(self._values[0, doubtful]) == 0).any()
        return bool(is_doubled and np.mean(np.diff(stream) == 0) < _RARELY_EQUAL)

    def mended(self, values: Array) -> Array:
        """Of anything that has a value for each line, along its last axis."""
        return np.where(self.order == _NO_LINE, np.nan, values[..., self.order])


def filled(values: Array) -> Array:
    """Each NaN takes the value before it, along the last axis. For samples, which come in runs."""
    places = np.maximum.accumulate(np.arange(values.shape[-1]) * ~np.isnan(values), axis=-1)
    return np.nan_to_num(np.take_along_axis(values, places, axis=-1))
