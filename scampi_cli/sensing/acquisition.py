"""Turns the readings of the patterns as they were shown into `y`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import limits
from ..errors import InputError
from .measurements import Measurements
from .noise import photons
from .noise.model import Noise
from .operators import families
from .operators.base import Array, Operator, Shape

_SIGNS = frozenset((-1, 1))


class TooFewReadings(InputError):
    """The scan may have stopped early."""


@dataclass(frozen=True)
class Modulation:
    """How signed patterns were put on mirrors that are only on or off."""

    pairs: bool = False
    binary: bool = False
    halves: bool = False
    """All the positive halves came first."""
    abba: bool = False

    @property
    def pairing(self) -> str:
        return "halves" if self.halves else "abba" if self.abba else "alternate"

    def shown(self, operator: Operator) -> int:
        """How many readings these patterns give."""
        if operator.steps and (self.pairs or self.binary):
            raise InputError("Fourier patterns are shown in --steps; drop --pairs and --binary")
        return operator.steps.count if operator.steps else operator.count * (1 + self.pairs)

    def check_whole(self, readings: int, steps: int = 1) -> None:
        if self.pairs and readings % 2:
            raise InputError(
                f"it has {readings} readings, but --pairs needs an even number, "
                f"such as {readings + 1}; one is probably lost, or a header was read as one"
            )
        if readings % steps:
            raise InputError(
                f"it has {readings} readings, but each frequency has {steps}, which leaves "
                f"{readings % steps} over; check --steps, or give --count "
                f"{readings - readings % steps}"
            )

    def check_count(self, readings: int, needed: int, what: str, at_most: bool = False) -> None:
        if readings == needed or (at_most and readings < needed):
            return
        if readings == 2 * needed and not self.pairs:
            cause = "if positive and negative halves alternate, give --pairs"
        elif 2 * readings == needed and self.pairs:
            cause = "the halves seem subtracted already, so drop --pairs"
        elif readings % needed == 0:
            times = readings // needed
            cause = f"give --samples {times}, or for {times} frames --per-frame or --frames rows"
        elif 0 < readings - needed <= 3:
            cause = (
                "a dark reading or a numeric header is probably among them; see --skip and --count"
            )
        elif 0 < needed - readings <= 3:
            cause = "a reading is probably lost; if it is the last, give --partial"
        elif readings < needed:
            cause = (
                "if the scan stopped early give --partial, and else check --shape and the patterns"
            )
        elif at_most and not self.pairs and readings < 2 * needed:
            cause = "check --shape, and whether --pairs is missing"
        else:
            cause = "check --shape and --samples; `scampi identify` can help"
        kind = TooFewReadings if readings < needed else InputError
        raise kind(f"it has {readings} readings, but {what} {needed}; {cause}")

    def split(self, readings: Array) -> tuple[Array, Array]:
        """The positive halves and the negative ones, along the last axis."""
        if self.halves:
            half = readings.shape[-1] // 2
            return readings[..., :half], readings[..., half:]
        first, second = readings[..., 0::2], readings[..., 1::2]
        swapped = self.abba & (np.arange(first.shape[-1]) % 2 == 1)
        return np.where(swapped, second, first), np.where(swapped, first, second)


def named(
    name: str,
    shape: Shape,
    seed: int,
    steps: int | None,
    readings: int,
    modulation: Modulation,
    repeats: bool,
    by_columns: bool,
) -> Operator:
    """The first patterns of a family: at least as many as give these readings, or all of them."""
    family, available = families.FAMILIES[name], families.available(name, shape)
    what = "all the {} patterns at {}x{} give".format(name, *shape)
    shape = shape[::-1] if by_columns else shape
    if family.in_steps:
        operator = families.first_patterns(name, shape, available, seed, steps)
        needed = modulation.shown(operator)
    else:
        needed = available * (1 + modulation.pairs)
    if not repeats:
        modulation.check_count(readings, needed, what, at_most=True)
    modulation.check_whole(readings)
    count = min(readings // (1 + modulation.pairs), available)
    if not family.in_steps:
        operator = families.first_patterns(name, shape, count, seed, steps)
    return operator.transposed() if by_columns else operator


@dataclass(frozen=True, eq=False)
class _Signed:
    """The readings of an operator's own patterns, and what belongs to each. All are (K, M)."""

    y: Array
    sums: Array | None
    variances: Array | None

    def mapped(self, change: Callable[[Array], Array]) -> _Signed:
        sums, variances = (
            None if part is None else change(part) for part in (self.sums, self.variances)
        )
        return _Signed(change(self.y), sums, variances)


def acquire(
    readings: Array,
    operator: Operator,
    modulation: Modulation,
    variance: Array | float | None,
    partial: bool = False,
    per_frame: int | None = None,
) -> Measurements:
    """From (K, shown) readings, with NaN for none. `variance` is that of one, or the counts."""
    limits.check_planes(len(readings))
    needed, count = modulation.shown(operator), readings.shape[1]
    if per_frame is None:
        modulation.check_count(count, needed, "the patterns give", at_most=partial)
    modulation.check_whole(count, operator.steps.size if operator.steps else 1)
    if count < needed:
        operator = operator.subset(np.arange(_rows_in(operator, count, modulation)))
    with np.errstate(over="ignore", invalid="ignore"):
        if per_frame is None:
            signed, shown = _demodulated(readings, operator, modulation, variance), None
            operator, signed = _averaged(*_without_gaps(operator, signed, readings))
        else:
            operator, signed, shown = _framed(readings, operator, modulation, variance, per_frame)
        energy = operator.pattern_energy
        signed = signed.mapped(lambda part: part if len(part) > 1 else part[0])
        y, sums = (
            signed.y / math.sqrt(energy),
            None if signed.sums is None else signed.sums / math.sqrt(energy),
        )
    if not np.isfinite(y).all():
        raise InputError("the readings are so large that they overflow; rescale them")
    if sums is not None and 0 in (operator.levels() or ()):
        # Gaps or frames may have taken away the coarse patterns that the sums follow from.
        sums = sums if shown is None and operator.expected_sums else None
    noise = Noise()
    if signed.variances is not None:
        variances = signed.variances / energy
        noise = (
            photons.pooled(variances)
            if isinstance(variance, np.ndarray)
            else Noise(float(variances.mean()))
        )
    return Measurements(
        y, operator, noise.variance, _weights=noise.weights, _pair_sums=sums, _shown=shown
    )


def _demodulated(
    readings: Array, operator: Operator, modulation: Modulation, variance: Array | float | None
) -> _Signed:
    y, sums, gain = _signed(readings, operator, modulation)
    return _Signed(
        y, sums, None if variance is None else gain * _totals(variance, operator, modulation, y)
    )


def _without_gaps(operator: Operator, signed: _Signed, readings: Array) -> tuple[Operator, _Signed]:
    if not np.isnan(readings).any():
        return operator, signed
    if not (kept := np.flatnonzero(~np.isnan(signed.y).any(axis=0))).size:
        raise InputError("no pattern has all of its readings; check --skip, and the file for NaN")
    return operator.subset(kept), signed.mapped(lambda part: part[:, kept])


def _framed(
    readings: Array,
    operator: Operator,
    modulation: Modulation,
    variance: Array | float | None,
    per_frame: int,
) -> tuple[Operator, _Signed, Array | None]:
    """One stream as frames, and each frame's patterns unless all have the same."""
    if np.isnan(readings).any():
        raise InputError("--per-frame needs every reading, and some are NaN; put in the numbers")
    if len(readings) > 1:
        raise InputError("--per-frame takes one stream, and this has several; choose with --column")
    cycle, count = modulation.shown(operator), readings.shape[1]
    cycles, rest = divmod(count, cycle)
    rows = cycles * operator.count + _rows_in(operator, rest, modulation)
    if left := rows % per_frame:
        usable = round((rows - left) * count / rows)
        raise InputError(
            f"its {rows} readings are {rows // per_frame} frames of {per_frame} and {left} left "
            "over; "
            f"check --per-frame, or give --count {usable}"
        )
    limits.check_planes(rows // per_frame)
    places = np.arange(-(-count // cycle) * cycle).reshape(-1, cycle)
    places[places >= count] -= (
        cycle  # the last cycle is filled up from the one before, and cut again
    )
    variance = variance[0, places] if isinstance(variance, np.ndarray) else variance
    signed = _demodulated(readings[0, places], operator, modulation, variance)
    signed = signed.mapped(lambda part: part.ravel()[:rows].reshape(-1, per_frame))
    first, groups = _distinct(operator)
    shown = groups[np.arange(rows) % operator.count].reshape(-1, per_frame)
    if (np.diff(np.sort(shown), axis=1) == 0).any():
        raise InputError(
            f"a frame of {per_frame} readings would repeat a pattern; check --per-frame"
        )
    if (shown == shown[0]).all():
        return operator.subset(first[shown[0]]), signed, None
    return operator.subset(first), signed, shown


def _rows_in(operator: Operator, readings: int, modulation: Modulation) -> int:
    """How many of the operator's rows the first readings give."""
    if operator.steps is None:
        return readings // (1 + modulation.pairs)
    taken = np.where(np.arange(operator.steps.count) < readings, 0.0, np.nan)
    return int(np.count_nonzero(~np.isnan(operator.steps.signed(taken[None])[0])))


def _signed(
    readings: Array, operator: Operator, modulation: Modulation
) -> tuple[Array, Array | None, float]:
    """The readings of the operator's own patterns, any sums that can be checked, and Δ's gain."""
    if operator.steps:
        return *operator.steps.signed(readings), operator.steps.noise_gain
    if modulation.pairs:
        positive, negative = modulation.split(readings)
        is_steady = operator.levels() == _SIGNS and operator.tiles == 1
        are_known = is_steady or operator.expected_sums is not None
        return positive - negative, positive + negative if are_known else None, 2.0
    if not modulation.binary or operator.is_nonnegative:  # then they are 0/1 patterns already
        return readings, None, 1.0
    levels, tiles = operator.levels(), operator.tiles
    if levels is None or 0 in levels:
        raise InputError("--binary needs patterns of ±1 or of 0 and 1; drop it, or give --pairs")
    by_tile = readings.reshape(len(readings), tiles, -1)
    all_ones = ~operator.informative()[: operator.count // tiles] & ~np.isnan(by_tile[0, 0])
    if not all_ones.any():
        raise InputError(
            "--binary needs the reading of the all-ones pattern, which is not among these; "
            "measure it too"
        )
    # A 0/1 pattern is (pattern + ones) / 2.
    signed = 2 * by_tile - by_tile[..., all_ones].mean(axis=-1, keepdims=True)
    return signed.reshape(readings.shape), None, 4.0


def _totals(variance: Array | float, operator: Operator, modulation: Modulation, y: Array) -> Array:
    """For each signed reading, the mean variance of the readings that it was made from."""
    if not isinstance(variance, np.ndarray):
        return np.full(y.shape, variance)
    is_even = operator.steps or (operator.levels() == _SIGNS and operator.tiles == 1)
    if is_even:  # every pattern lets about half of the light through
        means = np.maximum(np.nanmean(variance, axis=1, keepdims=True), 1 / y.shape[1])
        return np.broadcast_to(means, y.shape)
    parts = 1 + modulation.pairs
    counts = np.nan_to_num(np.add(*modulation.split(variance)) if modulation.pairs else variance)
    return photons.expected_counts(counts, operator) / parts


def _distinct(operator: Operator) -> tuple[Array, Array]:
    """The first reading of each pattern, and for each reading its pattern's place among those."""
    if (identities := operator.identities()) is None:
        return np.arange(operator.count), np.arange(operator.count)
    _, first, groups = np.unique(identities[0], return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[groups]


def _averaged(operator: Operator, signed: _Signed) -> tuple[Operator, _Signed]:
    """Readings of one pattern become their mean."""
    (first, groups), identities = _distinct(operator), operator.identities()
    if identities is None or first.size == operator.count:
        return operator, signed
    counts, signs = np.bincount(groups), np.broadcast_to(identities[1], operator.count)
    means = replace(signed, y=signed.y * signs).mapped(
        lambda part: np.array([np.bincount(groups, plane) for plane in part]) / counts
    )
    variances = None if means.variances is None else means.variances / counts
    return operator.subset(first), _Signed(means.y * signs[first], None, variances)
