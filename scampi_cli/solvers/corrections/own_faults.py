"""The faults that a camera's readings show by disagreeing with each other, whatever the scene.

The camera estimates them, as only it knows what must agree, and each must exceed its standard
error. Held-out views are a worse judge: where the object is wider than the detector no picture
predicts them, and they then often prefer the wrong axis.
"""

from __future__ import annotations

from ...sensing.suspicions import Doubt
from ..monitor import Monitor
from ..options import Options
from .corrected import Corrected


def correct_own_faults(before: Corrected, options: Options, monitor: Monitor) -> Corrected:
    """No picture is of any use under a wrong geometry, so even `direct` has this by default."""
    scan, found = before.scan.mended(options.faults if options.correct else before.scan.own_faults)
    if not found.sizes:
        return before
    doubts = [Doubt("a fault was left in", found.warning)] * bool(found.warning)
    return Corrected.as_read(scan, options.noise_of(scan.noise), monitor).noting(
        found.sizes, doubts
    )
