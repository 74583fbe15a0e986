"""Pictures with mirrored margins, and the sums onto which patches are averaged back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .runtime.simd import LANES, Floats, Indices, load, shifted, store
from .runtime.tasks import SPAN, Action, Array, buffer, chunks_of, kernel, padded


@kernel(
    lambda n: {
        "image": n.lines.max() + n.inside,
        "layer": n.count * n.pitch,
        "lines": n.count,
        "columns": n.width,
    }
)
def _paint(
    chunk: int, image: Floats, layer: Floats, lines: Indices, columns: Indices, count: int,
    in_chunk: int, width: int, inside: int, pitch: int,
) -> None:  # fmt: skip
    margin = (width - inside) // 2
    for line in range(chunk * in_chunk, min(count, (chunk + 1) * in_chunk)):
        source, target = shifted(image, lines[line]), shifted(layer, line * pitch)
        for at in range(0, inside - LANES + 1, LANES):
            store(target, margin + at, load(source, at))
        for at in range(margin):
            target[at] = source[columns[at]]
        for at in range(margin + inside - inside % LANES, width):
            target[at] = source[columns[at]]


@kernel(
    lambda n: {
        "image": n.lines.max() + n.inside,
        "sums weights": n.count * n.pitch,
        "lines": n.count,
    }
)
def _average(
    chunk: int, image: Floats, sums: Floats, weights: Floats, lines: Indices, count: int,
    in_chunk: int, margin: int, inside: int, pitch: int,
) -> None:  # fmt: skip
    """Leaves the sums clear for the next pass. A line of the margin is negative."""
    for line in range(chunk * in_chunk, min(count, (chunk + 1) * in_chunk)):
        above, below = shifted(sums, line * pitch), shifted(weights, line * pitch)
        if lines[line] >= 0:
            target = shifted(image, lines[line])
            for at in range(0, inside - LANES + 1, LANES):
                store(target, at, load(above, margin + at) / load(below, margin + at))
            for at in range(inside - inside % LANES, inside):
                target[at] = above[margin + at] / below[margin + at]
        for at in range(0, pitch, LANES):
            store(above, at, 0.0)
            store(below, at, 0.0)


class Canvas:
    """`image` holds its planes as they come and go, and a layer holds them within margins."""

    def __init__(
        self, shape: tuple[int, int], margin: int, least_side: int = 1, planes: int = 1
    ) -> None:
        margins = [max(margin, -(-(least_side - side) // 2)) for side in shape]
        self.height, self.width = (side + 2 * m for side, m in zip(shape, margins, strict=True))
        self.pitch = padded(self.width) + LANES
        if self.pitch % (2 * LANES) == 0:
            self.pitch += LANES  # an odd number of cache lines spreads the rows over the cache
        rows, self._columns = (
            np.pad(np.arange(side, dtype=np.int32), m, "symmetric")
            for side, m in zip(shape, margins, strict=True)
        )
        self._lines = (np.add.outer(np.arange(planes) * shape[0], rows) * shape[1]).astype(np.int32)
        self.image = buffer(planes * shape[0] * shape[1]).reshape(planes, -1)
        in_chunk = max(4 * SPAN // self.pitch, 1)
        self._chunks = chunks_of(self._lines.size, in_chunk)
        self._grid = {
            "image": self.image,
            "count": self._lines.size,
            "in_chunk": in_chunk,
            "inside": shape[1],
            "pitch": self.pitch,
        }
        self.sums, self.weights = self.layer(), self.layer()
        is_margin = np.pad(np.zeros(shape[0], bool), margins[0], constant_values=True)
        self.average = _average.bind(
            self._chunks, **self._grid, sums=self.sums, weights=self.weights, margin=margins[1],
            lines=np.where(is_margin, np.int32(-1), self._lines),
        )  # fmt: skip
        """image ← sums / weights."""

    def layer(self) -> Array:
        return buffer(self._lines.size * self.pitch)

    def plan_painting(self, layer: Array) -> Action:
        """layer ← image."""
        return _paint.bind(
            self._chunks,
            **self._grid,
            layer=layer,
            lines=self._lines,
            columns=self._columns,
            width=self.width,
        )

    def take(self, planes: Sequence[Array] | Array) -> None:
        for own, plane in zip(self.image, planes, strict=True):
            own[:] = plane
