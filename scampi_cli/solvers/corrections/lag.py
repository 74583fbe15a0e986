"""A slow detector keeps a fraction k of its last value: v[t] = (1 − k)·u[t] + k·v[t − 1].

So u[t] = v[t] + θ·(v[t] − v[t − 1]), with θ = k / (1 − k). In a picture it looks like an edge
of the scene, so only the sums of pairs can show it.
"""

from __future__ import annotations

import numpy as np

from .term import Term

LAG = Term(
    "lag",
    columns=lambda record: [np.diff(record.values, prepend=record.before)],
    size=lambda theta, _: float(theta[0] / (1 + abs(theta[0]))),
    least=1e-3,
    most=0.8,
)
