"""What the user must be told: the warnings, and whether the predicted range can stand."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...sensing.noise.model import Noise
from ...sensing.suspicions import Doubt
from ..corrections.corrected import Corrected
from ..result import Quality, Solution
from ..robust import digitiser_step

_UNSEEN_AT_MOST = 1.6  # times the error that correcting is expected to leave
# Of the picture's span. An estimate of Δ cannot show less than the first, nor float32 the second.
_BEST_GUESS, _BEST_PROMISE = 3e-4, 1e-5
_WIDEST = 6.3  # the range's high end over its low one: a wider range says too little


def with_verdict(solution: Solution, corrected: Corrected, noise: Noise) -> Solution:
    """With all the warnings, and with no range where one of them undermines it."""
    scan, quality = corrected.scan, solution.quality
    doubts = [*scan.doubts(solution.pixels, corrected.y), *corrected.doubts]
    doubts += filter(None, [quality.doubt])
    warnings = [*dict.fromkeys(filter(None, map(scan.warning_of, doubts))), *solution.warnings]
    # A scan's fine patterns may all round to 0. A sensor's rounding is only a little more noise.
    may_hide = noise.source != "given" and not scan.is_sensor
    if may_hide and (noise.variance or 0.0) < digitiser_step(scan.y[0]) ** 2 / 12:
        doubts.append(Doubt("the readings are rounded so coarsely that their noise does not show"))
    if quality.rms_error is not None and quality.error_range and not doubts:
        (low, high), unseen = quality.error_range, corrected.uncertainty
        error = math.hypot(quality.rms_error, unseen)
        high = math.hypot(high, _UNSEEN_AT_MOST * unseen)
        if high <= _WIDEST * low:
            best = _BEST_GUESS if noise.source == "estimated" else _BEST_PROMISE
            high = max(high, best * float(np.ptp(solution.pixels)))
            quality = replace(quality, rms_error=error, error_range=(low, high))
            return replace(solution, quality=quality, warnings=warnings)
        doubts.append(Doubt("the readings leave the error uncertain by over 16 dB"))
    return replace(solution, quality=Quality(quality.explained, doubt=doubts[0]), warnings=warnings)
