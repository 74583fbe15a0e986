"""A detector whose response flattens: v = u·(1 − s·u / white), above its dark level.

So u = v + θ·u², which a few rounds of substitution solve.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from .term import Record, Term


def _columns(record: Record) -> list[Array]:
    return [(record.values - record.dark) ** 2]


def _size(theta: Array, record: Record) -> float:
    light = record.values - record.dark
    return float(theta[0] * light.flat[np.argmax(np.abs(light))])


SATURATION = Term("saturation", _columns, _size, least=2e-3, most=0.35, is_implicit=True)
