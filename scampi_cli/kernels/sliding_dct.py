"""Shrinkage in the DCT of every 8×8 patch."""

from __future__ import annotations

from .canvas import Canvas
from .dct_bands import (
    BAND,
    BAND_FLOATS,
    ROW,
    SIDE,
    add_weight,
    clear,
    close_band,
    close_weights,
    dct,
    open_band,
    return_patches,
    steep,
)
from .runtime.simd import LANES, Floats, load, minimum, reciprocal, scratch, shifted, splat, store
from .runtime.tasks import Array, Task, chunks_of, kernel


@kernel(lambda n: {"noisy pilot sums weights": n.height * n.pitch})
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
    across, pilot_across = scratch(BAND_FLOATS), scratch(BAND_FLOATS)
    returned, row_weights = scratch(BAND_FLOATS), scratch((BAND + SIDE) * LANES)
    spectrum, pilot_spectrum = scratch(SIDE * ROW), scratch(ROW)
    top = (2 * chunk + parity) * BAND
    rows = min(BAND + SIDE - 1, height - top)
    scale = splat(1.0 / (threshold * threshold))
    for left in range(0, width - SIDE + 1, LANES):
        corner = top * pitch + left
        open_band(shifted(noisy, corner), pitch, rows, across)
        if guided:
            open_band(shifted(pilot, corner), pitch, rows, pilot_across)
        clear(returned, rows * ROW)
        clear(row_weights, rows * LANES)
        for row in range(rows - SIDE + 1):
            kept = splat(0.0)
            for column in range(SIDE):
                source, own = row * ROW + column * LANES, shifted(spectrum, column * ROW)
                dct(shifted(across, source), ROW, own)
                if guided:
                    dct(shifted(pilot_across, source), ROW, pilot_spectrum)
                for at in range(0, ROW, 2 * LANES):
                    first, second = load(own, at), load(own, at + LANES)
                    if guided:  # Wiener's gain
                        a, b = load(pilot_spectrum, at), load(pilot_spectrum, at + LANES)
                        a, b = minimum(a * a * scale, 1e16), minimum(b * b * scale, 1e16)
                    else:
                        a, b = steep(first * first * scale), steep(second * second * scale)
                    both = reciprocal((a + 1.0) * (b + 1.0))  # one serves two gains
                    a, b = a * (b + 1.0) * both, b * (a + 1.0) * both
                    if at == 0 and column == 0:
                        a = splat(1.0)
                    store(own, at, a * first)
                    store(own, at + LANES, b * second)
                    kept += a * a + b * b
            return_patches(spectrum, 1.0 / kept, shifted(returned, row * ROW))
            add_weight(1.0 / kept, shifted(row_weights, row * LANES), LANES)
        close_band(returned, rows, shifted(sums, corner), pitch)
        close_weights(row_weights, rows, shifted(weights, corner), pitch)


class SlidingDct:
    """Each pass averages the patches back, weighted by 1 / (coefficients kept)."""

    shrink, planes = _shrink_band, 1

    def __init__(self, shape: tuple[int, int]) -> None:
        self._canvas = Canvas(shape, SIDE - 1, planes=self.planes)
        self._noisy, self._pilot = self._canvas.layer(), self._canvas.layer()
        self._thresholding, self._wiener = self._plan(guided=False), self._plan(guided=True)

    def _plan(self, guided: bool) -> list[Task]:
        canvas = self._canvas
        bands = chunks_of(canvas.height - SIDE + 1, BAND)
        return [
            self.shrink.bind(
                (bands + 1 - parity) // 2, parity=parity, height=canvas.height, width=canvas.width,
                pitch=canvas.pitch, noisy=self._noisy, pilot=self._pilot, guided=guided,
                sums=canvas.sums, weights=canvas.weights,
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
