"""A network's convolutions, on maps whose channels lie side by side.

The 3×3 ones use F(4×4, 3×3) of Lavin and Gray, "Fast algorithms for convolutional neural networks",
2016: a tile of 16 outputs takes 36 products for each pair of channels, in place of 144.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .runtime.simd import LANES, Floats, helper, load, maximum, scratch, shifted, splat, store
from .runtime.tasks import Array, Task, buffer, chunks_of, kernel

MOST_CHANNELS = 64
_SIX = 6  # rows of a product in registers: with their operands they fill AVX2's 16
_TILES = 2 * _SIX  # in a chunk, over which the filters' way from the outer cache is shared
_SPACING = _TILES * MOST_CHANNELS + LANES  # an odd number of cache lines, lest they share sets
_FILTER_TRANSFORM = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)


class FeatureMap:
    """(height, width, channels) within a border of zeros, and with room for whole tiles."""

    def __init__(self, height: int, width: int, channels: int) -> None:
        self.height, self.width, self.channels = height, width, channels
        rows, columns = 4 * chunks_of(height, 4) + 3, 4 * chunks_of(width, 4) + 3
        self.pitch = columns * channels
        self.whole = buffer(rows * self.pitch + 4 * _SIX * channels)
        self.inside = self.whole[self.pitch + channels :]
        self.values = self.whole[: rows * self.pitch].reshape(rows, columns, channels)[
            1 : height + 1, 1 : width + 1
        ]


@helper
def _multiply_six(
    left: Floats, step: int, right: Floats, inner: int, out: Floats, out_step: int, adds: bool
) -> None:
    """Six rows of `left` times 16 packed columns."""
    a = b = c = d = e = f = splat(0.0)
    if adds:
        a, b, c = load(out, 0), load(out, out_step), load(out, 2 * out_step)
        d, e, f = load(out, 3 * out_step), load(out, 4 * out_step), load(out, 5 * out_step)
    for k in range(inner):
        row, column = load(right, k * LANES), shifted(left, k)
        a, b, c = a + column[0] * row, b + column[step] * row, c + column[2 * step] * row
        d, e, f = d + column[3 * step] * row, e + column[4 * step] * row, f + column[5 * step] * row
    store(out, 0, a)
    store(out, out_step, b)
    store(out, 2 * out_step, c)
    store(out, 3 * out_step, d)
    store(out, 4 * out_step, e)
    store(out, 5 * out_step, f)


@helper
def _spread(source: Floats, step: int, out: Floats, out_step: int) -> None:
    """Bᵀ, on six vectors."""
    a, b, c = load(source, 0), load(source, step), load(source, 2 * step)
    d, e, f = load(source, 3 * step), load(source, 4 * step), load(source, 5 * step)
    store(out, 0, 4.0 * a - 5.0 * c + e)
    store(out, out_step, (e - 4.0 * c) + (d - 4.0 * b))
    store(out, 2 * out_step, (e - 4.0 * c) - (d - 4.0 * b))
    store(out, 3 * out_step, (e - c) + 2.0 * (d - b))
    store(out, 4 * out_step, (e - c) - 2.0 * (d - b))
    store(out, 5 * out_step, 4.0 * b - 5.0 * d + f)


@helper
def _collect(source: Floats, step: int, out: Floats, out_step: int) -> None:
    """Aᵀ, from six vectors to four."""
    b, c, d, e = (
        load(source, step),
        load(source, 2 * step),
        load(source, 3 * step),
        load(source, 4 * step),
    )
    store(out, 0, load(source, 0) + (b + c) + (d + e))
    store(out, out_step, (b - c) + 2.0 * (d - e))
    store(out, 2 * out_step, (b + c) + 4.0 * (d + e))
    store(out, 3 * out_step, (b - c) + 8.0 * (d - e) + load(source, 5 * step))


@kernel(
    lambda n: {
        "source": (4 * chunks_of(n.height, 4) + 2) * n.pitch,
        "target": n.height * n.pitch,
        "filters": 36 * n.channels**2,
    }
)
def _convolve(
    chunk: int, source: Floats, target: Floats, filters: Floats, height: int, width: int,
    channels: int, pitch: int, adds: int,
) -> None:  # fmt: skip
    """target += filters ∗ source; or else target = max(filters ∗ source, 0)."""
    spread, products = scratch(36 * _SPACING), scratch(36 * _SPACING)
    half, done = scratch(36 * LANES), scratch(16 * LANES)
    across = (width + 3) // 4
    tiles = min(_TILES, (height + 3) // 4 * across - chunk * _TILES)
    sixes = (tiles + _SIX - 1) // _SIX
    for tile in range(sixes * _SIX):
        down, along = divmod(chunk * _TILES + min(tile, tiles - 1), across)
        for channel in range(0, channels, LANES):
            corner = shifted(source, 4 * (down * pitch + along * channels) + channel)
            for row in range(6):
                _spread(
                    shifted(corner, row * pitch), channels, shifted(half, 6 * row * LANES), LANES
                )
            for column in range(6):
                own = shifted(spread, column * _SPACING + tile * MOST_CHANNELS + channel)
                _spread(shifted(half, column * LANES), 6 * LANES, own, 6 * _SPACING)
    for place in range(36):
        for channel in range(0, channels, LANES):
            panel = shifted(filters, (place * channels + channel) * channels)
            for six in range(sixes):
                at = place * _SPACING + six * _SIX * MOST_CHANNELS
                _multiply_six(
                    shifted(spread, at),
                    MOST_CHANNELS,
                    panel,
                    channels,
                    shifted(products, at + channel),
                    MOST_CHANNELS,
                    False,
                )
    for tile in range(tiles):
        down, along = divmod(chunk * _TILES + tile, across)
        for channel in range(0, channels, LANES):
            for column in range(6):
                own = shifted(products, column * _SPACING + tile * MOST_CHANNELS + channel)
                _collect(own, 6 * _SPACING, shifted(half, column * LANES), 6 * LANES)
            for row in range(min(4, height - 4 * down)):
                _collect(shifted(half, 6 * row * LANES), LANES, done, LANES)
                for column in range(min(4, width - 4 * along)):
                    at = (4 * down + row) * pitch + (4 * along + column) * channels + channel
                    value = load(done, column * LANES)
                    store(target, at, load(target, at) + value if adds else maximum(value, 0.0))


def _in_panels(matrices: Array) -> Array:
    """(..., inner, outputs), packed so that 16 outputs' weights are read in one sweep."""
    split = matrices.reshape(*matrices.shape[:-1], -1, LANES)
    return buffer(matrices.size, np.swapaxes(split, -3, -2).ravel())


def transformed(filters: Array) -> Array:
    """From PyTorch's (outputs, inputs, 3, 3)."""
    both = np.kron(_FILTER_TRANSFORM, _FILTER_TRANSFORM).astype(np.float32)
    return _in_panels(
        np.einsum(
            "pk,kio->pio", both, filters.transpose(2, 3, 1, 0).reshape(9, *filters.shape[1::-1])
        )
    )


def plan_convolution(source: FeatureMap, filters: Array, target: FeatureMap, adds: bool) -> Task:
    tiles = chunks_of(source.height, 4) * chunks_of(source.width, 4)
    return _convolve.bind(
        chunks_of(tiles, _TILES), source=source.whole, target=target.inside, filters=filters,
        height=source.height, width=source.width, channels=source.channels, pitch=source.pitch,
        adds=adds,
    )  # fmt: skip


def _window_lengths(n: Any) -> dict[str, int]:
    last_row = (n.chunks - 1) * n.down + (n.rows - 1) * n.pitch
    return {
        "source": last_row + (chunks_of(n.count, _SIX) * _SIX - 1) * n.along + n.run,
        "target": (n.chunks - 1) * n.target_down + n.count * n.outputs,
        "weights": n.rows * n.run * n.outputs,
        "bias": n.outputs,
    }


@kernel(_window_lengths)
def _multiply_windows(
    chunk: int, source: Floats, down: int, along: int, pitch: int, rows: int, run: int, count: int,
    weights: Floats, bias: Floats, target: Floats, target_down: int, outputs: int, adds: int,
) -> None:  # fmt: skip
    """A row of `count` windows, each of `rows` runs of floats, times one matrix."""
    sums = scratch(_SIX * LANES)
    for first in range(0, count, _SIX):
        for output in range(0, outputs, LANES):
            for row in range(rows):
                left = shifted(source, chunk * down + row * pitch + first * along)
                right = shifted(weights, (row * outputs + output) * run)
                _multiply_six(left, along, right, run, sums, LANES, row > 0)
            for window in range(min(_SIX, count - first)):
                at = chunk * target_down + (first + window) * outputs + output
                store(
                    target,
                    at,
                    load(sums, window * LANES) + (load(target, at) if adds else load(bias, output)),
                )


class WindowMatrix:
    """The layers that change a map's size or depth."""

    def __init__(self, weights: Array, bias: Array | float = 0.0) -> None:
        """`weights` is (rows, run, outputs)."""
        self._rows, self._run, self._outputs = weights.shape
        self._weights, self._bias = _in_panels(weights), buffer(self._outputs, bias)

    def plan(
        self,
        source: Array,
        pitch: int,
        steps: tuple[int, int],
        grid: tuple[int, int],
        target: Array,
        target_down: int,
        adds: bool = False,
    ) -> Task:
        """The windows lie on a `grid`, `steps` floats apart."""
        return _multiply_windows.bind(
            grid[0], source=source, down=steps[0], along=steps[1], pitch=pitch, rows=self._rows,
            run=self._run, count=grid[1], weights=self._weights, bias=self._bias, target=target,
            target_down=target_down, outputs=self._outputs, adds=adds,
        )  # fmt: skip
