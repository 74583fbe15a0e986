"""Corrects every plane's readings, and says what was done."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.noise.model import Noise, NoiseBound
from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..monitor import Monitor
from ..result import Corrections
from .detector import Calibrated, calibrated, shows_hum
from .faults import Faults
from .pair_sums import lamp_gain, spoilt_readings, take_apart
from .screening import Screening
from .suspect_planes import suspect_planes

_SAMPLED = 3  # planes of a stream
_MOSTLY_FAULTS = 0.3  # of the readings: then the rest cannot be trusted to show which they are
_SLOW = 1.0  # seconds
_BESIDE_DRIFT = 0.65  # of a drift's span: a smaller mean is only where that drift happens to lie


@dataclass(frozen=True, eq=False)
class Corrected:
    """Every plane's readings after the corrections, and what those showed."""

    y: Array
    """(K, M), with a prediction in place of each outlier."""
    noise: Noise
    corrections: Corrections
    faults: Sequence[Faults] = ()
    uncertainty: float = 0.0
    """Of a pixel."""
    mostly_faults: bool = False
    is_unsteady: bool | None = None
    """Whether the sums are not those of pairs. None if they were not examined."""
    likeness: Literal["picture", "dim", "noise", "scattered"] = "picture"
    """What the plain inverse of ordered patterns looks like."""
    sums: Sequence[Array] = ()
    """For each plane, those of its pairs after calibration."""


def correct(
    measurements: Measurements,
    noise: Noise,
    operators: Callable[[int], FastOperator],
    kinds: Set[str],
    forced: bool,
    is_stream: bool,
    monitor: Monitor,
) -> Corrected:
    """In a stream, only some planes are screened, unless those show that all of them need it."""
    sums = calibrated(measurements, kinds, forced)
    if sums:
        measurements = replace(measurements, y=sums.y.reshape(measurements.y.shape))
        noise = replace(noise, variance=noise.variance and noise.variance * sums.noise_growth)
    y = np.atleast_2d(measurements.y)
    corrector = _Corrector(measurements, sums, noise, operators, monitor)
    usual, suspects = list(range(len(y))), set[int]()
    if is_stream and not forced and len(y) > _SAMPLED:
        usual = np.linspace(0, len(y) - 1, _SAMPLED).astype(int).tolist()
        suspects = suspect_planes(measurements, sums.sums if sums else None, operators(0).is_random)
    found = corrector.screen(sorted({*usual, *suspects}), kinds, forced)
    if len(usual) < len(y):
        # A trend that comes and goes from frame to frame would flicker, so all have it or none.
        trends = [found[at].faults for at in usual if found[at].faults.offset is not None]
        recurs = any(found[at].gain is not None or found[at].faults.frequencies for at in usual)
        if 2 * len(trends) > len(usual) or recurs:
            drifts = any(one.drift is not None for one in trends)
            found = corrector.screen(
                range(len(y)),
                kinds if drifts else kinds - {"drift"},
                False,
                insists=2 * len(trends) > len(usual),
            )
        else:
            # With ordered patterns, a scene that moves during a frame passes for a drift.
            sure = suspects if operators(0).is_random else set()
            lone = [at for at, one in found.items() if one.faults.offset is not None]
            found |= corrector.screen(sorted({*lone} - sure), kinds - {"offset", "drift"}, False)
    changed = {at: one for at, one in found.items() if one.faults or one.gain is not None}
    weights = noise.weights
    if changed:
        y, weights = y.copy(), np.ones_like(y) if weights is None else weights.copy()
        for at, one in changed.items():
            gain = 1.0 if one.gain is None else one.gain
            y[at] = y[at] / gain - one.faults.trend - one.faults.hum - one.faults.errors
            weights[at] *= gain**2 * ~(one.faults.outliers & one.leaves_out)
    noise = replace(noise, weights=None if weights is None or (weights == 1).all() else weights)
    if scatters := [one.scatter for one in found.values() if one.scatter is not None]:
        variance = float(np.median([one.variance for one in scatters]))
        is_only_noise = 2 * sum(one.is_only_noise for one in scatters) > len(scatters)
        noise = replace(noise, bound=NoiseBound(variance, is_only_noise))
        # A trace's samples miss the noise that is slower than a pattern.
        if is_only_noise and noise.variance and measurements.meta.get("noise_source") == "samples":
            noise = replace(noise, variance=max(noise.variance, variance))
    clean = Faults(np.zeros(y.shape[1], bool), np.zeros(y.shape[1]))
    faults = [found[at].faults if at in found else clean for at in range(len(y))]
    uncertainty = (
        np.hypot.reduce([one.uncertainty for one in faults])
        / (len(y) * math.prod(measurements.shape)) ** 0.5
    )
    outliers = np.array([one.outliers for one in faults])
    gains = [one.gain for one in found.values() if one.gain is not None]
    corrections = _summary(faults, outliers, gains, kinds if forced else frozenset())
    return Corrected(
        y,
        noise,
        corrections | (sums.corrections if sums else {}),
        faults,
        float(uncertainty),
        outliers.mean() > _MOSTLY_FAULTS,
        bool(np.mean(sums.is_steady) < 0.5) if sums else None,
        sums=[one[sums.of_reading] for one in sums.sums] if sums else (),
    )


@dataclass(frozen=True, eq=False)
class _Finding:
    faults: Faults
    gain: Array | None
    scatter: NoiseBound | None
    """What the sums of pairs show of Δ."""
    leaves_out: bool
    """Whether outliers get a weight of 0. Otherwise they are filled in."""


@dataclass(frozen=True, eq=False)
class _Corrector:
    measurements: Measurements
    sums: Calibrated | None
    noise: Noise
    operators: Callable[[int], FastOperator]
    monitor: Monitor

    def screen(
        self, planes: Sequence[int], kinds: Set[str], forced: bool, insists: bool = False
    ) -> dict[int, _Finding]:
        found, screening = {}, None
        for done, at in enumerate(planes):
            operator = self.operators(at)
            if screening is None or screening.operator is not operator:
                screening = Screening(
                    operator, self.measurements.y.shape[-1], kinds, forced, self.monitor, insists
                )
            with self.monitor.stage("", 1 / (len(planes) - done), 400):
                found[at] = self._plane(at, screening)
        return found

    def _plane(self, at: int, screening: Screening) -> _Finding:
        measurements, kinds, sums = self.measurements, screening.kinds, self.sums
        readings, shown = np.atleast_2d(measurements.y)[at], measurements._operator_of(at)
        all_ones, gain, scatter = np.flatnonzero(~shown.informative()), None, None
        known = (
            np.zeros(readings.size, bool)
            if self.noise.weights is None
            else self.noise.weights[at] == 0
        )
        jumps = None
        if sums and sums.is_steady[at]:
            course = take_apart(sums.sums[at], sums.of_reading, float(np.abs(readings).max()))
            is_only_noise = course.is_only_noise and not sums.follows_patterns
            scatter = NoiseBound(course.variance * sums.noise_in_sums, is_only_noise)
            jumps = np.abs(course.jumps)
            # One of three steps moves a reading twice as far as it moves their sum.
            jumps *= 2 if shown.steps and shown.steps.size == 3 else 1
            if "outliers" in kinds:
                known |= spoilt_readings(course, readings, screening.operator)
            if "gain" in kinds and shown.expected_sums is None:
                first = int(all_ones[0]) if all_ones.size else None
                gain = lamp_gain(
                    course, readings, first, screening.operator, screening.forced, self.monitor
                )
        known[all_ones] = False  # nothing else could stand in for it
        faults = screening.faults_in(
            readings if gain is None else readings / gain,
            self.noise.variance,
            known,
            jumps is None,
            jumps is None or not shows_hum(measurements),
        )
        if jumps is not None:  # a reading is wrong by no more than its sum shows
            most = np.where(jumps > 0, jumps / (1 if gain is None else gain), np.inf)
            faults.errors = np.clip(faults.errors, -most, most)
        # Ordered readings are better filled in, and new weights would mean a new factorisation.
        is_slow = screening.operator.is_orthonormal and shown.factorising_seconds > _SLOW
        return _Finding(faults, gain, scatter, not (screening.operator.is_ordered or is_slow))


def _summary(
    found: Sequence[Faults], outliers: Array, gains: Sequence[Array], asked: Set[str]
) -> Corrections:
    corrections = Corrections()
    drifting = [one.trend for one in found if one.drift is not None]
    span = float(np.ptp(np.array(drifting))) if drifting else None
    if offsets := [one.offset for one in found if one.offset is not None]:
        offset = float(np.mean(offsets))
        if "offset" in asked or (not asked and abs(offset) > _BESIDE_DRIFT * (span or 0)):
            corrections["offset"] = offset
    if span is not None:
        corrections["drift"] = span
    if outliers.any() or "outliers" in asked:
        corrections["outliers"] = np.flatnonzero(outliers).tolist()
    if tones := next((one.frequencies for one in found if one.frequencies), None):
        corrections["hum"] = list(tones)
    elif "hum" in asked:
        corrections["hum"] = []
    if gains:
        corrections["gain"] = min(float(gain.min() / gain.max()) for gain in gains)
    return corrections
