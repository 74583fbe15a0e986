"""A table of numbers from any kind of file, and the choice of its signal."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array

_AXIS_NAME = re.compile(
    r"(t|time|timestamp|date|zeit|temps|tiempo|index|idx|id|no|nr|#|pattern|unnamed: 0)([\W_].*)?",
    re.IGNORECASE,
)
_SURELY_RISING = 12  # readings in random order rise this long once in 500 million scans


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

    def name(self, column: int) -> str:
        name = self.names[column] if column < len(self.names) else ""
        return f"{column + 1} ({name})" if name else str(column + 1)

    def block(self, columns: Sequence[int]) -> Array:
        """A gap is never dropped, since that would shift every later pattern."""
        if not columns:
            raise InputError("it has only dates or labels; if one is the signal, give --column")
        block = self.values[:, list(columns)]
        if (gaps := np.argwhere(~np.isfinite(block))).size:
            row, column = gaps[0]
            raise InputError(f"{self.fault(int(row), columns[column])}; put the right number there")
        return block

    def numeric_columns(self) -> list[int]:
        return [column for column in range(self.values.shape[1]) if column not in self.labels]

    def is_named_as_axis(self, column: int) -> bool:
        return column < len(self.names) and bool(_AXIS_NAME.fullmatch(self.names[column]))

    def _is_axis(self, column: int) -> bool:
        """A time or an index: it is named so and never falls, or it only rises."""
        values = self.values[:, column]
        steps = np.diff(values[np.isfinite(values)])
        if self.is_named_as_axis(column):
            return bool((steps >= 0).all())
        if steps.size < 2 or not (steps >= 0).all() or np.count_nonzero(steps) < steps.size / 2:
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
        return numeric[1:]

    def without_axis_row(self) -> Table:
        """A row of times or indices above one row of readings."""
        rows, columns = self.values.shape
        if (
            rows == 2
            and columns > 4
            and Table(self.values.T[self.numeric_columns()]).signal_columns() == [1]
        ):
            return replace(
                self, values=self.values[1:], fault=lambda _, column: self.fault(1, column)
            )
        return self

    def column_called(self, wanted: str) -> int:
        for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold()):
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
            f"--column {wanted} names no single column; counted from 1, "
            f"they are {self.listing(range(self.values.shape[1]))}"
        )

    def listing(self, columns: Sequence[int]) -> str:
        return ", ".join(self.name(column) for column in columns[:8]) + (
            ", ..." if len(columns) > 8 else ""
        )
