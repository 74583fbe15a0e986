"""Whether a kernel fits better when it is turned by 180°, as a correlation's would.

Both have the same |H|, so their Wiener estimates have the same spectrum, and differ only in phase.
The right phase gathers each edge in one place, which makes the gradients sparser.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from .fourier import smooth_solver_of
from .operator import FastOperator
from .plane import Plane

_BLOCK = 16  # pixels on a side, within which a ring is one piece of evidence
_SPARSER, _SURE = 0.015, 4.0  # of the sum of the gradients' roots; and in standard errors


def _roughness(plane: Plane, shift: tuple[int, int]) -> Array:
    """The mean root of the gradient's length, in each block of the sensor."""
    blur = plane.operator.form.blur
    assert blur is not None
    scene = smooth_solver_of(plane).image.reshape(-1, *blur.scene)[0]
    down, across = (side // _BLOCK for side in blur.sensor)
    scene = np.roll(scene, np.negative(shift), (0, 1))[: down * _BLOCK, : across * _BLOCK]
    roots = np.sqrt(np.hypot(*np.gradient(scene)))
    return roots.reshape(down, _BLOCK, across, _BLOCK).mean(axis=(1, 3)).ravel()


def fits_better_turned(plane: Plane) -> bool:
    """Of a plane under a blur."""
    form, blur = plane.operator.form, plane.operator.form.blur
    if not (blur and plane.strength_is_known and min(blur.sensor) >= 2 * _BLOCK):
        return False
    kernels, turned = blur.kernels, blur.kernels.turned()
    if np.array_equal(kernels.values.astype(np.float32), turned.values.astype(np.float32)):
        return False
    other = replace(blur, kernels=turned)
    operator = FastOperator(blur.scene, replace(form, transform=other, blur=other))
    change = plane.offset / plane.scale * (plane.operator.flat_response - operator.flat_response)
    rival = replace(plane, operator=operator, y=plane.y + change * (plane.weights > 0))
    given, gains = _roughness(plane, kernels.shift), -_roughness(rival, turned.shift)
    gains += given
    return bool(gains.mean() > max(_SPARSER * given.mean(), _SURE * gains.std() / gains.size**0.5))
