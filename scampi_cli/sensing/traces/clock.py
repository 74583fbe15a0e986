"""Recovers the patterns' clock from the signal itself.

The signal steps when the pattern changes, so the size of its steps has a line at the patterns'
rate. With dark gaps between the patterns, the signal has that line itself. The line's phase, which
is followed as it wanders, counts the patterns.
"""

from __future__ import annotations

import numpy as np

from ...errors import InputError
from ..operators.base import Array

_SEGMENT, _MOST_SEGMENTS, _LEAST_CYCLES = 2048, 512, 12  # of Welch's periodogram
_FLOOR_BINS = 33
_SIGNIFICANT = 22.0  # in nats: chance gives it to one frequency in 4·10⁹
_LIKELY = 5.0  # the same, at a frequency that is known beforehand
_STRONG = 0.55  # of the strongest line's amplitude: pairs make a weaker one at half the rate
_GAP = 0.06  # a line's amplitude over the trace's span: hum has 0.02 at most
_CLIPPED = 0.9  # the quantile of the steps, so that the few coarse patterns do not rule
_FINE_ENOUGH = 8  # values in a period


def _block_means(values: Array, size: int) -> Array:
    return values[: values.size // size * size].reshape(-1, size).mean(axis=1)


def _steps(values: Array, reach: int = 1) -> Array:
    """Between the means of `reach` values before each boundary and after it, clipped."""
    sums = np.r_[0, np.cumsum(values - values.mean())]
    steps = np.abs(sums[2 * reach :] - 2 * sums[reach:-reach] + sums[: -2 * reach])
    moving = steps[steps > 1e-9 * steps.max()]
    return np.pad(
        np.minimum(steps, np.quantile(moving, _CLIPPED) if moving.size else 0), reach, "mean"
    )


def _lines(values: Array) -> tuple[Array, Array]:
    """The frequencies and the amplitudes of the significant peaks."""
    size = min(_SEGMENT, values.size)
    starts = np.linspace(0, values.size - size, min(2 * values.size // size - 1, _MOST_SEGMENTS))
    segments = values[starts.astype(int)[:, None] + np.arange(size)]
    segments = (segments - segments.mean(axis=1, keepdims=True)) * np.hanning(size)
    powers = np.mean(np.abs(np.fft.rfft(segments, 2 * size) * 4 / size) ** 2, axis=0)
    windows = np.lib.stride_tricks.sliding_window_view
    floor = np.median(windows(np.pad(powers, _FLOOR_BINS, "reflect"), 2 * _FLOOR_BINS + 1), axis=1)
    ratios = np.maximum(powers / (floor + 1e-12 * powers.max() + 1e-300), 1)
    nats = (len(segments) + 1) / 2 * (ratios - 1 - np.log(ratios))
    nats *= powers >= windows(np.pad(powers, 6), 13).max(axis=1)
    nats[: 2 * _LEAST_CYCLES * size // _SEGMENT + 6] = 0
    is_line = nats > _SIGNIFICANT
    if is_line.any():  # by chance, a harmonic may stand out before its fundamental does
        places = np.argmax(is_line) // np.arange(2, 7)[:, None] + np.arange(-1, 3)
        is_line[places] |= nats[places] > _LIKELY
    return np.flatnonzero(is_line) / (2 * size), np.sqrt(powers - floor.clip(max=powers))[is_line]


def _gap_rate(values: Array) -> float:
    """Of dark gaps, or 0. Their line is far deeper than hum's."""
    frequencies, amplitudes = _lines(values)
    if not amplitudes.max(initial=0) > _GAP * np.ptp(values):
        return 0.0
    return float(frequencies[amplitudes > _STRONG * amplitudes.max()][0])


def _rate(values: Array) -> tuple[float, bool]:
    """In patterns for each sample, and whether there are dark gaps.

    Ever coarser block means cut the noise, and bring a long period's own line into view.
    """
    rate, has_gaps, scale, coarse = 0.0, False, 1, values
    while coarse.size >= _FINE_ENOUGH * _LEAST_CYCLES and rate * scale * _FINE_ENOUGH <= 1:
        if gap_rate := _gap_rate(coarse):
            rate, has_gaps = gap_rate / scale, True
        elif not has_gaps:
            frequencies, amplitudes = _lines(_steps(coarse))
            strong = frequencies[amplitudes > _STRONG * amplitudes.max(initial=0)] / scale
            times = rate / strong
            strong = strong[np.abs(times - np.rint(times)) < 0.02 * times] if rate else strong
            rate = float(strong[0]) if strong.size else rate
        scale, coarse = 2 * scale, _block_means(coarse, 2)
    if not rate:
        raise InputError(
            "--samples auto finds no clock in this trace; give --samples N, or --trigger COLUMN"
        )
    return rate, has_gaps


def _turned_back(angles: Array) -> Array:
    """exp(−i·angles), which Wine's C library lacks."""
    return np.cos(angles) - 1j * np.sin(angles)


def _smoothed(values: Array, reach: int) -> Array:
    """Under a triangular window whose peak is 1."""
    for _ in range(2):
        sums = np.cumsum(np.pad(values, (reach + 1, reach)))
        values = sums[2 * reach + 1 :] - sums[: -2 * reach - 1]
    return values / (2 * reach + 1)


def _phases(beats: Array) -> Array:
    """Unwrapped, from a complex value for each pattern. Each is predicted from those around it."""
    time = np.arange(beats.size)
    spectrum = np.abs(np.fft.fft(beats, 4 * beats.size))
    steady = 2 * np.pi * np.fft.fftfreq(spectrum.size)[np.argmax(spectrum)] * time
    beats = beats * _turned_back(steady)
    pairs, reaches = _smoothed(beats, 1), 4 << np.arange(max(beats.size.bit_length() - 2, 1))

    def agreement(reach: int) -> float:
        # Neighbours share a reading, and so must be left out too.
        others = _smoothed(beats, reach) - pairs
        return float(np.sum((beats * _turned_back(np.angle(others))).real))

    return steady + np.unwrap(np.angle(_smoothed(beats, max(reaches.tolist(), key=agreement))))


def boundaries(values: Array) -> tuple[Array, bool]:
    """In samples, over the whole trace and a little beyond; and whether it has dark gaps.

    Each lies at a step, or where the signal's line is lowest.
    """
    rate, has_gaps = _rate(values)
    scale = max(int(1 / rate / _FINE_ENOUGH / 2), 1)
    coarse, rate = _block_means(values, scale), rate * scale
    if has_gaps:
        wave, times = _smoothed(coarse, reach := round(1 / rate)), np.arange(coarse.size) + 0.5
        wave = wave / _smoothed(np.ones(coarse.size), reach) - coarse
    else:
        wave = _steps(coarse, max(round(0.25 / rate), 1))
        wave, times = wave - wave.mean(), np.arange(wave.size) * 1.0
    turned, cells = wave * _turned_back(2 * np.pi * rate * times), (rate * times).astype(int)
    beats = np.bincount(cells, turned.real) + 1j * np.bincount(cells, turned.imag)
    phases = np.pad(_phases(beats), 2, "edge") / (2 * np.pi)
    nominal = np.arange(phases.size) - 1.5
    counts = np.maximum.accumulate(nominal + phases)
    whole = np.arange(np.ceil(counts[0]), counts[-1])
    return np.interp(whole, counts, nominal) / rate * scale, has_gaps
