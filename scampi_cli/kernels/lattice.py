"""How the gradient priors lay out pixels and edges.

The picture is one flat array, so that any width vectorises. The edge from pixel i to its right
neighbour is element i of an edge array, and the edge downward is element `pitch + i`. Masks mark
the edges that exist, and guards of a row let a kernel read past both ends.
"""

from __future__ import annotations

import math

import numpy as np

from .runtime.simd import LANES, Floats, Vector, helper, load
from .runtime.tasks import SPAN, Array, buffer, chunks_of, padded

LOG2_E = math.log2(math.e)  # the SNIPE prior's e^x is cheaper as a power of two


class Lattice:
    def __init__(self, shape: tuple[int, int], size: int, planes: int = 1) -> None:
        """`size` counts the pixels and the padding that follows them.

        Several `planes` lie one below the other in `shape`, with no edge between them.
        """
        height, self.width = shape
        self.pixels, self.size = height * self.width, size
        self.edges = 2 * self.pixels - height - planes * self.width
        self.chunks = chunks_of(self.pixels)
        self.guard = padded(self.width) + LANES
        self.pitch = padded(self.pixels) + self.guard + 2 * LANES
        exists = np.zeros((2, self.pitch), bool)
        exists[0, : self.pixels].reshape(shape)[:, :-1] = True
        exists[1, : self.pixels].reshape(planes, -1, self.width)[:, :-1] = True
        self.edge_mask = _bits(exists.ravel())
        is_pixel = np.zeros(padded(size), bool)
        is_pixel[: self.pixels] = True
        self.pixel_mask = _bits(is_pixel)
        self.grid = {"pixels": self.pixels, "width": self.width, "pitch": self.pitch}
        """The arguments by which a kernel finds its way."""

    def pixel_array(self, fill: float = 0.0) -> Array:
        array = buffer(self.size, guard=self.width)
        if fill:
            array[: self.pixels] = fill
        return array

    def edge_array(self, fill: float = 0.0, absent: float = 0.0) -> Array:
        """`fill` on the edges that exist, and `absent` on the others and on the guard."""
        array = buffer(self.guard + 2 * self.pitch, absent)[self.guard :]
        if fill or absent:
            array[: self.pixels].reshape(-1, self.width)[:, :-1] = fill
            array[self.pitch : self.pitch + self.pixels - self.width] = fill
        return array

    def stack(self, planes: int, count: int) -> Array:
        """A row for each plane, with a guard between one's first `count` elements and the next."""
        step = padded(count) + self.guard
        return buffer(planes * step, guard=self.guard).reshape(planes, step)

    def differences(self, image: Array, out: Array) -> None:
        """out ← D image."""
        grid = image[: self.pixels].reshape(-1, self.width)
        across, down = (out[at : at + self.pixels].reshape(grid.shape) for at in (0, self.pitch))
        np.subtract(grid[:, :-1], grid[:, 1:], out=across[:, :-1])
        np.subtract(grid[:-1], grid[1:], out=down[:-1])


def _bits(flags: Array) -> Array:
    return np.packbits(flags, bitorder="little").view(np.uint16)


@helper
def span_of(chunk: int, count: int) -> tuple[int, int]:
    return chunk * SPAN, min(count, (chunk + 1) * SPAN)


@helper
def divergence(edges: Floats, at: int, width: int, pitch: int) -> Vector:
    """Dᵀ edges, where a row of D is a pixel minus its right or lower neighbour."""
    across = load(edges, at) - load(edges, at - 1)
    return across + (load(edges, pitch + at) - load(edges, pitch + at - width))
