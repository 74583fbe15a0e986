"""Corrects every plane's readings, and says what was done."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.noise.model import Noise, NoiseBound
from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..monitor import Monitor
from ..result import Corrections
from .pair_sums import lamp_gain, sums_of
from .screening import Faults, Screening
from .suspect_planes import suspect_planes

_SAMPLED = 3  # planes of a stream
_MOSTLY_FAULTS = 0.3  # of the readings: then the rest cannot be trusted to show which they are
_BESIDE_DRIFT = 0.65  # of a drift's span: a smaller mean is only where that drift happens to lie


@dataclass(frozen=True, eq=False)
class Corrected:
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
    y, corrector = (
        np.atleast_2d(measurements.y),
        _Corrector(measurements, noise, operators, monitor),
    )
    usual, suspects = list(range(len(y))), set[int]()
    if is_stream and not forced and len(y) > _SAMPLED:
        usual = np.linspace(0, len(y) - 1, _SAMPLED).astype(int).tolist()
        suspects = suspect_planes(measurements, operators(0).is_random)
    found = corrector.screen(sorted({*usual, *suspects}), kinds, forced)
    if len(usual) < len(y):
        # A trend that comes and goes from frame to frame would flicker, so all have it or none.
        trends = [found[at].faults for at in usual if found[at].faults.offset is not None]
        if 2 * len(trends) > len(usual) or any(found[at].gain is not None for at in usual):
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
            y[at] = y[at] / gain - one.faults.trend - one.faults.errors
            # Ordered readings are better filled in than left to the method.
            weights[at] *= gain**2 * ~(one.faults.outliers & one.is_random)
    noise = replace(noise, weights=None if weights is None or (weights == 1).all() else weights)
    if scatters := [one.scatter for one in found.values() if one.scatter is not None]:
        noise = replace(noise, bound=NoiseBound(float(np.median(scatters))))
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
        y, noise, corrections, faults, float(uncertainty), outliers.mean() > _MOSTLY_FAULTS
    )


@dataclass(frozen=True, eq=False)
class _Finding:
    faults: Faults
    gain: Array | None
    scatter: float | None
    """What the sums of pairs show of Δ."""
    is_random: bool


@dataclass(frozen=True, eq=False)
class _Corrector:
    measurements: Measurements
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
        measurements, kinds, sums = self.measurements, screening.kinds, self.measurements._pair_sums
        readings, shown = np.atleast_2d(measurements.y)[at], measurements._operator_of(at)
        all_ones, gain, scatter = np.flatnonzero(~shown.informative()), None, None
        known = (
            np.zeros(readings.size, bool)
            if self.noise.weights is None
            else self.noise.weights[at] == 0
        )
        if sums is not None and (course := sums_of(np.atleast_2d(sums)[at], readings)):
            steps = measurements._operator.steps
            scatter = course.variance * (steps.noise_gains[1] if steps else 1)
            known |= course.jumps & ("outliers" in kinds)
            if "gain" in kinds:
                first = int(all_ones[0]) if all_ones.size else None
                gain = lamp_gain(
                    course, readings, first, screening.operator, screening.forced, self.monitor
                )
        known[all_ones] = False  # nothing else could stand in for it
        faults = screening.faults_in(
            readings if gain is None else readings / gain, self.noise.variance, known
        )
        return _Finding(faults, gain, scatter, screening.operator.is_random)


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
    if gains:
        corrections["gain"] = min(float(gain.min() / gain.max()) for gain in gains)
    return corrections
