"""Where the scan lies among the readings of a whole trace."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..operators.base import Array

_AHEAD = 15  # readings that show the level after a start
_AS_GOOD = 0.8  # of the best start's height
_PAUSE = 12  # readings: the light before a second start is this long off
_QUIET, _LIVELY = 6.0, 32  # in standard deviations of a reading; and readings before a flat end
_SETTLING = 0.05  # of the step to a last level: what a slow detector may still have of it
_OTHER_LEVEL = 0.25  # of the all-ones reading's height


@dataclass(frozen=True)
class Expected:
    """What the patterns say of their readings."""

    starts_brightest: bool
    group: int = 1
    """The readings that belong together: the halves of a pair, or the steps of a fringe."""
    dark_after: int = 0
    """From the all-ones reading to its dark counterpart, if the sums are steady."""


def starts(light: Array, expected: Expected) -> list[int]:
    """The all-ones reading; and any as good that follows a pause."""
    padded = np.pad(light, (0, _AHEAD + 2), "reflect")
    ahead = np.median(np.lib.stride_tricks.sliding_window_view(padded[2:], _AHEAD), axis=1)[
        : light.size
    ]
    if expected.dark_after:
        heights = (light - padded[expected.dark_after :][: light.size]) / 2
        heights -= np.abs(light - heights - ahead) / 4
    else:
        heights = np.minimum(light - ahead, np.diff(light, prepend=light.min()))
    heights[-_AHEAD:] = -np.inf
    first, *others = np.flatnonzero(
        heights >= heights.max() - (1 - _AS_GOOD) * abs(heights.max())
    ).tolist()
    is_off = [
        at for at in others
        if at > first + _PAUSE and light[at - _PAUSE : at].max() < light[at] - 1.5 * heights[at]
    ]  # fmt: skip
    return [first, *is_off]


def flat_end(light: Array, noise: float) -> int:
    """How many of the last readings are one steady level that is unlike the scan."""
    level = float(np.median(light[-3:]))
    tolerance = max(_QUIET * noise, _SETTLING * abs(float(np.median(light)) - level))
    tolerance += 1e-9 * float(np.ptp(light))
    count = int(np.argmax(np.abs(light[::-1] - level) > tolerance))
    before = light[: light.size - count][-_LIVELY:]
    is_elsewhere = abs(np.median(before) - level) > max(tolerance, float(np.std(before)))
    is_elsewhere |= count > _PAUSE and np.median(before[-_PAUSE:]) > level + tolerance
    is_lively = count > _PAUSE and np.median(np.abs(np.diff(before))) > tolerance
    return count if is_elsewhere or is_lively else 0


def length(light: Array, is_clocked: Array, expected: Expected, noise: float) -> int:
    """Of the scan that starts with the first reading, in whole groups."""
    group, count = expected.group, light.size - flat_end(light, noise)
    whole = min(-(-count // group), light.size // group) * group
    fits = is_clocked[:whole].reshape(-1, group).any(axis=1)
    if expected.dark_after and whole:
        means = light[:whole].reshape(-1, group).mean(axis=1)
        level = np.median(means[: max(len(means) // 2, 1)])
        fits &= np.abs(means - level) < 2 * _OTHER_LEVEL * (light[0] - means[0])
    # The end after which the readings mostly do not fit.
    after = np.cumsum(np.where(fits, 1, -2)[::-1])
    return whole - group * int(np.argmin(np.r_[0, after]))
