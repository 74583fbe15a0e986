"""The arrays that operators pass around."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, int]
Frame = tuple[slice, slice]
"""The part of a picture that is wanted."""

_SLAB_ENTRIES = 1 << 22


def slabs(matrix: Array) -> Iterator[tuple[slice, Array]]:
    """The columns in float64, a few at a time, so that a large matrix is never copied whole."""
    step = max(1, _SLAB_ENTRIES // len(matrix))
    for start in range(0, matrix.shape[1], step):
        columns = slice(start, start + step)
        yield columns, matrix[:, columns].astype(np.float64, copy=False)
