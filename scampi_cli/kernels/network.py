"""The trained denoiser, x = r − σ·net(r/σ). `learned/train.py` is its readable form."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from .convolution import FeatureMap, WindowMatrix, plan_convolution, transformed
from .runtime.tasks import Action, Array, buffer, chunks_of, in_turn

BLOCKS = {
    "half_in": 32,
    "quarter_in": 64,
    "eighth_in": 64,
    "eighth_out": 64,
    "quarter_out": 64,
    "half_out": 32,
}
SHAPES = {
    "stem": (32, 4, 3, 3),
    "stem.bias": (32,),
    "down_quarter": (64, 32, 2, 2),
    "down_eighth": (64, 64, 2, 2),
    "up_quarter": (64, 64, 2, 2),
    "up_half": (64, 32, 2, 2),
    "tail": (4, 32, 3, 3),
    **{
        f"{name}.{part}": (depth, depth, 3, 3)
        for name, depth in BLOCKS.items()
        for part in ("first", "second")
    },
}
"""Its weights, with PyTorch's axes."""

_GRAIN, _BORDER = 8, 2  # a side is a multiple of the first, and is mirrored by the second
_LARGEST_TILE, _OVERLAP = 768, 48  # pixels. Beyond the overlap, a pixel changes almost nothing


def _by_rows(filters: Array) -> Array:
    return filters.transpose(2, 3, 1, 0).reshape(filters.shape[2], -1, len(filters))


class Layers:
    """The weights, packed for the kernels."""

    def __init__(self, weights: Mapping[str, Array]) -> None:
        weights = {name: weights[name].astype(np.float32) for name in SHAPES}
        self.filters = {
            name: transformed(array)
            for name, array in weights.items()
            if name.partition(".")[0] in BLOCKS
        }
        # Half precision has spoilt the zero sum. Unshuffled 3×3 filters are 6×6 ones on pixels.
        stem = weights["stem"] - weights["stem"].mean(axis=(1, 2, 3), keepdims=True)
        stem = stem.reshape(32, 2, 2, 3, 3).transpose(3, 1, 4, 2, 0).reshape(6, 6, 32)
        self.stem = WindowMatrix(stem, weights["stem.bias"])
        self.downs = [
            WindowMatrix(_by_rows(weights[name])) for name in ("down_quarter", "down_eighth")
        ]
        self.ups = [
            [
                WindowMatrix(weights[name][:, :, row].swapaxes(1, 2).reshape(1, 64, -1))
                for row in (0, 1)
            ]
            for name in ("up_half", "up_quarter")
        ]
        # Four neighbours at once fill a vector, with two rows of eight pixels.
        tail = np.zeros((3, 6, 32, 2, 4, 2), np.float32)
        for at in range(4):
            tail[:, at : at + 3, :, :, at] = (
                weights["tail"].transpose(2, 3, 1, 0).reshape(3, 3, 32, 2, 2)
            )
        self.tail = WindowMatrix(tail.reshape(3, -1, 16))


class _Tile:
    """The network, bound to the maps of one size."""

    def __init__(self, layers: Layers, height: int, width: int) -> None:
        pitch = width + 2 * _BORDER
        self._layers, source = layers, buffer((height + 2 * _BORDER) * pitch + 16)
        self.scaled = source[:-16].reshape(-1, pitch)
        self._noise = buffer(height * width)
        self._maps, self._spares = (
            [
                FeatureMap(height >> level, width >> level, 32 if level == 1 else 64)
                for level in (1, 2, 3)
            ]
            for _ in range(2)
        )
        half = self._maps[0]
        self._run = in_turn(
            layers.stem.plan(
                source, pitch, (2 * pitch, 2), (half.height, half.width), half.inside, half.pitch
            ),
            *self._block("half_in", 0),
            self._down(0),
            *self._block("quarter_in", 1),
            self._down(1),
            *self._block("eighth_in", 2),
            *self._block("eighth_out", 2),
            *self._up(1),
            *self._block("quarter_out", 1),
            *self._up(0),
            *self._block("half_out", 0),
            layers.tail.plan(
                half.whole,
                half.pitch,
                (half.pitch, 4 * 32),
                (half.height, width // 8),
                self._noise,
                2 * width,
            ),
        )

    def _block(self, name: str, level: int) -> Iterator[Action]:
        own, spare, filters = self._maps[level], self._spares[level], self._layers.filters
        yield plan_convolution(own, filters[f"{name}.first"], spare, adds=False)
        yield plan_convolution(spare, filters[f"{name}.second"], own, adds=True)

    def _down(self, level: int) -> Action:
        fine, coarse = self._maps[level : level + 2]
        steps, grid = (2 * fine.pitch, 2 * fine.channels), (coarse.height, coarse.width)
        return self._layers.downs[level].plan(
            fine.inside, fine.pitch, steps, grid, coarse.inside, coarse.pitch
        )

    def _up(self, level: int) -> Iterator[Action]:
        fine, coarse = self._maps[level : level + 2]
        steps, grid = (coarse.pitch, coarse.channels), (coarse.height, coarse.width)
        for row, matrix in enumerate(self._layers.ups[level]):
            yield matrix.plan(
                coarse.inside,
                0,
                steps,
                grid,
                fine.inside[row * fine.pitch :],
                2 * fine.pitch,
                adds=True,
            )

    def noise(self) -> Array:
        self._run()
        rows = len(self.scaled) - 2 * _BORDER
        return self._noise.reshape(rows // 2, -1, 2, 8).swapaxes(1, 2).reshape(rows, -1)


def _cuts(side: int) -> tuple[int, list[tuple[Array, slice, slice]]]:
    """The tiles' side; and for each, the pixels that it reads, and those that it keeps in both."""
    whole = chunks_of(side, _GRAIN) * _GRAIN
    count = max(chunks_of(whole - 2 * _OVERLAP, _LARGEST_TILE - 2 * _OVERLAP), 1)
    size = min(chunks_of(whole + 2 * _OVERLAP * (count - 1), count * _GRAIN) * _GRAIN, whole)
    mirrored = np.pad(np.pad(np.arange(side), (0, whole - side), "reflect"), _BORDER, "reflect")
    starts = [min(at * (size - 2 * _OVERLAP), whole - size) for at in range(count)]
    edges = [0, *(start + _OVERLAP for start in starts[1:]), side]
    return size, [
        (
            mirrored[start : start + size + 2 * _BORDER],
            slice(low, high),
            slice(low - start, high - start),
        )
        for start, (low, high) in zip(starts, itertools.pairwise(edges), strict=True)
    ]


class Network:
    def __init__(self, layers: Layers, shape: tuple[int, int]) -> None:
        (height, self._rows), (width, self._columns) = map(_cuts, shape)
        self._shape, self._tile = shape, _Tile(layers, height, width)

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """`out` may be `noisy`."""
        tile, image, result = self._tile, noisy.reshape(self._shape), out.reshape(self._shape)
        scaled = (image - np.float32(image.mean(dtype=np.float64))) / np.float32(deviation)
        for (rows, down, own_down), (columns, across, own_across) in itertools.product(
            self._rows, self._columns
        ):
            np.take(scaled[rows], columns, axis=1, out=tile.scaled, mode="clip")
            noise = tile.noise()[own_down, own_across]
            noise *= np.float32(deviation)
            np.subtract(image[down, across], noise, out=result[down, across])
