"""From a trace to its readings, by a trigger or by the recovered clock."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..operators.base import Array
from . import clock, extent, trigger
from .settling import Profile, Trace

_LONGEST = 1.5  # periods: a pattern before a pause is read for no longer
_NORMAL = 1.4826  # standard deviations in a median absolute deviation
_BLURRED_END = 3  # patterns: the last may read as the light after the scan does
_PLAIN = 0.6  # a clock's contrast: that of pairs, at half the rate, is far lower
_FEW_STEPS = 4.5  # in one pattern, that a ringing detector may make; hum is slower
_LIT = 0.3  # of the usual depth of the dark gaps


@dataclass(frozen=True, eq=False)
class Cut:
    """A reading for each period of a trace."""

    readings: Array
    """(K, periods)."""
    starts: Array
    """In samples."""
    period: float
    averaged: float
    """The samples in a reading."""
    variance: float | None
    """Of a reading, from the scatter of its samples."""
    is_clocked: Array
    """For each period, whether it has the dark gap that the scan's have, if they have any."""
    irregularity: trigger.Irregularity | None = None
    rival: float | None = None
    """Another period that the trace may have."""

    def part(self, first: int, count: int) -> Cut:
        kept = slice(first, first + count)
        return replace(
            self,
            readings=self.readings[:, kept],
            starts=self.starts[kept],
            is_clocked=self.is_clocked[kept],
        )

    def in_words(self) -> str:
        return (
            f"the scan runs from sample {max(self.starts[0], 0):.0f} to "
            f"{self.starts[-1] + self.period:.0f}, with a period of {self.period:.5g} samples"
        )


def _cut(trace: Trace, starts: Array, periods: Array, ends: tuple[float, float], first: int) -> Cut:
    """`ends` bound the settled part, in periods. `first` is the trace's place in its file."""
    low, high = (starts + end * periods for end in ends)
    # A period counts if most of its settled part was recorded.
    kept = ((low + high) / 2 > 0) & ((low + high) / 2 < trace.size)
    low, high, middle = low[kept], high[kept], np.rint((low + high)[kept] / 2)
    halves = (trace.means(low, middle) - trace.means(middle, high)) / 2
    averaged = float(np.mean(high - low))
    variance = (_NORMAL * float(np.median(np.abs(halves)))) ** 2 * (averaged >= 2)
    is_noisy = variance > (1e-9 * float(np.abs(halves).max())) ** 2
    return Cut(
        trace.means(low, high),
        starts[kept] + first,
        float(np.median(periods)),
        max(averaged, 1.0),
        variance if is_noisy else None,
        np.ones(low.size, bool),
    )


def _settled(
    profile: Profile, settle: int | None, period: float, end: float
) -> tuple[float, float]:
    if settle is None:
        return profile.plateau()
    if settle + 1 > end * period:
        raise InputError(
            f"--settle {settle} leaves nothing of a pattern of {period:.4g} samples; lower it"
        )
    return settle / period, end


def at_trigger(values: Array, pulses: Array, settle: int | None, first: int) -> Cut:
    """Of (K, samples) values."""
    edges, trace = trigger.rising_edges(pulses), Trace(values)
    period = float(np.median(np.diff(edges)))
    periods = np.minimum(np.diff(edges, append=edges[-1] + period), _LONGEST * period)
    ends = _settled(Profile.of(trace, edges, periods), settle, period, 1.0)
    cut = _cut(trace, edges * 1.0, periods, ends, first)
    mean = float(np.mean(periods[np.abs(periods - period) <= 1]))
    return replace(cut, period=mean, irregularity=trigger.irregularity(edges + first))


def by_clock(
    values: Array, settle: int | None, first: int, sign: int, is_too_long: Callable[[Cut], bool]
) -> Cut:
    """Over the whole trace. `sign` is −1 if the signal falls as the light rises.

    A period is passed over if it makes the scan too long, and a longer one has plain steps too.
    """
    trace, (likeliest, *slower) = Trace(values), clock.clocks(sign * values.sum(axis=0))
    cut = _at_clock(trace, _with_every_step(trace, likeliest), settle, first, sign)
    rival = likeliest.rival
    for other in (one for one in slower if one.contrast > _PLAIN):
        if is_too_long(cut):
            rival, cut = cut.period, _at_clock(trace, other, settle, first, sign)
        elif other.period < _FEW_STEPS * cut.period:
            rival = rival or other.period
    return replace(cut, rival=rival)


def _with_every_step(trace: Trace, found: clock.Clock) -> clock.Clock:
    edges = found.edges
    if found.has_gaps or not Profile.of(trace, edges[:-1], np.diff(edges)).has_second_step():
        return found
    halved = np.interp(np.arange(2 * edges.size - 1) / 2, np.arange(edges.size), edges)
    return replace(found, edges=halved)


def _at_clock(trace: Trace, found: clock.Clock, settle: int | None, first: int, sign: int) -> Cut:
    edges, has_gaps = found.edges, found.has_gaps
    profile = Profile.of(trace, edges[:-1], np.diff(edges))
    # A pattern starts where the light rises, or where the plateau before it ends.
    (low, high), periods, levels = profile.plateau(), np.diff(edges), sign * profile.levels
    shift = high - 1
    if has_gaps:
        shift = min(np.argmax(levels > (levels.min() + levels.max()) / 2) / profile.bins, low)
    starts, ends = edges[:-1] + shift * periods, (low - shift, high - shift)
    if settle is not None:
        ends = _settled(profile, settle, float(np.median(periods)), ends[1])
    cut = _cut(trace, starts, periods, ends, first)
    if not has_gaps:
        return cut
    darkest = cut.starts - first + (1 - shift + np.array([[-0.05], [0.05]])) * cut.period
    depths = sign * (cut.readings - trace.means(*darkest)).sum(axis=0)
    return replace(cut, is_clocked=depths > _LIT * np.median(depths))


def scan_in(
    cut: Cut, expected: extent.Expected, sign: int, has_start: bool, has_end: bool, due: int | None
) -> Cut:
    """Without what came before the scan and after it, where the user has not said.

    A scan that seems a few readings longer or shorter than the `due` count has that count.
    """
    light, noise = sign * cut.readings.mean(axis=0), (cut.variance or 0.0) ** 0.5
    first = 0
    if not has_start and expected.starts_brightest:
        first, *rivals = extent.starts(light, expected)
        if rivals:
            raise InputError(
                f"the scan could start at sample {max(cut.starts[first], 0):.0f} or at "
                f"{cut.starts[rivals[0]]:.0f}; choose with --skip and --count"
            )
    elif not has_start:
        first = extent.flat_end(light[::-1], noise)
    count = light.size - first
    if not has_end:
        count = extent.length(light[first:], cut.is_clocked[first:], expected, noise)
        if due and first + due <= light.size and abs(count - due) <= _BLURRED_END * expected.group:
            count = due
    if count < expected.group:
        raise InputError("--samples auto finds no scan in this trace; give --skip and --count")
    return cut.part(first, count)
