"""Shrinkage in the DCT of every 8×8 patch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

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
    steep_gain,
    wiener_gain,
)
from .runtime.simd import LANES, Floats, load, scratch, shifted, splat, store
from .runtime.tasks import Array, Task, buffer, chunks_of, kernel


def stack_lengths(n: Any) -> dict[str, int]:
    return {
        "noisy pilot sums weights": n.planes * n.height * n.pitch,
        "thresholds spared": n.planes,
    }


@kernel(stack_lengths)
def _shrink_band(
    chunk: int, parity: int, bands: int, planes: int, height: int, width: int, pitch: int,
    noisy: Floats, pilot: Floats, guided: int, sums: Floats, weights: Floats, thresholds: Floats,
    spared: Floats, first_row: float, row_step: float,
) -> None:  # fmt: skip
    """Bands of one parity do not overlap, so they may add to the sums at the same time."""
    across, pilot_across = scratch(BAND_FLOATS), scratch(BAND_FLOATS)
    returned, row_weights = scratch(BAND_FLOATS), scratch((BAND + SIDE) * LANES)
    spectrum, pilot_spectrum = scratch(SIDE * ROW), scratch(ROW)
    plane, band = divmod(chunk, bands)
    top = (2 * band + parity) * BAND
    rows = min(BAND + SIDE - 1, height - top)
    scale, spares_mean = splat(1.0 / (thresholds[plane] * thresholds[plane])), spared[plane] > 0
    for left in range(0, width - SIDE + 1, LANES):
        corner = (plane * height + top) * pitch + left
        open_band(shifted(noisy, corner), pitch, rows, across)
        if guided:
            open_band(shifted(pilot, corner), pitch, rows, pilot_across)
        clear(returned, rows * ROW)
        clear(row_weights, rows * LANES)
        for row in range(int(first_row), rows - SIDE + 1, int(row_step)):
            kept = splat(0.0 if spares_mean else 1.0)
            for column in range(SIDE):
                source, own = row * ROW + column * LANES, shifted(spectrum, column * ROW)
                dct(shifted(across, source), ROW, own)
                if guided:
                    dct(shifted(pilot_across, source), ROW, pilot_spectrum)
                for at in range(0, ROW, LANES):
                    coefficient = load(own, at)
                    if guided:
                        guide = load(pilot_spectrum, at)
                        gain = wiener_gain(guide * scale * guide)
                    else:
                        gain = steep_gain(coefficient * scale * coefficient)
                    if at == 0 and column == 0 and spares_mean:
                        gain = splat(1.0)
                    store(own, at, gain * coefficient)
                    kept += gain * gain
            return_patches(spectrum, 1.0 / kept, shifted(returned, row * ROW))
            add_weight(1.0 / kept, shifted(row_weights, row * LANES), LANES)
        close_band(returned, rows, shifted(sums, corner), pitch)
        close_weights(row_weights, rows, shifted(weights, corner), pitch)


class SlidingDct:
    """Each pass averages the patches back, weighted by 1 / (coefficients kept).

    A pass leaves its result in `image`, as (planes, pixels). With a `stride`, it takes only every
    so many rows of patches, starting from `phase`.
    """

    shrink, planes_in_chunk = _shrink_band, 1

    def __init__(self, shape: tuple[int, int], planes: int = 1) -> None:
        canvas = self._canvas = Canvas(shape, SIDE - 1, planes=planes)
        self.image, self._thresholds = canvas.image, buffer(planes)
        self.spared = buffer(planes, 1)
        """For each plane, whether its patches' means are left as they are."""
        self._noisy, self._pilot = canvas.layer(), canvas.layer()
        self._paint_noisy, self._paint_pilot = map(canvas.plan_painting, (self._noisy, self._pilot))
        self._thresholding, self._wiener = self._plan(guided=False), self._plan(guided=True)

    def _plan(self, guided: bool) -> list[Task]:
        canvas, planes = self._canvas, len(self.image)
        bands = chunks_of(canvas.height - SIDE + 1, BAND)
        return [
            self.shrink.bind(
                own * planes // self.planes_in_chunk, parity=parity, bands=own, planes=planes,
                height=canvas.height, width=canvas.width, pitch=canvas.pitch, noisy=self._noisy,
                pilot=self._pilot, guided=guided, sums=canvas.sums, weights=canvas.weights,
                thresholds=self._thresholds, spared=self.spared,
            )
            for parity in (0, 1)
            if (own := (bands + 1 - parity) // 2)
        ]  # fmt: skip

    def _run(self, tasks: list[Task], thresholds: ArrayLike, stride: int, phase: int) -> None:
        self._thresholds[:] = thresholds
        for task in tasks:
            task(first_row=phase % stride, row_step=stride)
        self._canvas.average()

    def threshold(
        self, noisy: Sequence[Array] | Array, thresholds: ArrayLike, stride: int = 1, phase: int = 0
    ) -> None:
        self._canvas.take(noisy)
        self._paint_noisy()
        self._run(self._thresholding, thresholds, stride, phase)

    def wiener(self, deviations: ArrayLike, stride: int = 1, phase: int = 0) -> None:
        """On the same noisy planes, with `image` as the pilot."""
        self._paint_pilot()
        self._run(self._wiener, deviations, stride, phase)
