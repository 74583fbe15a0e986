"""Shrinkage in the DCT of every 8×8 patch of three planes at once.

The three coefficients of a frequency are a colour. The threshold judges its length, so an edge that
is plain in one plane is kept in all, and Wiener's filter keeps only the pilot's colour.
"""

from __future__ import annotations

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
)
from .runtime.simd import LANES, Floats, helper, load, reciprocal, scratch, shifted, splat, store
from .runtime.tasks import kernel
from .sliding_dct import SlidingDct, stack_lengths

_SPECTRUM = SIDE * ROW


@helper
def _transform_column(across: Floats, at: int, out: Floats) -> None:
    for plane in range(3):
        dct(shifted(across, plane * BAND_FLOATS + at), ROW, shifted(out, plane * _SPECTRUM))


@kernel(stack_lengths)
def _shrink_colours(
    chunk: int, parity: int, bands: int, planes: int, height: int, width: int, pitch: int,
    noisy: Floats, pilot: Floats, guided: int, sums: Floats, weights: Floats, thresholds: Floats,
    spared: Floats, first_row: float, row_step: float,
) -> None:  # fmt: skip
    """Bands of one parity do not overlap, so they may add to the sums at the same time."""
    across, pilot_across = scratch(3 * BAND_FLOATS), scratch(3 * BAND_FLOATS)
    returned, row_weights = scratch(3 * BAND_FLOATS), scratch((BAND + SIDE) * LANES)
    spectra, pilots = scratch(3 * _SPECTRUM), scratch(3 * _SPECTRUM)
    top = (2 * chunk + parity) * BAND
    rows = min(BAND + SIDE - 1, height - top)
    scale = splat(1.0 / (thresholds[0] * thresholds[0]))
    for left in range(0, width - SIDE + 1, LANES):
        for plane in range(3):
            corner, band = (plane * height + top) * pitch + left, plane * BAND_FLOATS
            open_band(shifted(noisy, corner), pitch, rows, shifted(across, band))
            if guided:
                open_band(shifted(pilot, corner), pitch, rows, shifted(pilot_across, band))
        clear(returned, 3 * BAND_FLOATS)
        clear(row_weights, rows * LANES)
        for row in range(int(first_row), rows - SIDE + 1, int(row_step)):
            kept = splat(1.0)  # the patch's mean is left as it is
            for column in range(SIDE):
                own = shifted(spectra, column * ROW)
                _transform_column(across, row * ROW + column * LANES, own)
                if guided:
                    _transform_column(pilot_across, row * ROW + column * LANES, pilots)
                for at in range(0 if column else LANES, ROW, LANES):
                    second, third = at + _SPECTRUM, at + 2 * _SPECTRUM
                    a, b, c = load(own, at), load(own, second), load(own, third)
                    if guided:
                        p, q, r = load(pilots, at), load(pilots, second), load(pilots, third)
                        odds = (p * p + q * q + r * r) * scale
                        share = reciprocal(odds + 1.0)
                        gain, along = odds * share, (p * a + q * b + r * c) * scale * share
                        a, b, c = along * p, along * q, along * r
                    else:
                        gain = steep_gain((a * a + b * b + c * c) * scale)
                        a, b, c = gain * a, gain * b, gain * c
                    store(own, at, a)
                    store(own, second, b)
                    store(own, third, c)
                    kept += gain * gain
            for plane in range(3):
                target = shifted(returned, plane * BAND_FLOATS + row * ROW)
                return_patches(shifted(spectra, plane * _SPECTRUM), 1.0 / kept, target)
            add_weight(1.0 / kept, shifted(row_weights, row * LANES), LANES)
        for plane in range(3):
            corner = (plane * height + top) * pitch + left
            close_band(shifted(returned, plane * BAND_FLOATS), rows, shifted(sums, corner), pitch)
            close_weights(row_weights, rows, shifted(weights, corner), pitch)


class ColourDct(SlidingDct):
    """Its images are three planes, whose noise is independent and of one strength."""

    shrink, planes_in_chunk = _shrink_colours, 3
