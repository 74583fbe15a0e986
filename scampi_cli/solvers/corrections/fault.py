"""What the loop in `screening.py` finds in one exposure, and the evidence that a fault needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...sensing.operators.base import Array

# In χ². Chance pays the first once in a million. The second is for a fault that the user names.
USUAL_COST, NAMED_COST = 22.0, 6.0


@dataclass(frozen=True, eq=False)
class Faults:
    """y = A x + offset + drift + hum + the errors of a few readings + noise."""

    outliers: Array
    """For each reading, whether it is one."""
    parts: dict[str, Array] = field(default_factory=dict)
    """For each fault that was found, what it adds to each reading."""
    frequencies: Sequence[float] = ()
    """Of the hum."""
    uncertainty: float = 0.0
    """The length of the error that correcting may have left, unseen by cross-validation."""
    is_coloured: bool = False
    """Whether what is left of the readings still follows their order in time."""

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def trend(self) -> Array:
        """Offset and drift together."""
        return self._sum("offset", "drift")

    @property
    def total(self) -> Array:
        """All that the faults add."""
        return self._sum(*self.parts)

    def _sum(self, *names: str) -> Array:
        found = (self.parts[name] for name in names if name in self.parts)
        return sum(found, np.zeros(self.outliers.size))

    def times(self, unit: float) -> Faults:
        """The same faults in another unit."""
        parts = {name: unit * part for name, part in self.parts.items()}
        return replace(self, parts=parts, uncertainty=unit * self.uncertainty)
