"""A table of numbers from any kind of file, and the choice of its signal."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array

IN_DECIBELS = "its values are in decibels, which do not add as light does; convert them to power"
_AXIS_NAME = re.compile(
    r"(t|time|timestamp|date|zeit|temps|tiempo|index|idx|id|no|nr|#|pattern|unnamed: 0)([\W_].*)?",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(r"t\b|time|zeit|temps|tiempo|sec", re.IGNORECASE)
_UNIT = re.compile(r" *[(\[][^()]*[)\]]$")  # as in "diode (V)"
_MARKERS, _OVERLOAD = (9.9e37, 9.91e37), 1e30  # SCPI's, and any such value among ordinary ones
_MOST_AXES, _JITTER, _RARE = 3, 0.4, 0.05  # columns; of the usual step; of the steps
_BRIGHTEST = (0.5, 1e4)  # an all-ones reading, against the largest of the others
_SURELY_RISING = 12  # readings in random order rise this long once in 500 million scans


def _alike(name: str, wanted: str) -> bool:
    return name.casefold() == wanted.casefold()


def _array_fault(row: int, column: int) -> str:
    return f"row {row + 1}, column {column + 1} is NaN or infinite"


@dataclass(frozen=True, eq=False)
class Table:
    values: Array
    """(rows, columns), with NaN where there is no finite number."""
    names: Sequence[str] = ()
    fault: Callable[[int, int], str] = _array_fault
    """Says what stands in place of a number, and where."""
    labels: frozenset[int] = frozenset()
    """Columns of words, dates or clock times."""
    notes: tuple[str, ...] = ()
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    in_decibels: frozenset[int] = frozenset()
    warnings: tuple[str, ...] = ()
    imaginary: Array | None = None
    """Of complex numbers, whose real parts are `values`."""
    lengths: Sequence[int] = ()
    """Of columns that were recorded apart, and may end at different rows."""
    has_axes: bool = True
    """Whether a column may be a time or an index."""
    says_unmeasured: Callable[[int, int], bool] = lambda row, column: True
    """Whether a cell with no finite number holds NaN or infinity, and not some other text."""
    keeps_gaps: bool = False
    """Whether such a cell is a reading that was not measured."""
    is_live: bool = False
    """Whether any cell that cannot be used is NaN, as a log that is being watched must go on."""
    lines: Array | None = None
    """Of a text: the number of each row's line."""
    mark: str | None = None
    """The decimal mark that it was read with."""

    def name(self, column: int) -> str:
        name = self.names[column] if column < len(self.names) else ""
        return f"{column + 1} ({name})" if name else str(column + 1)

    def block(self, columns: Sequence[int]) -> Array:
        """A gap is never dropped, since that would shift every later pattern."""
        if not columns:
            raise InputError("it has only dates or labels; if one is the signal, give --column")
        rows = (
            max((self.lengths[column] for column in columns), default=0) if self.lengths else None
        )
        block = self.values[:rows, list(columns)]
        if self.is_live:
            block[~np.isfinite(block) | self._overloads(block)] = np.nan
        for row, column in () if self.is_live else np.argwhere(~np.isfinite(block)):
            if not (self.keeps_gaps and self.says_unmeasured(int(row), columns[column])):
                fault = self.fault(int(row), columns[column])
                raise InputError(
                    f"{fault}{' ' if ';' in fault else '; '}put the right number there"
                )
            block[row, column] = np.nan
        self.check_overloads(block)
        return block if self.imaginary is None else block + 1j * self.imaginary[:, list(columns)]

    @staticmethod
    def _overloads(block: Array) -> Array:
        if not (is_huge := np.abs(block) > _OVERLOAD).any():
            return is_huge
        usual = np.abs(block[np.abs(block) <= _OVERLOAD])
        are_small = bool(usual.size and np.median(usual) < _OVERLOAD**0.5)
        return is_huge & (are_small | np.isin(np.abs(block), _MARKERS))

    def check_overloads(self, block: Array) -> None:
        for place in np.argwhere(self._overloads(block))[:1]:
            raise InputError(
                f"{self.place(int(place[0]))}: {block[tuple(place)]:g} is an instrument's mark for "
                "an overload; put the right number there, or 0 to have it corrected as an outlier"
            )

    def counter(self, used: Sequence[int]) -> int | None:
        """A column that numbers the rows, but for a few faults."""
        for column in self.numeric_columns()[: _MOST_AXES * self.has_axes]:
            values = self.values[:, column]
            steps = np.diff(values[np.isfinite(values)])
            counts = steps.size > 4 and np.count_nonzero(steps != 1) <= _RARE * steps.size + 2
            if counts and column not in used and not self._is_named_as_time(column):
                return column
        return None

    def _is_named_as_time(self, column: int) -> bool:
        return column < len(self.names) and bool(_TIME_NAME.match(self.names[column]))

    def check_axes(self, used: Sequence[int]) -> list[str]:
        """A lost or doubled line shifts every later pattern. An index proves it; a clock warns."""
        warnings = []
        for column in set(self.numeric_columns()[: _MOST_AXES * self.has_axes]) - set(used):
            if self.lengths and self.lengths[column] < len(self.values):
                continue
            values = self.values[:, column]
            with np.errstate(over="ignore", invalid="ignore"):
                steps = np.diff(values)
                usual = float(np.median(np.nan_to_num(steps))) if steps.size > 4 else 0.0
                odd = np.flatnonzero(~(np.abs(steps - usual) < _JITTER * usual))
            if not (0 < odd.size <= _RARE * steps.size + 1):
                continue
            before, after, place = values[odd[0]], values[odd[0] + 1], self.place(int(odd[0]) + 1)
            if np.isnan(before) or np.isnan(after):
                fault = self.fault(int(odd[0]) + int(np.isnan(after)), column)
                warnings.append(
                    f"{fault}; if that line is no reading, every later one is misplaced"
                )
                continue
            if after <= values[0] < before:  # it starts again, for the next frame or segment
                continue
            jump = f"{place}: column {self.name(column)} jumps from {before:.10g} to {after:.10g}"
            if (
                usual == 1
                and before % 1 == 0
                and not (self.is_live or self._is_named_as_time(column))
            ):
                raise InputError(
                    f"{jump}, so a line is lost or doubled; fix it, or if that column numbers the "
                    f"patterns, give --indices FILE:{column + 1}"
                )
            warnings.append(f"{jump}; if a line is lost there, every later reading is misplaced")
        return warnings

    def numeric_columns(self) -> list[int]:
        return [column for column in range(self.values.shape[1]) if column not in self.labels]

    def is_named_as_axis(self, column: int) -> bool:
        return column < len(self.names) and bool(_AXIS_NAME.fullmatch(self.names[column]))

    def _is_axis(self, column: int) -> bool:
        """A time or an index: it is named so and never falls, or it only rises."""
        values = self.values[:, column]
        if not self.has_axes or (self.imaginary is not None and self.imaginary[:, column].any()):
            return False
        steps = np.diff(values[np.isfinite(values)])
        never_falls = np.count_nonzero(steps < 0) <= self.is_live * _RARE * steps.size
        if self.is_named_as_axis(column):
            return bool(never_falls)
        if steps.size < 2 or not never_falls or np.count_nonzero(steps) < steps.size / 2:
            return False
        return steps.size >= _SURELY_RISING or bool(np.ptp(steps) <= 0.01 * steps[0])

    def signal_columns(self) -> list[int]:
        numeric = self.numeric_columns()
        with np.errstate(over="ignore", invalid="ignore"):
            signal = [column for column in numeric if not self._is_axis(column)]
        return signal or [column for column in numeric if not self.is_named_as_axis(column)]

    def row_columns(self) -> list[int]:
        """The columns that make up each row's readings: all but a leading index or time."""
        numeric, signal = self.numeric_columns(), self.signal_columns()
        if len(numeric) < 2 or numeric[0] in signal or numeric[1] not in signal:
            return numeric
        first, largest = self.values[:, numeric[0]], np.abs(self.values[:, numeric[1:]]).max(axis=1)
        counts = first[0] in (0, 1) and first[1] - first[0] == 1
        is_bright = (first > _BRIGHTEST[0] * largest) & (first / _BRIGHTEST[1] < largest)
        rest = len(numeric) - 1
        if (
            self.is_named_as_axis(numeric[0])
            or counts
            or not is_bright.all()
            or rest.bit_count() == 1
        ):
            return numeric[1:]
        if len(numeric) % 2:
            raise InputError(
                f"column {self.name(numeric[0])} rises from row to row, and could be a time or "
                "each frame's first reading; "
                "if it is a time, head it 'time' or delete it, and else save the frames as columns"
            )
        return numeric

    def without_axis_row(self) -> Table:
        """A row of times or indices above one row of readings."""
        rows, columns = self.values.shape
        if (
            rows == 2
            and self.imaginary is None
            and columns > 4
            and Table(self.values.T[self.numeric_columns()]).signal_columns() == [1]
        ):
            return replace(
                self,
                values=self.values[1:],
                fault=lambda _, column: self.fault(1, column),
                says_unmeasured=lambda _, column: self.says_unmeasured(1, column),
            )
        return self

    def columns_called(self, wanted: str) -> list[int]:
        """Names or numbers with commas between, unless one column has that whole name."""
        parts = [wanted] if wanted.strip() in self.names else wanted.split(",")
        columns = [self._column_called(part.strip()) for part in parts]
        if len(set(columns)) < len(columns):
            raise InputError(f"{wanted[:40]!r} names one column twice; check it")
        return columns

    def _column_called(self, wanted: str) -> int:
        for same in (str.__eq__, _alike, lambda name, wanted: _alike(_UNIT.sub("", name), wanted)):
            found = [
                at
                for at, name in enumerate(self.names[: self.values.shape[1]])
                if same(name, wanted.strip())
            ]
            if len(found) == 1:
                return found[0]
        if re.fullmatch("[0-9]{1,9}", wanted) and 1 <= int(wanted) <= self.values.shape[1]:
            return int(wanted) - 1
        raise InputError(
            f"{wanted[:40]!r} names no single column; counted from 1, "
            f"they are {self.listing(range(self.values.shape[1]))}"
        )

    def listing(self, columns: Sequence[int]) -> str:
        return ", ".join(self.name(column) for column in columns[:8]) + (
            ", ..." if len(columns) > 8 else ""
        )
