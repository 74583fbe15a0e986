"""Mends every plane's readings, and says what was done."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.noise.model import Noise, Witness
from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..monitor import Monitor
from ..result import Corrections
from .pair_sums import lamp_gain, sums_of
from .screening import Faults, Screening

_MOSTLY_FAULTS = 0.3  # of the readings: then the rest cannot be trusted to show which they are
_BESIDE_DRIFT = 0.65  # of a drift's span: a smaller mean is only where that drift happens to lie


@dataclass(frozen=True, eq=False)
class Mended:
    y: Array
    """(K, M), with a guess in place of each outlier."""
    noise: Noise
    corrections: Corrections
    faults: Sequence[Faults] = ()
    uncertainty: float = 0.0
    """Of a pixel."""
    mostly_faults: bool = False
    is_scattered: bool = False
    """Whether a lab's ordered patterns make as rough a picture of them as wrong ones would."""


def mend(
    measurements: Measurements,
    noise: Noise,
    operator: FastOperator,
    kinds: Set[str],
    forced: bool,
    monitor: Monitor,
) -> Mended:
    y, sums = np.atleast_2d(measurements.y).copy(), measurements._pair_sums
    count, all_ones = y.shape[1], np.flatnonzero(~measurements._operator.informative())
    screening = Screening(operator, count, kinds, forced, monitor)
    weights = np.ones_like(y) if noise.weights is None else noise.weights.copy()
    found, gains, scatters = list[Faults](), list[Array](), list[float]()
    for at, readings in enumerate(y):
        with monitor.stage("", 1 / (len(y) - at), 400):
            known = weights[at] == 0
            if sums is not None and (course := sums_of(np.atleast_2d(sums)[at], readings)):
                steps = measurements._operator.steps
                scatters.append(course.variance * (steps.noise_gains[1] if steps else 1))
                known |= course.jumps & ("outliers" in kinds)
                first = int(all_ones[0]) if all_ones.size else None
                gain = (
                    lamp_gain(course, readings, first, operator, forced, monitor)
                    if "gain" in kinds
                    else None
                )
                if gain is not None:
                    readings /= gain
                    weights[at] *= gain**2
                    gains.append(gain)
            known[all_ones] = False  # nothing else could stand in for it
            faults = screening.faults_in(readings, noise.variance, known)
        readings -= faults.trend + faults.errors
        if operator.is_random:  # ordered readings are better filled in than left to the method
            weights[at, faults.outliers] = 0
        found.append(faults)
    noise = replace(noise, weights=None if (weights == 1).all() else weights)
    if scatters:
        noise = replace(noise, witness=Witness(float(np.median(scatters))))
    uncertainty = (
        np.hypot.reduce([one.uncertainty for one in found]) / (len(y) * operator.pixels) ** 0.5
    )
    outliers = np.array([one.outliers for one in found])
    corrections = _summary(found, outliers, gains, kinds if forced else frozenset())
    return Mended(
        y, noise, corrections, found, float(uncertainty), outliers.mean() > _MOSTLY_FAULTS
    )


def _summary(
    found: Sequence[Faults], outliers: Array, gains: Sequence[Array], asked: Set[str]
) -> Corrections:
    corrections = Corrections()
    span = max((float(np.ptp(one.drift)) for one in found if one.drift is not None), default=None)
    if offsets := [one.offset for one in found if one.offset is not None]:
        offset = float(np.mean(offsets))
        if "offset" in asked or (not asked and abs(offset) > _BESIDE_DRIFT * (span or 0)):
            corrections["offset"] = offset
    if span is not None:
        corrections["drift"] = span
    if outliers.any() or "outliers" in asked:
        corrections["outliers"] = np.flatnonzero(outliers).tolist()
    if gains:
        corrections["gain"] = min(float(gain.min() / gain.max()) for gain in gains)
    return corrections
