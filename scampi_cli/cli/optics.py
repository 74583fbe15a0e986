"""The files that describe a simulated camera."""

from __future__ import annotations

import numpy as np

from ..files.lab.masks import read_matrix
from ..files.notices import collecting
from ..sensing.angles import doubts_about
from ..sensing.operators.base import Array
from ..sensing.picture import as_complex_scene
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


def samples_from(name: str) -> Array:
    """Which samples of k-space are kept."""
    from ..files.lab.photographs import read_planes

    with as_complex_scene():
        return np.asarray(np.nan_to_num(read_planes(name).planes).any(axis=0))


def angles_from(given: str) -> Array:
    """From a list or a file."""
    from ..files.lab.sinogram import read_angles

    for warning in doubts_about(angles := read_angles(given)):
        console.warn(warning)
    return angles


READERS = {
    "matrix": read_matrix,
    "psf": psf_from,
    "masks": masks_from,
    "kspace": samples_from,
    "angles": angles_from,
}
"""For each option of `measure` and `sweep` that may name a file."""
