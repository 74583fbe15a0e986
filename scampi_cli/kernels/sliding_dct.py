"""Shrinkage in the DCT of every 8×8 patch.

The lanes hold 16 patches side by side. Each row of pixels is transformed across once, for all the
patches that contain it, so a patch costs only its eight transforms down the columns.
"""

from __future__ import annotations

import math

from .canvas import Canvas
from .runtime.simd import (
    LANES,
    Floats,
    Vector,
    helper,
    load,
    maximum,
    minimum,
    scratch,
    shifted,
    splat,
    store,
)
from .runtime.tasks import Array, Kernel, Task, chunks_of

SIDE = 8
_BAND = 26  # rows of patches in a chunk
_ROW = SIDE * LANES  # one row of 16 patches
_BAND_FLOATS = (_BAND + SIDE) * _ROW
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (math.cos(k * math.pi / 16) / 2 for k in range(1, 8))


@helper
def _odd_part(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The odd frequencies' matrix is symmetric, so it serves both directions."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )


@helper
def _dct(source: Floats, step: int, out: Floats) -> None:
    """The orthonormal DCT-II of eight vectors `step` apart, into eight adjacent ones."""
    a, b, c, d = load(source, 0), load(source, step), load(source, 2 * step), load(source, 3 * step)
    e, f = load(source, 4 * step), load(source, 5 * step)
    g, h = load(source, 6 * step), load(source, 7 * step)
    first, third, fifth, seventh = _odd_part(a - h, b - g, c - f, d - e)
    a, b, c, d = a + h, b + g, c + f, d + e
    store(out, 0, _C4 * ((a + d) + (b + c)))
    store(out, 16, first)
    store(out, 32, _C2 * (a - d) + _C6 * (b - c))
    store(out, 48, third)
    store(out, 64, _C4 * ((a + d) - (b + c)))
    store(out, 80, fifth)
    store(out, 96, _C6 * (a - d) - _C2 * (b - c))
    store(out, 112, seventh)


@helper
def _add_inverse(source: Floats, weight: Vector, out: Floats, step: int) -> None:
    """Add the inverse DCT of eight adjacent vectors, times the weight, to eight `step` apart."""
    outer, inner = (
        _C4 * (load(source, 0) + load(source, 64)),
        _C4 * (load(source, 0) - load(source, 64)),
    )
    wide = _C2 * load(source, 32) + _C6 * load(source, 96)
    narrow = _C6 * load(source, 32) - _C2 * load(source, 96)
    even = outer + wide, inner + narrow, inner - narrow, outer - wide
    odd = _odd_part(load(source, 16), load(source, 48), load(source, 80), load(source, 112))
    for k in range(4):
        store(out, k * step, load(out, k * step) + weight * (even[k] + odd[k]))
        store(out, (7 - k) * step, load(out, (7 - k) * step) + weight * (even[k] - odd[k]))


@helper
def _steep(ratio: Vector) -> Vector:
    """The odds of keeping a coefficient: a threshold, smoothed so that it has a divergence."""
    ratio = maximum(minimum(ratio, 1e4), 1e-2)
    return (ratio * ratio) * (ratio * ratio)


@Kernel
def _shrink_band(
    chunk: int,
    parity: int,
    height: int,
    width: int,
    pitch: int,
    noisy: Floats,
    pilot: Floats,
    guided: int,
    sums: Floats,
    weights: Floats,
    threshold: float,
) -> None:
    """Bands of one parity do not overlap, so they may add to the sums at the same time."""
    across, pilot_across = scratch(_BAND_FLOATS), scratch(_BAND_FLOATS)
    returned, row_weights = scratch(_BAND_FLOATS), scratch((_BAND + SIDE) * LANES)
    spectrum, pilot_spectrum = scratch(SIDE * _ROW), scratch(_ROW)
    top = (2 * chunk + parity) * _BAND
    rows = min(_BAND + SIDE - 1, height - top)
    scale = splat(1.0 / (threshold * threshold))
    for left in range(0, width - SIDE + 1, LANES):
        corner = top * pitch + left
        for row in range(rows):
            _dct(shifted(noisy, corner + row * pitch), 1, shifted(across, row * _ROW))
            if guided:
                _dct(shifted(pilot, corner + row * pitch), 1, shifted(pilot_across, row * _ROW))
            for at in range(0, _ROW, LANES):
                store(returned, row * _ROW + at, 0.0)
            store(row_weights, row * LANES, 0.0)
        for row in range(rows - SIDE + 1):
            kept = splat(0.0)
            for column in range(SIDE):
                source, own = row * _ROW + column * LANES, shifted(spectrum, column * _ROW)
                _dct(shifted(across, source), _ROW, own)
                if guided:
                    _dct(shifted(pilot_across, source), _ROW, pilot_spectrum)
                for at in range(0, _ROW, 2 * LANES):
                    first, second = load(own, at), load(own, at + LANES)
                    if guided:  # Wiener's gain
                        a, b = load(pilot_spectrum, at), load(pilot_spectrum, at + LANES)
                        a, b = minimum(a * a * scale, 1e16), minimum(b * b * scale, 1e16)
                    else:
                        a, b = _steep(first * first * scale), _steep(second * second * scale)
                    both = 1.0 / ((a + 1.0) * (b + 1.0))  # one division serves two gains
                    a, b = a * (b + 1.0) * both, b * (a + 1.0) * both
                    if at == 0 and column == 0:
                        a = splat(1.0)
                    store(own, at, a * first)
                    store(own, at + LANES, b * second)
                    kept += a * a + b * b
            weight = 1.0 / kept
            for column in range(SIDE):
                target = shifted(returned, row * _ROW + column * LANES)
                _add_inverse(shifted(spectrum, column * _ROW), weight, target, _ROW)
                at = (row + column) * LANES
                store(row_weights, at, load(row_weights, at) + weight)
        for row in range(rows):
            target = shifted(sums, corner + row * pitch)
            _add_inverse(shifted(returned, row * _ROW), splat(1.0), target, 1)
        for column in range(SIDE):
            for row in range(rows):
                at = corner + row * pitch + column
                store(weights, at, load(weights, at) + load(row_weights, row * LANES))


class SlidingDct:
    """Each pass averages the patches back, weighted by 1 / (coefficients kept)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._canvas = Canvas(shape, SIDE - 1)
        self._noisy, self._pilot = self._canvas.layer(), self._canvas.layer()
        self._thresholding, self._wiener = self._plan(guided=False), self._plan(guided=True)

    def _plan(self, guided: bool) -> list[Task]:
        canvas = self._canvas
        bands = chunks_of(canvas.height - SIDE + 1, _BAND)
        return [
            _shrink_band.bind(
                (bands + 1 - parity) // 2, parity, canvas.height, canvas.width, canvas.pitch,
                self._noisy, self._pilot, guided, canvas.sums, canvas.weights, 0,
            )
            for parity in range(min(2, bands))
        ]  # fmt: skip

    def _run(self, tasks: list[Task], threshold: float, out: Array) -> None:
        self._canvas.clear()
        for task in tasks:
            task(threshold=threshold)
        self._canvas.average(out)

    def threshold(self, noisy: Array, threshold: float, out: Array) -> None:
        self._canvas.paint(noisy, self._noisy)
        self._run(self._thresholding, threshold, out)

    def wiener(self, noisy: Array, pilot: Array, deviation: float, out: Array) -> None:
        self._canvas.paint(noisy, self._noisy)
        self._canvas.paint(pilot, self._pilot)
        self._run(self._wiener, deviation, out)
