"""Which part of each pattern's time has settled."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..operators.base import Array

_MOST_BINS, _MOST_PATTERNS = 32, 1 << 14
_BEYOND = 0.25  # of a period: a slow detector's plateau ends after the next boundary
_SETTLED = 1.6  # times the least squared step from one bin to the next
_SECOND_STEP = 4.0  # the same, for a step in the middle of the period


class Trace:
    """Means of (K, samples) values over stretches."""

    def __init__(self, values: Array) -> None:
        self._level = values.mean(axis=1, keepdims=True)
        self._sums = np.cumsum(np.pad(values - self._level, ((0, 0), (1, 0))), axis=1)
        self.size = values.shape[1]

    def means(self, starts: Array, stops: Array) -> Array:
        """Each takes the nearest sample at least."""
        first = np.rint(starts).astype(int).clip(0, self.size - 1)
        last = np.rint(stops).astype(int).clip(first + 1, self.size)
        return self._level + (self._sums[:, last] - self._sums[:, first]) / (last - first)


@dataclass(frozen=True, eq=False)
class Profile:
    """How the signal moves during a pattern, in bins of equal time."""

    bins: int
    levels: Array
    steps: Array
    """The mean squared step from each bin to the next."""
    signals: Array
    """The mean squared change of each bin from one pattern to the next."""

    @classmethod
    def of(cls, trace: Trace, starts: Array, periods: Array) -> Profile:
        bins = int(np.clip(round(float(np.median(periods))), 2, _MOST_BINS))
        inside = (starts >= -1) & (starts + (1 + _BEYOND) * periods <= trace.size)
        used = np.flatnonzero(inside if inside.sum() > 2 else periods > 0)[:_MOST_PATTERNS]
        cuts = starts[used] + np.outer(
            np.arange(round(bins * (1 + _BEYOND)) + 1) / bins, periods[used]
        )
        table = np.array([trace.means(*ends).sum(axis=0) for ends in itertools.pairwise(cuts)])
        steps, signals = (np.mean(np.diff(table, axis=axis) ** 2, axis=1) for axis in (0, 1))
        return cls(bins, table.mean(axis=1), steps + 1e-14 * signals.max() + 1e-300, signals)

    def plateau(self) -> tuple[float, float]:
        """Its ends, as fractions of the period. A dark gap is steady too, but holds no signal."""
        signals = np.minimum(self.signals[1:], self.signals[:-1]) - self.steps
        first = last = int(np.argmax((signals / self.steps)[: self.bins - 1]))
        is_settled = self.steps < _SETTLED * self.steps[first]
        while first and is_settled[first - 1]:
            first -= 1
        while last + 1 < min(is_settled.size, first + self.bins - 1) and is_settled[last + 1]:
            last += 1
        return first / self.bins, (last + 2) / self.bins

    def has_second_step(self) -> bool:
        """Whether each period holds two patterns. Haar's halves differ far less than its pairs."""
        quarter = self.bins // 4
        before, middle, after = np.split(
            self.steps[: self.bins - 1], [quarter + 1, self.bins - 2 - quarter]
        )
        return bool(middle.size and middle.max() > _SECOND_STEP * max(before.min(), after.min()))
