"""The set-ups worth trying: first how the patterns were shown, and then which they were."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.lab.import_options import SOURCES, ImportOptions
from ..files.lab.importer import Importer, Recording
from ..files.lab.readings import read_indices
from ..files.lab.shown import PatternFiles
from ..sensing.operators import families
from ..sensing.operators.base import Array, Shape, next_power_of_two
from ..sensing.operators.fourier import STEPS
from ..sensing.operators.indexed import BASES
from ..solvers.robust import running_median
from . import evidence

Guess = dict[str, Any]
"""Options to add to those that are known."""

_SKIPS = (0, 1, 2, 3, -1, -2, -3)
_MANNERS: tuple[Guess, ...] = (
    {"pairs": True},
    {"pairs": True, "abba": True},
    {"pairs": True, "halves": True},
)
_ORDERS = (
    "zigzag",
    "cake-cutting",
    "jpeg-zigzag",
    "haar",
    "scrambled",
    "natural",
    "sequency",
    "walsh",
)
_FULL_ORDERS = ("natural", "sequency", "walsh")  # below half of them, they make only stripes
_STEADY, _SURELY_STEADY = 0.6, 0.2  # the sums' swing over the differences'
_NEARLY_BEST, _LEAST_SAVED = 0.7, 0.02  # of the best manner's nats; and nats for each value
_ALIKE_HALVES = 2.5  # the sums' swing over the differences'
_ONE_SIGNED = 0.4  # the readings' sum over that of their sizes: noise takes light below 0 too
_FEW, _WINDOW = 10, 31
_LEADING, _ALONE = 0.8, 3.0  # the first reading over the largest other: it may be, or is, all ones
# Of the first difference. An exact start vouches for pairs, even if all the rest is noise.
_EVEN_START, _EXACT_START = 0.2, 0.02
_BRIGHT_CORNER = 1.5  # the most that a raster's first pixel is taken to stand out
_LIT = 0.25  # the usual reading over the first, from which the patterns were 0/1
_LOWEST_RATE, _MOST_ASPECT, _LEAST_SIDE = 1 / 20, 4, 4


def _with(options: ImportOptions, guess: Guess) -> ImportOptions | None:
    """None if the guess contradicts what is known."""
    known = options.given()
    if any(name in known and known[name] != value for name, value in guess.items()):
        return None
    with contextlib.suppress(InputError):
        return replace(options, **guess)
    return None


def _sums_and_signed(readings: Array, options: ImportOptions) -> tuple[Array, Array] | None:
    """None if the readings make no whole pairs or steps."""
    if readings.size % (options.steps or 1 + options.pairs):
        return None
    if options.steps == 3:
        groups = readings.reshape(-1, 3)
        swings = groups - groups.mean(axis=1, keepdims=True)
        return groups.sum(axis=1), np.copysign(np.abs(swings).sum(axis=1), swings[:, 0])
    if options.steps:
        first, second = readings.reshape(-1, 2, 2).swapaxes(0, 1).reshape(2, -1)
    elif options.pairs:
        first, second = options.modulation.split(readings)
    else:
        return readings, readings
    return first + second, first - second


def _unsteadiness(sums: Array, signed: Array) -> float:
    """The sums' swing over the differences', where either is strong: elsewhere both are noise."""
    sums, signed = (part[~np.isnan(sums)] for part in (sums, signed))
    if sums.size < _FEW:
        return math.inf
    swings = np.abs(
        [sums - running_median(sums, _WINDOW), signed - running_median(signed, _WINDOW)]
    )
    strongest = np.argsort(-swings.max(axis=0))[: max(sums.size // 50, _FEW)]
    return float(np.quantile(swings[0, strongest] / (swings[1, strongest] + 1e-300), 0.6))


def _nats_saved(readings: Array, options: ImportOptions) -> float:
    """By this manner of showing, for each value."""
    values = np.nan_to_num(readings / (np.nanmax(np.abs(readings)) or 1), nan=0.5)
    if options.steps == 3:
        mixing = np.array([[2**0.5] * 3, [2, -1, -1], [0, 3**0.5, -(3**0.5)]]) / 6**0.5
        parts = values.reshape(-1, 3) @ mixing.T
        return evidence.of_manner(values, parts[:, 0], parts[:, 1:].ravel())
    sums, signed = np.array(_sums_and_signed(values, options)) / 2**0.5
    return evidence.of_manner(values, sums, signed)


def _lead(signed: Array) -> float:
    """The first reading over the largest of the others, each from their median."""
    rest = signed[1:][~np.isnan(signed[1:])]
    level = float(np.median(rest)) if rest.size else 0.0
    return float(abs(signed[0] - level) / (np.abs(rest - level).max(initial=0) + 1e-300))


def _starts_with_all_and_none(readings: Array) -> bool:
    """All the light, then none, and then about half of it for a while."""
    first = readings[:_WINDOW] - (readings[0] + readings[1]) / 2
    return bool(np.quantile(np.abs(first[2:]), 0.75) < _EVEN_START * abs(first[0]))


def _first_step(sums: Array, signed: Array) -> float:
    """Neighbouring 0/1 readings may have steady sums too, but their first sum is larger."""
    if not _lead(signed) > _LEADING:
        return math.inf
    return float(abs(sums[0] - np.nanmedian(sums)) / (abs(signed[0]) + 1e-300))


def manners(
    known: ImportOptions, files: PatternFiles, recording: Recording
) -> list[tuple[ImportOptions, int]]:
    """Each with its count of signed readings. Halves and steps give steady sums."""
    is_open = not known.given().keys() & SOURCES or "fourier" in (known.patterns, known.basis)
    guesses = [
        {},
        *_MANNERS * (len(recording.streams) == 1),
        *[{"steps": steps} for steps in STEPS] * is_open,
    ]
    is_paired, saving = False, list[tuple[float, ImportOptions, Array]]()
    tried, even_start, exact = [], math.inf, list[ImportOptions]()
    for manner, skip in itertools.product(guesses, _SKIPS[: 1 if known.is_trace else None]):
        options = _with(known, manner | ({"skip": skip} if skip else {}))
        if options is None or (options.steps and (options.pairs or options.binary)):
            continue
        with contextlib.suppress(InputError):
            readings = Importer(options, files).readings(recording)[0][0]
            if parts := _sums_and_signed(readings / (np.nanmax(np.abs(readings)) or 1), options):
                tried.append((_unsteadiness(*parts), options, parts[1]))
                if options.pairs or options.steps:
                    saving.append((_nats_saved(readings, options), options, parts[1]))
                if manner:
                    step = _first_step(*parts)
                    is_even = step < (_EVEN_START if options.pairs else _EXACT_START)
                    starts_pair = manner == _MANNERS[0] and _starts_with_all_and_none(readings)
                    if (is_even and tried[-1][0] < _STEADY) or starts_pair:
                        even_start = min(even_start, options.skip)
                    exact += [options] * starts_pair
                    is_paired |= starts_pair
                    exact += [options] * (options.pairs and step < _EXACT_START)
    least = min((one[0] for one in tried), default=0.0)
    steady = [
        one[1:] for one in tried if one[0] < min(_STEADY, 2 * least + 0.05) or one[1] in exact
    ]
    # Real sums also follow the patterns and the detector, so the best manners stay in anyway.
    best = max((one[0] for one in saving), default=0.0)
    steady += [one[1:] for one in saving if one[0] > max(_NEARLY_BEST * best, _LEAST_SAVED)]
    found = list(_by_first_reading(steady, known))
    for options, signed in steady:  # each pixel against a dark frame
        guess: Guess = {"patterns": "raster"} | ({"invert": True} if np.nanmean(signed) < 0 else {})
        is_lit = abs(np.nansum(signed)) > _ONE_SIGNED * np.nansum(np.abs(signed))
        if options.pairs and is_lit and (raster := _with(options, guess)):
            found.append((raster, signed.size))
    values = np.nan_to_num(recording.streams[0][0][_FEW:])
    is_light = abs(values.sum()) > _ONE_SIGNED * np.abs(values).sum()
    is_sure = (least < _SURELY_STEADY and is_light) or is_paired
    for one in _unsteady(tried, known, bool(is_light)):
        if not (one[0].skip >= even_start if one[0].binary else is_sure):
            found.append(one)
    if is_sure and not any(options.halves for options, _ in steady):
        return found
    for _, options, signed in tried[:1]:  # pixels: as they stand, and with no all-ones reading
        guess = {"patterns": "raster"}
        guess |= {"invert": True} if np.nanmean(signed) < 0 else {}
        is_plain = not (options.pairs or options.binary or options.steps)
        if is_plain and _lead(signed) < _BRIGHT_CORNER and (raster := _with(options, guess)):
            found.append((raster, signed.size))
    return found


def _unsteady(
    tried: list[tuple[float, ImportOptions, Array]], known: ImportOptions, is_light: bool
) -> Iterator[tuple[ImportOptions, int]]:
    """Single patterns; or pairs of Haar's or of a lab's masks, whose sums need not be steady."""
    added = [(one, one[1].given().keys() - known.given().keys() - {"skip"}) for one in tried]
    pairs = [one for one, new in added if new == {"pairs"} and is_light]
    is_open = not known.given().keys() & SOURCES
    # Haar's two halves see neighbouring patches, and so read alike.
    is_haar = is_open and any(_ALIKE_HALVES < one[0] < math.inf for one in pairs)
    singles = _by_first_reading([one[1:] for one, new in added if not new], known)
    yield from (one for one in singles if one[0].binary or not is_haar)
    for options, count in _by_first_reading([one[1:] for one in pairs], known):
        yield replace(options, patterns="haar") if is_open else options, count


def _by_first_reading(
    tried: list[tuple[ImportOptions, Array]], known: ImportOptions
) -> Iterator[tuple[ImportOptions, int]]:
    """The all-ones pattern reads most, so it shows where the scan starts, and its sign."""
    sure = {options.pairs for options, signed in tried if _lead(signed) > _ALONE}
    for options, signed in tried:
        has_lead, level = _lead(signed) > _LEADING, float(np.nanmedian(signed))
        is_moved = options.skip != known.skip
        if (
            not has_lead
            and is_moved
            and (options.pairs in sure or (options.skip > 0 and not known.given().keys() & SOURCES))
        ):
            continue
        is_plain, count = (
            not (options.pairs or options.steps),
            signed.size * (2 if options.steps == 3 else 1),
        )
        guess: Guess = {"invert": True} if has_lead and signed[0] < level else {}
        is_binary = is_plain and has_lead and abs(level) > _LIT * abs(signed[0])
        yield _with(options, guess | ({"binary": True} if is_binary else {})) or options, count
        if is_plain and not is_moved and options.matrix is not None:  # masks of light
            yield _with(options, {"invert": True} if level < 0 else {}) or options, count


def _padded_shapes(count: int, lowest_rate: float) -> list[Shape]:
    """Small and square first, which is how ties are settled."""
    least = next_power_of_two(count).bit_length() - 1
    sizes = [
        bits for bits in range(least, least + 6) if count >= lowest_rate * 2**bits or bits == least
    ]
    shapes = [(1 << down, 1 << bits - down) for bits in sizes for down in range(bits + 1)]
    return _usual(shapes)


def _usual(shapes: list[Shape]) -> list[Shape]:
    usual = [
        shape
        for shape in shapes
        if max(shape) <= _MOST_ASPECT * min(shape) and min(shape) >= _LEAST_SIDE
    ]
    return sorted(
        usual, key=lambda shape: (shape[0] != shape[1], math.prod(shape), max(shape), shape)
    )


def _exact_shapes(pixels: int) -> list[Shape]:
    sides = [side for side in range(1, math.isqrt(pixels) + 1) if pixels % side == 0]
    return _usual(
        list(
            {shape for side in sides for shape in ((side, pixels // side), (pixels // side, side))}
        )
    )


def _fourier_shapes(count: int) -> list[Shape]:
    """Low frequencies show only the ratio of the sides; a complete scan shows the sides."""
    complete = [
        shape
        for pixels in (count - 4, count - 2, count - 1)
        for shape in _exact_shapes(max(pixels, 1))
    ]
    side = max(math.isqrt(2 * count), 1)
    ratios = [(1, 1), (3, 4), (2, 3), (1, 2), (9, 16), (4, 5)]
    units = [next_power_of_two(math.ceil(side / math.sqrt(low * high))) for low, high in ratios]
    wide = [(unit * low, unit * high) for unit, (low, high) in zip(units, ratios, strict=True)]
    return list(dict.fromkeys([*complete, *wide, *(shape[::-1] for shape in wide)]))


def _named(options: ImportOptions, count: int) -> Iterator[Guess]:
    known = [options.shape] if options.shape else []
    if options.steps:
        yield from (
            {"patterns": "fourier", "shape": shape} for shape in known or _fourier_shapes(count)
        )
        return
    if options.patterns == "raster":
        yield from ({"shape": shape} for shape in known or _exact_shapes(count))
        return
    for name in [options.patterns] if options.patterns else _ORDERS:
        lowest = 0.5 if name in _FULL_ORDERS and not options.patterns else _LOWEST_RATE
        for shape in known or _padded_shapes(count, lowest):
            if (
                count > lowest * families.available(name, shape)
                or name not in _FULL_ORDERS
                or options.patterns
            ):
                yield {"patterns": name, "shape": shape}


def _indexed(options: ImportOptions, files: PatternFiles) -> Iterator[Guess]:
    assert options.indices is not None
    indices = files.get(read_indices, options.indices, options.mark)
    for basis, one_based in itertools.product(BASES, (False, True)):
        extent = indices.max(axis=0) + 1 - one_based
        if indices.ndim == 1:
            shapes = _padded_shapes(max(int(extent), 1), _LOWEST_RATE)
        elif basis == "fourier":
            shapes = [(2 * int(np.abs(indices).max()),) * 2]
        else:
            shapes = [(next_power_of_two(int(extent[0])), next_power_of_two(int(extent[1])))]
        for shape in [options.shape] if options.shape else shapes:
            yield {"basis": basis, "shape": shape} | ({"one_based": True} if one_based else {})


def set_ups(options: ImportOptions, count: int, files: PatternFiles) -> Iterator[ImportOptions]:
    """Those that fit what is known, the plainest first."""
    guesses: Iterator[Guess] | list[Guess] = [{}]
    if options.indices is not None:
        guesses = _indexed(options, files)
    elif options.matrix is not None:
        masks = files.masks(options, count * (1 + options.pairs))
        if not (options.shape or masks.shape):
            guesses = [{"shape": shape} for shape in _exact_shapes(masks.matrix.shape[-1])]
    elif not (options.like or options.spectrum or options.priority is not None):
        guesses = _named(options, count)
    # Another layout is the transposed picture, which only a known shape can rule out.
    is_oblong = options.shape is not None and (
        options.shape[0] != options.shape[1] or bool(options.block)
    )
    layouts: list[Guess] = [{}, {"layout": "column"}][: 1 + is_oblong]
    for guess, layout in itertools.product(guesses, layouts):
        if full := _with(options, guess | layout):
            yield full
