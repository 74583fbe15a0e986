"""Where a stream of pairs falls out of step, as it does when a reading is lost or doubled.

The two halves of a pattern add up to the same light, and two halves of different patterns do not.
So in step, the sums that start at even places are the steadier, and after a slip the odd ones are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .operators.base import Array

_BLOCK = 64  # sums, whose median is the light at that time
_SIGNIFICANT = 5.5  # in standard errors, for the best of all stretches
_NEAR = 1.5  # pairs' worth of evidence, within which a place may as well be the slip's
_MOST_SLIPS = 100


@dataclass(frozen=True)
class Slip:
    """The readings from `first` up to `last` may be on either side of it."""

    first: int
    middle: int
    last: int


def _in_step(values: Array) -> Array:
    """For each pair, from 1 if it plainly is to −1 if it plainly is not."""
    sums = values[:-1] + values[1:]
    known = np.flatnonzero(np.isfinite(sums))
    blocks = known[: known.size // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    if not blocks.size:
        return np.zeros(0)
    light = np.interp(np.arange(sums.size), blocks.mean(axis=1), np.median(sums[blocks], axis=1))
    even, odd = np.abs(sums - light)[: sums.size // 2 * 2].reshape(-1, 2).T
    return np.nan_to_num((odd - even) / (odd + even + 1e-300))


def _first_turn(scores: Array) -> int | None:
    """The pair from which the scores are significantly negative, after they were positive."""
    sums, squares = (np.r_[0, np.cumsum(one)] for one in (scores, scores**2))
    highest = np.maximum.accumulate(sums)
    peaks = np.maximum.accumulate(np.arange(sums.size) * (sums == highest))
    is_down = highest - sums > _SIGNIFICANT * np.sqrt(squares - squares[peaks] + 1)
    return int(peaks[np.argmax(is_down)]) if is_down.any() else None


def slips(values: Array) -> list[Slip]:
    """In order. A stream that is out of step from its start has another fault, and gives none."""
    with np.errstate(all="ignore"):
        scores = _in_step(values) if np.isrealobj(values) else np.zeros(0)
    found, start = list[Slip](), 0
    while len(found) < _MOST_SLIPS and (turn := _first_turn(scores[start:])) is not None:
        sums = np.r_[0, np.cumsum(scores[start:])]
        if sums[turn] < 2 * _NEAR:
            break
        is_far = np.flatnonzero(sums < sums[turn] - _NEAR)
        before, after = is_far[is_far < turn][-1], is_far[is_far > turn][0]
        found.append(Slip(*(2 * (start + int(one)) for one in (before, turn, after))))
        start, scores = start + turn, -scores
    return found
