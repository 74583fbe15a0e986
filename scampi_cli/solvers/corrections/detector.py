"""Calibrates each detector of a scan that has the sums of pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.noise.pairs import sums_are_steady
from ...sensing.operators.base import Array, Operator
from ...sensing.showing import PAIRINGS, Showing
from ..result import Corrections
from .calibration import calibrate, jumps

_LEAST_SUMS = 24


@dataclass(frozen=True, eq=False)
class Calibrated:
    """All the planes, in the archive's units."""

    y: Array
    sums: Sequence[Array]
    """For each plane, the distinct sums less what the scene and the patterns' edges explain."""
    of_reading: Array
    """For each reading, the place of its sum."""
    is_steady: Sequence[bool]
    """For each plane, whether they behave as those of pairs."""
    noise_growth: float
    """The factor by which calibrating raised Δ."""
    noise_in_sums: float
    """Δ over the variance of the sums."""
    follows_patterns: bool
    corrections: Corrections


def _detectors(measurements: Measurements) -> Iterator[tuple[slice, Operator]]:
    """Colours have a detector each, and frames share one. Patterns that run on make one record."""
    operator, shown = measurements._operator, measurements._shown
    count = len(np.atleast_2d(measurements.y))
    if measurements.is_color or (shown is not None and (operator.is_dense or operator.steps)):
        yield from ((slice(at, at + 1), measurements._operator_of(at)) for at in range(count))
    else:
        yield slice(count), operator if shown is None else operator.subset(shown.ravel())


def shows_hum(measurements: Measurements) -> bool:
    """Halves that were shown long apart meet hum at unrelated phases, which a sum cannot part."""
    return measurements.meta.get("pairing") not in ("halves", "apart")


def calibrated(measurements: Measurements, kinds: Set[str], forced: bool) -> Calibrated | None:
    """None if there are no sums, or too few."""
    if measurements._pair_sums is None or measurements.y.shape[-1] < _LEAST_SUMS * (
        2 if measurements._operator.steps else 1
    ):
        return None
    y, sums = np.atleast_2d(measurements.y).copy(), np.atleast_2d(measurements._pair_sums)
    weights, stored = measurements._noise.weights, measurements.meta.get("pairing")
    # An archive from before the pairing was stored has one of the first two.
    pairings = [stored] if stored or measurements._operator.steps else PAIRINGS[:2]
    rests, steady, found, corrections = list[Array](), list[bool](), [], dict[str, object]()
    for planes, operator in _detectors(measurements):
        unit = max(float(np.abs(y[planes]).max()), float(np.abs(sums[planes]).max())) or 1.0
        own = [one[planes].reshape(-1, operator.count) for one in (y / unit, sums / unit)]
        one = calibrate(
            [Showing.of(operator, str(pairing)) for pairing in pairings],
            own[0],
            own[1],
            None if weights is None else weights[planes].reshape(-1, operator.count),
            kinds if shows_hum(measurements) else kinds - {"hum"},
            forced,
        )
        residual = unit * one.residual.reshape(len(y[planes]), -1)
        signed = unit * one.showing.signed(one.values).reshape(y[planes].shape)
        of_reading = one.showing.of_reading[: y.shape[1]]
        are_steady = [
            sums_are_steady(rest[of_reading], readings, measurements.noise_variance)
            for rest, readings in zip(residual, y[planes], strict=True)
        ]
        rests, steady = [*rests, *residual], [*steady, *are_steady]
        found.append((*one.noise_gains(), one.follows_patterns))
        # The sums of wrong pairs hold the scene, which any fault would then be fitted to.
        if (one.sizes or one.frequencies) and (forced or np.mean(are_steady) >= 0.5):
            y[planes] = signed
            hum = {"hum": list(one.frequencies)} if one.frequencies else {}
            corrections = {**one.sizes, **hum, **corrections}
    growth, in_sums, follows = np.mean(found, axis=0).tolist()
    return Calibrated(
        y, rests, of_reading, steady, growth, in_sums, follows > 0, cast(Corrections, corrections)
    )


def without_faults(measurements: Measurements) -> Array:
    """One plane's readings, calibrated, and with 0 where a sum jumps. It needs no picture."""
    found = calibrated(measurements, {"hum", "lag", "coupling"}, False)
    if found is None or not found.is_steady[0]:
        return measurements.y
    is_kept = ~jumps(found.sums[0][None] / (np.abs(found.y).max() or 1.0))[0][found.of_reading]
    is_kept[:_LEAST_SUMS] = True  # the coarsest patterns change real sums
    return found.y[0] * is_kept
