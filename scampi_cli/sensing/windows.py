"""Where a large sensor's picture is cut: into tiles that overlap, and one sample of it."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .operators.base import Array, Frame, Shape

# Each is a side in pixels, and then in reaches of the kernel; the larger holds.
_SAMPLE, _TILE, _CORNER = (192, 8), (520, 20), (48, 6)
_OVERLAP = 24, 3  # these two add up: what a patch prior sees, and how far a border rings
_WORTH_SAMPLING = 2.5  # samples in the picture: with fewer, choosing on all of it costs no more


def _even(length: float) -> int:
    """A mosaic's parts must start on its first colour."""
    return 2 * math.ceil(length / 2)


def _sides(sensor: Shape, reach: Shape, rule: tuple[int, int]) -> list[int]:
    pairs = zip(sensor, reach, strict=True)
    return [min(side, _even(max(rule[0], rule[1] * own))) for side, own in pairs]


def _spread(side: int, length: int, count: int) -> list[slice]:
    """So many stretches of about this length, from one end to the other."""
    starts = [2 * int(start / 2) for start in np.linspace(0, side - length, count)]
    stops = [start + length for start in starts[:-1]] + [side if count > 1 else length]
    return list(map(slice, starts, stops))


def is_worth_cutting(sensor: Shape, reach: Shape) -> bool:
    sample = _sides(sensor, reach, _SAMPLE)
    return min(sample) >= _CORNER[0] and math.prod(sensor) > _WORTH_SAMPLING * math.prod(sample)


def samples(sensor: Shape, reach: Shape) -> list[Frame]:
    """The places that the sample may have."""
    pairs = zip(sensor, _sides(sensor, reach, _SAMPLE), strict=True)
    down, across = (_spread(side, own, math.ceil(side / own)) for side, own in pairs)
    return list(itertools.product(down, across))


def corners(sensor: Shape, reach: Shape) -> list[Frame]:
    """Two that have all four sides between them; or the whole, if it is hardly larger."""
    sides = _sides(sensor, reach, _CORNER)
    if math.prod(sensor) < _WORTH_SAMPLING * math.prod(sides):
        return [(slice(0, sensor[0]), slice(0, sensor[1]))]
    down, across = (_spread(*pair, 2) for pair in zip(sensor, sides, strict=True))
    return list(zip(down, across, strict=True))


@dataclass(frozen=True, eq=False)
class Tile:
    part: Frame
    fades: tuple[Array, Array]
    """Down and across. Over all the tiles, their products add up to 1 at each pixel."""


def _faded(side: int, length: int, reach: int) -> list[tuple[slice, Array]]:
    """Neighbours cross over in the middle half of their overlap, away from either's border."""
    overlap = _even(_OVERLAP[0] + _OVERLAP[1] * reach)
    count = 1 if side <= length else math.ceil((side - overlap) / (length - overlap))
    parts = _spread(side, min(_even((side + (count - 1) * overlap) / count), side), count)
    pixels, rises = np.arange(side) + 0.5, [np.ones(side)]
    for before, after in itertools.pairwise(parts):
        rises.append(np.clip(2 * (pixels - after.start) / (before.stop - after.start) - 0.5, 0, 1))
    fades = -np.diff([*rises, np.zeros(side)], axis=0)
    return [(part, fade[part]) for part, fade in zip(parts, fades, strict=True)]


def tiles(sensor: Shape, reach: Shape) -> list[Tile]:
    down, across = map(_faded, sensor, _sides(sensor, reach, _TILE), reach)
    return [Tile((a, b), (fade, other)) for a, fade in down for b, other in across]
