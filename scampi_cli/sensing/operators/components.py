"""A camera that mixes planes, seen as a camera of the planes' principal components.

    planes = mixer · components        mixer · mixerᵀ = ρ^|i − j|

Neighbouring planes are alike, with the correlation ρ. The components are unrelated and equally
strong, so a prior for single pictures can serve each of them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .base import Array, FastForm, Operator


class Components(Operator):
    def __init__(self, camera: Operator) -> None:
        self._camera, self.shape = camera, camera.shape
        places = np.arange(camera.planes)
        powers, axes = np.linalg.eigh(camera.plane_correlation ** np.abs(places[:, None] - places))
        axes *= np.where(axes[0] < 0, -1, 1)
        self._mixer = (axes * np.sqrt(powers / powers[-1]))[:, ::-1]

    @property
    def planes(self) -> int:
        return self._camera.planes

    @property
    def count(self) -> int:
        return self._camera.count

    def forward(self, image: Array) -> Array:
        return self._camera.forward(np.tensordot(self._mixer, image, 1))

    def adjoint(self, values: Array) -> Array:
        return np.tensordot(self._mixer.T, self._camera.adjoint(values), 1)

    def fast_form(self, weights: Array | None = None) -> FastForm:
        return replace(super().fast_form(weights), mixer=self._mixer)
