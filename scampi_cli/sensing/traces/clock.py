"""Recovers the patterns' clock from the signal itself.

The signal steps when the pattern changes, so the size of its steps has a line at the patterns'
rate. With dark gaps between the patterns, the signal has that line itself. The line's phase, which
is followed as it wanders, counts the patterns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..operators.base import Array
from .settling import Trace

_SEGMENT, _MOST_SEGMENTS, _LEAST_CYCLES = 2048, 512, 12  # of Welch's periodogram
_FLOOR_BINS = 33
_SIGNIFICANT = 22.0  # in nats: chance gives it to one frequency in 4·10⁹
_LIKELY = 5.0  # the same, at a frequency that is known beforehand
_STRONG = 0.55  # of the strongest line's amplitude: pairs make a weaker one at half the rate
_GAP = 0.06  # a line's amplitude over the trace's span: hum has 0.02 at most
_CLIPPED = 0.9  # the quantile of the steps, so that the few coarse patterns do not rule
_FINE_ENOUGH = 8  # values in a period
_UNALIASED = 0.25  # cycles a value: block means leave little that folds below it
_SAME = 1.06  # the ratio within which two scales show one line
_JUDGED = 4096  # periods
_BETWEEN = 0.25  # of the slower period, to each side of its middle
_SURE, _LIKELY_STEPS = 5.0, 3.5  # in standard errors
_LEAST_SHARE = 0.15  # of the slower clock's contrast: following a phase finds a little in any noise
_EVEN = 0.5  # of a clock's contrast, that its edges between the slower one's have if it is right


@dataclass(frozen=True, eq=False)
class Clock:
    edges: Array
    has_gaps: bool
    contrast: float
    """How plainly the signal steps at the edges and nowhere else, up to 1."""
    rival: float | None = None
    """Another period that the evidence leaves open."""

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.edges)))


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


def _scales(values: Array) -> Iterator[tuple[int, Array]]:
    """Ever coarser block means cut the noise, and bring a long period's own line into view."""
    scale = 1
    while values.size >= _FINE_ENOUGH * _LEAST_CYCLES:
        yield scale, values
        scale, values = 2 * scale, _block_means(values, 2)


def _gap_rate(values: Array) -> float:
    """Of dark gaps, in patterns for each sample, or 0. Their line is far deeper than hum's."""
    found = [(np.zeros(0), np.zeros(0))]
    for scale, coarse in _scales(values):
        frequencies, amplitudes = _lines(coarse)
        is_own = (frequencies < _UNALIASED) | (scale == 1)
        found.append((frequencies[is_own] / scale, amplitudes[is_own]))
    rates, amplitudes = (np.concatenate(side) for side in zip(*found, strict=True))
    if not amplitudes.max(initial=0) > _GAP * np.ptp(values):
        return 0.0
    strong = rates[amplitudes > _STRONG * amplitudes.max()]
    return float(strong[np.argmax(strong < _SAME * strong.min())])  # from the finest scale


def _step_rates(values: Array) -> list[float]:
    """Of the lines in the steps' size, slowest first. Sharp steps have many harmonics."""
    rates = list[float]()
    for scale, coarse in _scales(values):
        frequencies, amplitudes = _lines(_steps(coarse))
        strong = frequencies[amplitudes > _STRONG * amplitudes.max(initial=0)][:2]
        for rate in [*strong, *frequencies[np.argsort(-amplitudes)[:1]]]:
            if all(max(rate / scale / one, one * scale / rate) > _SAME for one in rates):
                rates.append(float(rate / scale))
    return sorted(rates)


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


def _boundaries(values: Array, rate: float, has_gaps: bool) -> Array:
    """In samples, over the whole trace and a little beyond.

    Each lies at a step, or where the signal's line is lowest.
    """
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
    return np.interp(whole, counts, nominal) / rate * scale


def _contrasts(values: Array, edges: Array) -> Array:
    """For each edge, from 1 if the signal steps only there, to −1 if it does only midway."""
    trace, period = Trace(values[None]), float(np.median(np.diff(edges)))
    reach = max(round(period / 4), 1)

    def steps(shift: float) -> Array:
        at = np.rint(edges + shift)
        return np.abs(trace.means(at, at + reach) - trace.means(at - reach, at))[0]

    half = max(round(period / 2 - 0.01), 1)
    own, least = steps(0), 1e-9 * np.ptp(values) + 1e-300
    before, after = ((own - one) / (own + one + least) for one in (steps(-half), steps(half)))
    return (before + after) / 2


def _liveliest(values: Array, rate: float) -> slice:
    """A stretch with enough periods to judge a rate by."""
    scale, size = max(int(1 / rate / 2), 1), round(_JUDGED / rate)
    if size >= values.size:
        return slice(0, values.size)
    sums = np.cumsum(_steps(_block_means(values, scale)))
    start = scale * int(np.argmax(sums[size // scale - 1 :] - sums[: 1 - size // scale]))
    return slice(start, start + size)


def clocks(values: Array) -> list[Clock]:
    """The likeliest, and then any slower ones that it displaced.

    A faster rate displaces a slower one if the signal also steps at its edges between the slower
    one's. A harmonic has no steps there, while the true rate has them against that of pairs or hum.
    """
    if rate := _gap_rate(values):
        return [Clock(_boundaries(values, rate, True), True, 1.0)]
    found = list[Clock]()
    for rate in _step_rates(values):
        part = _liveliest(values, rate)
        edges = _boundaries(values[part], rate, False)
        contrasts = _contrasts(values[part], edges)
        own = float(contrasts.mean())
        faster = Clock(edges, False, own)
        if found:
            slower = found[0]
            turns = np.interp(edges + part.start, slower.edges, np.arange(slower.edges.size)) % 1
            between = contrasts[np.abs(turns - 0.5) < _BETWEEN]
            if between.size < _LEAST_CYCLES:
                continue
            evidence = between.mean() / (between.std() + 1e-3) * between.size**0.5
            if evidence < _LIKELY_STEPS or between.mean() < _LEAST_SHARE * max(
                slower.contrast, own
            ):
                continue
            if evidence < _SURE or between.mean() < _EVEN * own:  # in doubt, the plainer steps
                if own < slower.contrast:
                    found[0] = replace(slower, rival=1 / rate)
                    continue
                faster = replace(faster, rival=slower.period)
        if part.stop - part.start < values.size:
            faster = replace(faster, edges=_boundaries(values, rate, False))
        found.insert(0, faster)
    if not found:
        raise InputError(
            "--samples auto finds no clock in this trace; give --samples N, or --trigger COLUMN"
        )
    return found
