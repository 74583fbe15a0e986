"""The angles of a scanner's views, as a user types them."""

from __future__ import annotations

import numpy as np

from .. import limits
from ..errors import InputError
from .operators.arrays import Array

_FULL_TURN = 6.5  # in radians, with room for a last view beyond it


def angles_in(text: str) -> Array:
    """In degrees, from `0,2,4` or from START:STOP:COUNT, which leaves out STOP."""
    try:
        if ":" not in text:
            return np.array([float(one) for one in text.split(",")])
        start, stop, count = text.split(":")
        if 0 < int(count) <= limits.PIXELS and float(start) != float(stop):
            return np.linspace(float(start), float(stop), int(count), endpoint=False)
    except ValueError:
        pass
    raise InputError(f"--angles is {text!r}; give degrees, as 0,2,4 or START:STOP:COUNT, or a file")


def doubts_about(angles: Array) -> list[str]:
    if not (np.abs(angles).max() < _FULL_TURN and np.ptp(angles) > 0):
        return []
    return [
        f"the angles span only {np.ptp(angles):.3g}°, and look like radians; give them in degrees"
    ]
