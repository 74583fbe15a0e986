"""From signed readings and their sums back to the detector's values, in the order shown."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .operators.base import Array, Operator

PAIRINGS = ("alternate", "abba", "halves", "apart")
"""How the halves of pairs followed each other. `apart` is two detectors, or two recordings."""


@dataclass(frozen=True, eq=False)
class Showing:
    """Reading i is Σ signs[i]·v[members[i]], and its sum is that of the same values v.

    Every array of values or readings has the planes along its first axis.
    """

    operator: Operator
    members: Array
    signs: Array
    period: int
    """The values after which the arrangement repeats."""
    runs: int = 1
    """The recordings that the values come from, one after the other."""

    @classmethod
    def of(cls, operator: Operator, pairing: str) -> Showing:
        if steps := operator.steps:
            return cls(operator, *steps.members(), steps.size)
        count = operator.count
        places, signs = np.arange(2 * count), np.broadcast_to([1.0, -1.0], (count, 2))
        if pairing in ("halves", "apart"):
            return cls(operator, places.reshape(2, -1).T, signs, 1, 1 + (pairing == "apart"))
        members = places.reshape(-1, 2)
        if pairing == "abba":
            members[1::2] = members[1::2, ::-1].copy()
        return cls(operator, members, signs, 2)

    @property
    def length(self) -> int:
        """The count of one plane's values."""
        return -(-(int(self.members.max()) + 1) // self.period) * self.period

    @cached_property
    def distinct(self) -> Array:
        """The readings that have a sum of their own: three steps give two readings and one sum."""
        return np.sort(np.unique(self.members.min(axis=1), return_index=True)[1])

    @cached_property
    def of_reading(self) -> Array:
        """For each reading, the place of its sum among the distinct ones."""
        return np.searchsorted(self.distinct, np.arange(len(self.members)), "right") - 1

    @cached_property
    def unstored(self) -> Array:
        """The values that no reading keeps: the sine of a frequency that has none."""
        return np.flatnonzero(np.bincount(self.members.ravel(), minlength=self.length) == 0)

    def values(self, y: Array, sums: Array) -> Array:
        values, members = np.zeros((len(y), self.length)), self.members
        parts = self.signs / np.sum(self.signs**2, axis=1, keepdims=True)
        values[:, members] = sums[..., None] / 2
        for rows in (self.distinct, np.setdiff1d(np.arange(len(members)), self.distinct, True)):
            values[:, members[rows]] += y[:, rows, None] * parts[rows]
        values[:, self.unstored] = self.ideal_unstored(values)
        return values

    def ideal_unstored(self, values: Array) -> Array:
        """What a perfect detector reads there: the mean of steps 0 and 2."""
        first = self.unstored // self.period * self.period
        return (values[:, first] + values[:, first + 2]) / 2

    def signed(self, values: Array) -> Array:
        return np.einsum("kig,ig->ki", values[:, self.members], self.signs)

    def sums(self, values: Array) -> Array:
        return values[:, self.members].sum(axis=-1) * (2 / self.members.shape[1])

    def imbalance(self, values: Array) -> Array:
        """The distinct sums, less any part that the scene explains: a constant, if all is sound."""
        sums, expected = self.sums(values), self.operator.expected_sums
        if expected is not None:
            sums -= [expected(plane) for plane in self.signed(values)]
        return sums[:, self.distinct]

    def dark_level(self, values: Array) -> Array:
        """(K, 1): the value with no light, from the all-ones pattern's other half; or else 0."""
        all_ones = np.flatnonzero(~self.operator.informative())[:1]
        if not all_ones.size:
            return np.zeros((len(values), 1))
        return (self.sums(values) - np.abs(self.signed(values)))[:, all_ones] / 2
