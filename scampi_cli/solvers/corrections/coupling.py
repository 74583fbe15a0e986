"""A capacitor blocks the steady level: v[t] = (1 − c)·(v[t − 1] + u[t] − u[t − 1]).

So u[t] = v[t] + θ₁·Σ v + θ₂·t, with θ₁ = c / (1 − c). The ramp takes an offset out of the sum.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from .term import Record, Term

_LEAST_LOST = 0.15  # of the light: slow noise looks like a weak coupling, but takes none away


def _columns(record: Record) -> list[Array]:
    values = record.values
    return [np.cumsum(values, axis=1), np.cumsum(np.ones_like(values), axis=1)]


def _size(theta: Array, record: Record) -> float:
    lost = float(np.mean(np.tensordot(theta, _columns(record), 1)))
    light = lost + float(np.mean(record.values - record.dark))
    return float(theta[0] / (1 + abs(theta[0]))) if lost * light > _LEAST_LOST * light**2 else 0.0


COUPLING = Term("coupling", _columns, _size, least=1e-5, most=0.5, follows_noise=False)
