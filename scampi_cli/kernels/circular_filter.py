"""Filters real pictures on a torus: FFT down, FFT across, gains, and back, in three passes.

A block of 32 columns is transformed as 16 complex ones. The middle pass takes 16 frequencies at a
time, parts the pairs by their symmetry, and does all the work across while it is in the cache.
That fusion, and the columns that it skips, make it several times as fast as two library FFTs.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from . import fft
from .fft import ELEMENT
from .runtime.simd import (
    LANES,
    Floats,
    Indices,
    helper,
    load,
    scratch,
    shifted,
    store,
    transpose_eight,
)
from .runtime.tasks import Action, Array, buffer, chunks_of, in_turn, kernel

Shape = tuple[int, int]


def _column_lengths(n: Any) -> dict[str, int]:
    return {
        "picture": n.planes * n.rows * n.columns,
        "blocks": n.planes * n.all_blocks * n.height * ELEMENT,
        "twiddles": 2 * n.height,
        "radices": 1,
    }


@kernel(_column_lengths)
def _down(
    chunk: int, picture: Floats, planes: int, rows: int, columns: int, blocks: Floats,
    all_blocks: int, height: int, radices: Indices, twiddles: Floats, is_back: int,
) -> None:  # fmt: skip
    """From the picture to its blocks, or back."""
    plane, block = divmod(chunk, (columns + ELEMENT - 1) // ELEMENT)
    own, left = shifted(blocks, (plane * all_blocks + block) * height * ELEMENT), block * ELEMENT
    inside = min(columns - left, ELEMENT)
    if is_back:
        fft.inverse(own, height, radices, twiddles)
    else:
        for at in range(rows * ELEMENT if inside == ELEMENT else 0, height * ELEMENT, LANES):
            store(own, at, 0.0)
    for row in range(rows):
        line, element = (
            shifted(picture, (plane * rows + row) * columns + left),
            shifted(own, row * ELEMENT),
        )
        source, target = (element, line) if is_back else (line, element)
        if inside == ELEMENT:
            store(target, 0, load(source, 0))
            store(target, LANES, load(source, LANES))
        else:
            for column in range(inside):
                target[column] = source[column]
    if not is_back:
        fft.forward(own, height, radices, twiddles)


@helper
def _transpose(source: Floats, target: Floats) -> None:
    """Of 32×32 floats."""
    for row in range(0, ELEMENT, 8):
        for column in range(0, ELEMENT, 8):
            here, there = row * ELEMENT + column, column * ELEMENT + row
            transpose_eight(shifted(source, here), shifted(target, there), ELEMENT)


@helper
def _open_block(block: Floats, places: Indices, square: Floats, line: Floats) -> None:
    """Z(k) and Z(−k) give both columns' spectra, twice over. `line` gets them transposed."""
    for lane in range(LANES):
        up, down = places[2 * lane] * ELEMENT, places[2 * lane + 1] * ELEMENT
        a, b = load(block, up), load(block, up + LANES)
        c, d = load(block, down), load(block, down + LANES)
        store(square, lane * ELEMENT, a + c)
        store(square, lane * ELEMENT + LANES, b + d)
        store(square, (lane + LANES) * ELEMENT, b - d)
        store(square, (lane + LANES) * ELEMENT + LANES, c - a)
    _transpose(square, line)


@helper
def _close_block(line: Floats, square: Floats, places: Indices, count: int, block: Floats) -> None:
    _transpose(line, square)
    for lane in range(count):
        up, down = places[2 * lane] * ELEMENT, places[2 * lane + 1] * ELEMENT
        a, c = load(square, lane * ELEMENT), load(square, lane * ELEMENT + LANES)
        b = load(square, (lane + LANES) * ELEMENT)
        d = load(square, (lane + LANES) * ELEMENT + LANES)
        store(block, down, a + d)
        store(block, down + LANES, c - b)
        store(block, up, a - d)
        store(block, up + LANES, c + b)


@kernel(
    lambda n: {
        "blocks": n.chunks // n.bands * n.all_blocks * n.height * ELEMENT,
        "lines": n.chunks * n.all_blocks * ELEMENT * ELEMENT,
        "gains": n.chunks * n.width * ELEMENT,
        "places": n.bands * 2 * LANES,
        "twiddles": 2 * n.width,
        "radices": 1,
    }
)
def _across(
    chunk: int, bands: int, blocks: Floats, all_blocks: int, blocks_in: int, blocks_out: int,
    height: int, width: int, places: Indices, lines: Floats, radices: Indices, twiddles: Floats,
    gains: Floats, sign: float,
) -> None:  # fmt: skip
    """`sign` is −1 for the conjugate gains."""
    (plane, band), square = divmod(chunk, bands), scratch(ELEMENT * ELEMENT)
    first, own_places = plane * all_blocks, shifted(places, band * 2 * LANES)
    line = shifted(lines, chunk * all_blocks * ELEMENT * ELEMENT)
    for block in range(blocks_in):
        source = shifted(blocks, (first + block) * height * ELEMENT)
        _open_block(source, own_places, square, shifted(line, block * ELEMENT * ELEMENT))
    for at in range(blocks_in * ELEMENT * ELEMENT, all_blocks * ELEMENT * ELEMENT, LANES):
        store(line, at, 0.0)
    fft.forward(line, width, radices, twiddles)
    own_gains = shifted(gains, chunk * width * ELEMENT)
    for at in range(0, width * ELEMENT, ELEMENT):
        a, b = load(line, at), load(line, at + LANES)
        c, d = load(own_gains, at), sign * load(own_gains, at + LANES)
        store(line, at, a * c - b * d)
        store(line, at + LANES, a * d + b * c)
    fft.inverse(line, width, radices, twiddles)
    count = min(height // 2 + 1 - band * LANES, LANES)
    for block in range(blocks_out):
        target = shifted(blocks, (first + block) * height * ELEMENT)
        _close_block(shifted(line, block * ELEMENT * ELEMENT), square, own_places, count, target)


class CircularFilter:
    """For `planes` pictures, each with its own gains. A picture lies at the torus's top left."""

    def __init__(self, least: Shape, planes: int) -> None:
        height, width = self.shape = fft.fast_length(least[0]), fft.fast_length(least[1])
        self._planes, self._all_blocks = planes, chunks_of(width, ELEMENT)
        self._bands = chunks_of(height // 2 + 1, LANES)
        self._blocks = buffer(planes * self._all_blocks * height * ELEMENT)
        self._lines = buffer(planes * self._bands * self._all_blocks * ELEMENT * ELEMENT)
        # A spare lane repeats the band's last frequency, so that no band reads another's.
        self._rows = np.minimum(np.arange(self._bands * LANES), height // 2)
        positions = np.argsort(fft.tables(height).frequencies).astype(np.int32)
        self._places = np.stack([positions[self._rows], positions[-self._rows]], axis=1)
        self.unit = np.float32(0.5 / height / width)
        """The gain that leaves a picture as it is."""

    def arranged(self, spectra: Array) -> Array:
        """Real (..., height // 2 + 1, width) values, in the order of `real_gains`."""
        columns = fft.tables(self.shape[1]).frequencies
        bands = spectra[..., self._rows, :].reshape(*spectra.shape[:-2], self._bands, LANES, -1)
        return np.ascontiguousarray(bands.swapaxes(-1, -2)[..., columns, :], np.float32)

    def new_gains(self) -> Array:
        """All 0. Its last axis but one has the real parts and the imaginary ones."""
        shape = self._planes, self._bands, self.shape[1], 2, LANES
        return buffer(int(np.prod(shape))).reshape(shape)

    def plan(
        self, source: Array, inside: Shape, gains: Array, out: Array, wanted: Shape, sign: int = 1
    ) -> Action:
        """`source` has planes of the shape `inside`, and `out` gets that of `wanted`."""
        (height, width), planes = self.shape, self._planes
        down, across = fft.tables(height), fft.tables(width)
        assert max(inside[0], wanted[0]) <= height and max(inside[1], wanted[1]) <= width
        common = {"blocks": self._blocks, "all_blocks": self._all_blocks, "height": height}
        there, back = (
            _down.bind(
                planes * chunks_of(columns, ELEMENT), picture=picture, planes=planes, rows=rows,
                columns=columns, radices=down.radices, twiddles=down.twiddles, is_back=is_back,
                **common,
            )
            for is_back, (picture, (rows, columns)) in enumerate(((source, inside), (out, wanted)))
        )  # fmt: skip
        middle = _across.bind(
            planes * self._bands, bands=self._bands, blocks_in=chunks_of(inside[1], ELEMENT),
            blocks_out=chunks_of(wanted[1], ELEMENT), width=width, places=self._places,
            lines=self._lines, radices=across.radices, twiddles=across.twiddles, gains=gains,
            sign=sign, **common,
        )  # fmt: skip
        return in_turn(there, middle, back)
