"""What a fault of the detector provides, to be fitted to the sums of pairs by `calibration.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ...sensing.operators.base import Array


@dataclass(frozen=True, eq=False)
class Record:
    """The detector's values in the order shown, with a row for each unbroken recording."""

    values: Array
    dark: Array
    """For each row, the value with no light."""
    before: Array
    """For each row, the value that came before its first."""


@dataclass(frozen=True)
class Term:
    """Adding Σ θⱼ·columnⱼ to the values undoes the fault."""

    name: str
    columns: Callable[[Record], list[Array]]
    size: Callable[[Array, Record], float]
    """The figure that is reported, from θ and the values. A real fault makes it positive."""
    least: float
    """A smaller size costs nothing, and real optics mimic it."""
    most: float
    """A larger size is no fault of this kind."""
    follows_noise: bool = True
    """Whether a column shares noise with the sums, and so is built from the differences alone."""
    is_implicit: bool = False
    """Whether its columns are functions of the corrected values."""
