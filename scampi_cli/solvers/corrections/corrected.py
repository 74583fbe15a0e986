"""What each step of the loop in `loop.py` takes, and hands on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ...sensing.suspicions import Doubt
from ..fidelity.operator import Operators
from ..monitor import Monitor
from ..result import Corrections, Parameters
from .fault import Faults


@dataclass(frozen=True, eq=False)
class Corrected:
    """The camera's model and every exposure's readings, after the corrections so far."""

    scan: Scan
    operators: Operators
    y: Array
    """With a prediction in place of each outlier."""
    noise: Noise
    corrections: Corrections = field(default_factory=lambda: Corrections())
    parameters: Parameters = field(default_factory=dict)
    """What the report says of changes to the model."""
    faults: Mapping[int, Faults] = field(default_factory=dict)
    uncertainty: float = 0.0
    """Of a pixel."""
    doubts: Sequence[Doubt] = ()
    sums: Sequence[Array] = ()
    """For each exposure, those of its pairs after calibration."""
    hidden: Mapping[str, str] = field(default_factory=dict)
    """For each fault that cannot show in these readings: why."""

    @classmethod
    def as_read(cls, scan: Scan, noise: Noise, monitor: Monitor) -> Corrected:
        """With nothing corrected."""
        return cls(scan, Operators(scan, monitor), scan.y, noise)

    def under(self, scan: Scan, monitor: Monitor) -> Corrected:
        """The same readings, under another model of the camera."""
        return replace(self, scan=scan, operators=Operators(scan, monitor))

    def noting(self, sizes: Mapping[str, object], doubts: Sequence[Doubt] = ()) -> Corrected:
        """With these further faults in the report."""
        corrections = cast(Corrections, {**self.corrections, **sizes})
        return replace(self, corrections=corrections, doubts=[*self.doubts, *doubts])
