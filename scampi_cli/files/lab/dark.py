"""A recording of the detector with no light."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ..sources import opened, split_variable
from .readers import has_known_magic
from .readings import Choice, Source, read_readings
from .text import is_text


def _is_raw(source: Source) -> bool:
    """The readings' --dtype holds for a dark file only if it has no format of its own."""
    if not isinstance(source, str):
        return False
    with opened(split_variable(source)[0]) as stream:
        return not (is_text(stream) or has_known_magic(stream))


def read_dark(source: Source, choice: Choice, planes: int) -> Array:
    """(1, values) for all the planes, or (planes, values). It may lack the readings' columns."""
    values = _values(source, choice, planes)
    return values[:, ~np.isnan(values).any(axis=0)]


def _values(source: Source, choice: Choice, planes: int) -> Array:
    plain = Choice(
        decimal=choice.decimal, dtype=choice.dtype if choice.dtype and _is_raw(source) else None
    )
    ways = [replace(plain, column=choice.column, frames=choice.frames), plain]
    ways += [replace(plain, frames="columns")] * (planes > 1)
    for way in ways:
        with contextlib.suppress(InputError):
            values = read_readings(source, way).values
            if values.shape == (1, planes):  # one line, with a level for each
                return values.T
            if len(values) in (1, planes):
                return values
            if choice.frames and values.shape[1] > 1:  # dark frames of one detector
                return values.reshape(1, -1)
    return read_readings(source, plain).values.reshape(1, -1)
