"""The point-spread function or the masks of a simulated camera."""

from __future__ import annotations

import numpy as np

from ..files.notices import collecting
from ..sensing.operators.base import Array
from .console import console


def psf_from(name: str) -> Array:
    """(h, w) or (h, w, 3). What reading it found is said."""
    from ..files.lab.sensor import read_psf

    psf = read_psf(name)
    for warning in psf.warnings:
        console.warn(f"{name}: {warning}")
    if psf.dark.any():
        console.say(f"{name}: removed a dark level of {psf.in_words()}")
    return psf.array if psf.array.ndim == 2 else np.moveaxis(psf.array, 0, -1)


def masks_from(name: str) -> Array:
    """As the file has them: the picture's size will tell the axis of the planes."""
    from ..files.lab.snapshots import read_stacks

    with collecting() as said:
        masks = read_stacks(name)[0]
    for warning in said:
        console.warn(warning)
    return masks
