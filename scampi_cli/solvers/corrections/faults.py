"""The faults that were found in one plane's readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...sensing.operators.base import Array


@dataclass(eq=False)
class Faults:
    """Those of one plane, in the order of measurement."""

    outliers: Array
    errors: Array
    """Of the outliers, and 0 elsewhere."""
    offset: float | None = None
    drift: Array | None = None
    uncertainty: float = 0.0
    """The length of the error that correcting may have left, unseen by cross-validation."""
    hum: Array | float = 0.0
    frequencies: Sequence[float] = ()
    has_pattern: bool = False
    """Whether what is left of the readings still follows their order in time."""

    @property
    def trend(self) -> Array | float:
        """Offset and drift together."""
        return (self.offset or 0.0) + (0.0 if self.drift is None else self.drift)

    def __bool__(self) -> bool:
        return self.offset is not None or bool(self.frequencies) or bool(self.outliers.any())

    def times(self, unit: float) -> Faults:
        """The same faults in another unit."""
        return replace(
            self,
            errors=self.errors * unit,
            offset=self.offset and self.offset * unit,
            drift=None if self.drift is None else self.drift * unit,
            uncertainty=self.uncertainty * unit,
            hum=self.hum * unit,
        )
