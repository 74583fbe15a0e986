"""Calibrates each detector of a scan that has the sums of pairs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...sensing.noise.pairs import sums_are_steady
from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..result import Corrections
from .calibration import calibrate, jumps
from .fault import USUAL_COST

_LEAST_SUMS = 24


@dataclass(frozen=True, eq=False)
class Calibrated:
    """All the exposures, in the archive's units."""

    y: Array
    sums: Sequence[Array]
    """For each exposure, the distinct sums less what the scene and the patterns' edges explain."""
    of_reading: Array
    """For each reading, the place of its sum."""
    is_steady: Sequence[bool]
    """For each exposure, whether they behave as those of pairs."""
    noise_growth: float
    """The factor by which calibrating raised Δ."""
    noise_in_sums: float
    """Δ over the variance of the sums."""
    follows_patterns: bool
    corrections: Corrections
    shows_hum: bool
    """Halves that were shown long apart meet hum at unrelated phases, which a sum cannot part."""
    largest_share: float
    """Of one wrong value: its effect on a reading, over that on the sum."""


def calibrated(scan: Scan, costs: Mapping[str, float]) -> Calibrated | None:
    """None if there are no sums, or too few. `costs` has the evidence that each fault needs."""
    if (sums := scan.sums) is None:
        return None
    y, weights = scan.y.copy(), scan.noise.weights
    rests, steady, found, corrections = list[Array](), list[bool](), [], dict[str, object]()
    for detector in scan.detectors():
        planes, showing = detector.exposures, detector.showings[0]
        if y.shape[1] < _LEAST_SUMS * (2 if showing.period > 2 else 1):
            return None
        unit = max(float(np.abs(y[planes]).max()), float(np.abs(sums[planes]).max())) or 1.0
        readings, totals, shares = (
            None if one is None else one[planes].reshape(-1, len(showing.members))
            for one in (y, sums, weights)
        )
        assert readings is not None and totals is not None
        own = {name: cost for name, cost in costs.items() if name != "hum" or showing.period > 1}
        one = calibrate(detector.showings, readings / unit, totals / unit, shares, own)
        residual = unit * one.residual.reshape(len(y[planes]), -1)
        of_reading = one.showing.of_reading[: y.shape[1]]
        are_steady = [
            sums_are_steady(rest[of_reading], read, scan.noise.variance)
            for rest, read in zip(residual, y[planes], strict=True)
        ]
        rests, steady = [*rests, *residual], [*steady, *are_steady]
        found.append((*one.noise_gains(), one.follows_patterns))
        # The sums of wrong pairs hold the scene, which any fault would then be fitted to.
        if (one.sizes or one.frequencies) and np.mean(are_steady) >= 0.5:
            y[planes] = unit * one.showing.signed(one.values).reshape(y[planes].shape)
            hum = {"hum": list(one.frequencies)} if one.frequencies else {}
            corrections = {**one.sizes, **hum, **corrections}
    growth, in_sums, follows = np.mean(found, axis=0).tolist()
    return Calibrated(
        y, rests, of_reading, steady, growth, in_sums, follows > 0, cast(Corrections, corrections),
        shows_hum=showing.period > 1, largest_share=2 if showing.period == 3 else 1,
    )  # fmt: skip


def without_faults(scan: Scan) -> Array:
    """One exposure's readings, calibrated, and with 0 where a sum jumps. It needs no picture."""
    found = calibrated(scan, dict.fromkeys(("hum", "lag", "coupling"), USUAL_COST))
    if found is None or not found.is_steady[0]:
        return scan.y[0]
    is_kept = ~jumps(found.sums[0][None] / (np.abs(found.y).max() or 1.0))[0][found.of_reading]
    is_kept[:_LEAST_SUMS] = True  # the coarsest patterns change real sums
    return found.y[0] * is_kept
