"""What a seed draws.

Stored baselines depend on these draws, so they are frozen: each uses its own `RandomState`, whose
streams NumPy promises to keep, and a longer draw starts with the shorter one.
"""

from __future__ import annotations

import numpy as np

from ..errors import InputError

LARGEST_SEED = 2**32 - 1
PIXELS, ROWS, MATRIX, NOISE, PHOTONS = range(5)


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed <= LARGEST_SEED:
        raise InputError(f"the seed is {seed}; it must be a whole number from 0 to {LARGEST_SEED}")


def stream(seed: int, purpose: int) -> np.random.RandomState:
    return np.random.RandomState([seed, purpose])
