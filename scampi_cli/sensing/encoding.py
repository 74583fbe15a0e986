"""How a picture's values encode light: in proportion, by sRGB's curve, or by a power."""

from __future__ import annotations

from numbers import Real

import numpy as np

from ..errors import InputError
from .operators.base import Array

Encoding = str | float
"""'linear', 'srgb', or the gamma: light = value ** gamma."""

_GAMMAS = 0.1, 10.0
# IEC 61966-2-1: straight up to the knee, and then a shifted power.
_KNEE, _SLOPE, _SHIFT, _POWER = 0.04045, 12.92, 0.055, 2.4


def is_encoding(value: object) -> bool:
    return value in ("linear", "srgb") or (
        isinstance(value, Real) and _GAMMAS[0] <= float(value) <= _GAMMAS[1]
    )


def checked_encoding(value: Encoding) -> Encoding:
    if not is_encoding(value):
        raise InputError(
            f"--encoding is {value}; give linear, srgb, or a gamma from {_GAMMAS[0]} to "
            f"{_GAMMAS[1]:g}, such as 2.2"
        )
    return value if isinstance(value, str) else float(value)


def to_light(values: Array, encoding: Encoding) -> Array:
    """White is 1 on both sides. Noise below 0 keeps its sign."""
    if encoding == "linear":
        return values
    if encoding == "srgb":
        curved = ((np.maximum(values, _KNEE) + _SHIFT) / (1 + _SHIFT)) ** _POWER
        return np.where(values <= _KNEE, values / _SLOPE, curved)
    return np.sign(values) * np.abs(values) ** float(encoding)


def from_light(light: Array, encoding: Encoding) -> Array:
    """The inverse, for light from 0 to 1."""
    if encoding == "linear":
        return light
    if encoding == "srgb":
        curved = (1 + _SHIFT) * light ** (1 / _POWER) - _SHIFT
        return np.where(light <= _KNEE / _SLOPE, light * _SLOPE, curved)
    return light ** (1 / float(encoding))
