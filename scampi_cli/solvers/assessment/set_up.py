"""The one check of the set-up: do these patterns and these readings belong together?

A right set-up predicts held-out readings. A texture does not, but its plain inverse still looks
like a picture. Readings that do neither are noise, or came from other patterns.
"""

from __future__ import annotations

import numpy as np

from ...sensing.suspicions import Doubt
from ..fidelity.plausibility import could_be_a_picture
from ..fidelity.turned_kernel import fits_better_turned
from ..selection.cross_validation import CrossValidation, ValidationRun

_POORLY_PREDICTED = 0.75  # of the held-out readings' variance, left unexplained
_WORSE_THAN_FLAT = 1.1  # times a flat picture's held-out error: less may be chance
_PALE = 0.3  # of the mean: a picture with less contrast is about right even if it is flat
_MOSTLY_NOISE = 2.0  # the held-out readings' power over a known Δ

MISMATCH = Doubt(
    "the set-up seems wrong",
    "the estimate cannot predict the held-out readings: the patterns, seed or layout probably do "
    "not match them, or there is too little light; `scampi identify` can help",
)
NOISE_ALONE = Doubt(
    "nothing stands out of the noise",
    "the held-out readings are predicted no better than by a flat picture, so its detail may be "
    "noise; scan with more light or more patterns",
)
_TURNED = Doubt(
    "the kernel seems turned by 180°",
    "the point-spread function fits clearly better when it is turned by 180°, as published kernels "
    "are often stored; turn it (psf[::-1, ::-1]) and import again",
)


def check_set_up(validation: CrossValidation, trial: ValidationRun) -> Doubt | None:
    """For the lead plane."""
    plane, flat_error = validation.lead, float(np.mean(validation.readings**2))
    if fits_better_turned(plane):
        return _TURNED
    if trial.error <= _POORLY_PREDICTED * flat_error:
        return None
    if could_be_a_picture(plane.operator, plane.y):
        return NOISE_ALONE if trial.error > _WORSE_THAN_FLAT * flat_error else None
    noise = (plane.noise or 0.0) * validation.noise_gain
    is_dim = plane.noise_source != "estimated" and flat_error < _MOSTLY_NOISE * noise
    return NOISE_ALONE if is_dim or plane.scale < _PALE * abs(plane.offset) else MISMATCH
