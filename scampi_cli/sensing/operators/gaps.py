"""Any operator, of whose readings only some were measured."""

from __future__ import annotations

import numpy as np

from .base import Array, Operator


class WithGaps(Operator):
    """y = (A x)[places]"""

    names, is_users_own = ("own",), True

    def __init__(self, whole: Operator, places: Array) -> None:
        self._whole, self._places, self.shape = whole, places, whole.shape

    @property
    def planes(self) -> int:
        return self._whole.planes

    @property
    def count(self) -> int:
        return self._places.size

    def forward(self, image: Array) -> Array:
        return self._whole.forward(image)[self._places]

    def adjoint(self, values: Array) -> Array:
        return self._whole.adjoint(np.bincount(self._places, values, self._whole.count))
