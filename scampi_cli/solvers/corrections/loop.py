"""The loop over a scan's faults. Each step proposes other readings, or another operator.

A gross fault hides the finer ones, so the camera's geometry comes first. Motion is the dearest to
fit, and a detector's faults would steer its path, so it comes last.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

from ...sensing.scan import Scan
from ..monitor import Monitor
from ..options import FAULTS, Options
from ..result import Corrections
from .corrected import Corrected
from .exposures import correct_readings
from .motion import correct_motion
from .optics import correct_optics
from .own_faults import correct_own_faults

Step = Callable[[Corrected, Options, Monitor], Corrected]
STEPS: Sequence[Step] = correct_own_faults, correct_optics, correct_readings, correct_motion
# The size of a fault that was named and not found, where that is not 0.
_ABSENT: Mapping[str, object] = {
    "gain": 1.0, "outliers": [], "hum": [], "dead": [], "motion": [[0.0, 0.0]] * 2,
}  # fmt: skip


def correct(scan: Scan, options: Options, monitor: Monitor) -> Corrected:
    """A fault that was named gets a size, or else a warning that says why it cannot show."""
    corrected = Corrected.as_read(scan, options.noise_of(scan.noise), monitor)
    for step in STEPS:
        corrected = step(corrected, options, monitor)
    hidden = {**scan.hidden_faults, **corrected.hidden}
    named = [name for name in FAULTS if name in options.asked_faults]
    absent = {name: _ABSENT.get(name, 0.0) for name in named if name not in hidden}
    return replace(
        corrected,
        corrections=cast(Corrections, {**absent, **corrected.corrections}),
        hidden={name: hidden[name] for name in named if name in hidden},
    )
