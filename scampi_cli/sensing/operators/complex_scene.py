"""A complex matrix's readings of a complex scene, whose two parts are its planes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .base import Array, Operator
from .products import interleaved


class OfComplexScene(Operator):
    """`of_real` reads a real scene, and gives each reading as its two parts."""

    format_version, has_complex_scene = 4, True

    def __init__(self, of_real: Operator) -> None:
        self._of_real, self.shape = of_real, of_real.shape

    @property
    def kind(self) -> str:
        return self._of_real.kind

    @property
    def planes(self) -> int:
        return 2

    @property
    def count(self) -> int:
        return self._of_real.count

    def arrays(self) -> dict[str, ArrayLike]:
        return self._of_real.arrays()

    def solver_bytes(self) -> int:
        return super().solver_bytes() + self._of_real.solver_bytes()

    def forward(self, image: Array) -> Array:
        real, imaginary = (
            np.ascontiguousarray(self._of_real.forward(part)).view(complex)
            for part in image.reshape(self.scene_shape)
        )
        return interleaved(real + 1j * imaginary)

    def adjoint(self, values: Array) -> Array:
        turned = interleaved(-1j * np.ascontiguousarray(values, float).view(complex))
        return np.array([self._of_real.adjoint(one) for one in (values, turned)])

    @property
    def _disjoint_energies(self) -> None:
        """A reading's two parts see the same pixels."""
