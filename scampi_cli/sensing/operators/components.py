"""A camera that mixes planes is solved for the planes' principal components.

    planes = mixer · components        mixer · mixerᵀ ∝ ρ^|i − j|

Neighbouring planes are alike, with the correlation ρ. The components are unrelated and equally
strong, so a prior for single pictures can serve each of them.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array

COLOUR_CORRELATION = 0.55  # below a photograph's 0.9, which would blur the edges between colours


def mixer_for(planes: int, correlation: float) -> Array:
    """Its first column, of unit length, is the strongest component."""
    places = np.arange(planes)
    powers, axes = np.linalg.eigh(correlation ** np.abs(places[:, None] - places))
    axes *= np.where(axes[0] < 0, -1, 1)
    return (axes * np.sqrt(powers / powers[-1]))[:, ::-1]


def mixed(mixer: Array | None, planes: Array) -> Array:
    """In the shape and the type of `planes`. None leaves them as they are."""
    if mixer is None:
        return planes
    return (mixer.astype(planes.dtype) @ planes.reshape(len(mixer), -1)).reshape(planes.shape)
