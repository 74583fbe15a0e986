"""Corrects every exposure's readings, and says what was done.

The sums of pairs show a fault whatever the scene, so they come first. What they cannot show is
fitted to the readings themselves.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.noise.model import NoiseBound
from ...sensing.noise.pairs import UNSTEADY, sums_are_steady
from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ...sensing.suspicions import Doubt
from ..monitor import Monitor
from ..options import FAULTS, Options
from ..result import Corrections
from .corrected import Corrected
from .detector import Calibrated, calibrated
from .fault import NAMED_COST, USUAL_COST, Faults
from .pair_sums import lamp_gain, spoilt_readings, take_apart
from .screening import screen
from .suspect_exposures import suspect_exposures

_SAMPLED = 3  # exposures of a stream
_MOSTLY_FAULTS = 0.3  # of the readings: then the rest cannot be trusted to show which they are
_SLOW = 1.0  # seconds
_BESIDE_DRIFT = 0.65  # of a drift's span: a smaller mean is only where that drift happens to lie
_TRENDS = ("offset", "drift")


@dataclass(frozen=True, eq=False)
class _Finding:
    faults: Faults
    gain: Array | None
    scatter: NoiseBound | None
    """What the sums of pairs show of Δ."""


def correct_readings(before: Corrected, options: Options, monitor: Monitor) -> Corrected:
    """Every fault is looked for. If some were named, others that show are left, with a warning."""
    scan = before.scan
    # A sensor's lone bright pixel is likelier a glint than a fault.
    if not options.faults - scan.own_faults or (scan.is_sensor and not options.correct):
        if options.is_tuned and scan.sums is not None:  # they still measure the noise
            return _Corrector(before, monitor, {}).corrected(is_stream=True)
        return before.noting({}, _unsteady(scan, None))
    possible = set(FAULTS) - scan.impossible_faults.keys() - scan.hidden_faults.keys()
    possible -= scan.own_faults | {"motion"}  # other steps of the loop have these
    named = options.asked_faults & possible
    costs = {name: NAMED_COST if name in named else USUAL_COST for name in possible}
    is_stream = (
        scan.exposures_are != "colours"
        and options.planes != "separate"
        and not options.asked_faults
    )
    with monitor.stage("looking for faults", 0.1):
        found = _Corrector(before, monitor, costs).corrected(is_stream)
        if not options.asked_faults:
            return found
        if left := [name for name in FAULTS if name in found.corrections and name not in named]:
            own = {name: costs[name] for name in named}
            found = _Corrector(before, monitor, own).corrected(is_stream)
            warning = (
                f"the readings also show {' and '.join(left)}, which this --correct leaves in; "
                "drop it, or name them too"
            )
            found = replace(found, doubts=[Doubt("faults were left in", warning), *found.doubts])
    return found


def _unsteady(scan: Scan, sums: Calibrated | None) -> list[Doubt]:
    if sums:
        are_steady = sums.is_steady
    elif (steady := scan.steady_sums) is not None:
        pairs = zip(steady, scan.y, strict=True)
        are_steady = [sums_are_steady(*one, scan.noise.variance) for one in pairs]
    else:
        return []
    return [Doubt("the pairs seem wrong", UNSTEADY)] * bool(np.mean(are_steady) < 0.5)


class _Corrector:
    def __init__(self, before: Corrected, monitor: Monitor, costs: Mapping[str, float]) -> None:
        scan, noise = before.scan, before.noise
        self._before, self._scan, self._operators = before, scan, before.operators
        self._monitor, self._costs = monitor, costs
        sums = self._sums = calibrated(scan, costs)
        growth = sums.noise_growth if sums else 1.0
        self._noise = replace(noise, variance=noise.variance and noise.variance * growth)
        self._y = sums.y if sums else scan.y

    def corrected(self, is_stream: bool) -> Corrected:
        """In a stream, only some exposures are screened, unless those show that all need it."""
        every = range(len(self._y))
        if not is_stream or len(every) <= _SAMPLED:
            return self._applied(self._screen(every, self._costs))
        sampled = np.linspace(0, len(every) - 1, _SAMPLED).astype(int).tolist()
        found = self._screen(sampled, self._costs)
        # A trend that comes and goes from frame to frame would flicker, so all have it or none.
        counts = {name: sum(name in one.faults.parts for one in found.values()) for name in _TRENDS}
        costs = {name: cost for name, cost in self._costs.items() if name not in _TRENDS}
        if has_trend := 2 * max(counts.values()) > _SAMPLED:
            costs |= {name: 0.0 for name in _TRENDS if counts[name] or name == "offset"}
        if has_trend or any(
            one.gain is not None or one.faults.frequencies for one in found.values()
        ):
            return self._applied(self._screen(every, costs))
        lone = {at for at, one in found.items() if one.faults.trend.any()}
        suspects = suspect_exposures(self._scan, self._y, self._sums.sums if self._sums else None)
        return self._applied(found | self._screen(sorted(lone | (suspects - set(found))), costs))

    def _screen(self, exposures: Sequence[int], costs: Mapping[str, float]) -> dict[int, _Finding]:
        found = {}
        for done, at in enumerate(exposures):
            with self._monitor.stage("", 1 / (len(exposures) - done), 400):
                found[at] = self._exposure(at, dict(costs))
        return found

    def _exposure(self, at: int, costs: dict[str, float]) -> _Finding:
        y, sums, operator = self._y[at], self._sums, self._operators(at)
        weights, all_ones = self._noise.weights, self._scan.all_ones(at)
        spoilt = np.zeros(y.size, bool) if weights is None else weights[at] == 0
        gain, scatter, most = None, None, np.full(y.size, np.inf)
        if sums and sums.is_steady[at]:
            course = take_apart(sums.sums[at], sums.of_reading, float(np.abs(y).max()))
            is_only_noise = course.is_only_noise and not sums.follows_patterns
            scatter = NoiseBound(course.variance * sums.noise_in_sums, is_only_noise)
            if costs.pop("outliers", None) is not None:  # only a sum that jumps may flag one
                spoilt |= spoilt_readings(course, y, operator)
            if sums.shows_hum:
                costs.pop("hum", None)
            # A pair cancels a trend, so one in their differences needs twice the evidence.
            costs |= {name: 2 * costs[name] for name in costs.keys() & _TRENDS}
            if "gain" in costs:
                gain = lamp_gain(course, y, all_ones, operator, costs["gain"], self._monitor)
            jumps = np.abs(course.jumps) * sums.largest_share / (1 if gain is None else gain)
            most = np.where(jumps > 0, jumps, np.inf)  # a reading is wrong by no more than that
        spoilt[all_ones] = False  # nothing else could stand in for it
        y = y if gain is None else y / gain
        # With no noise at all, a strong reading is the scene's own.
        is_exact = self._noise.variance == 0 and not operator.fills_gaps
        if (is_exact or operator.hides_outliers) and costs.get("outliers") == USUAL_COST:
            del costs["outliers"]
        faults = screen(operator, y, spoilt, costs, self._monitor)
        if "outliers" in faults.parts:
            faults.parts["outliers"] = np.clip(faults.parts["outliers"], -most, most)
        return _Finding(faults, gain, scatter)

    def _applied(self, found: Mapping[int, _Finding]) -> Corrected:
        scan, sums, y, weights = self._scan, self._sums, self._y, self._noise.weights
        if changed := {at: one for at, one in found.items() if one.faults or one.gain is not None}:
            y, weights = y.copy(), np.ones_like(y) if weights is None else weights.copy()
            for at, one in changed.items():
                gain = 1.0 if one.gain is None else one.gain
                y[at] = y[at] / gain - one.faults.total
                # New weights would mean a new factorisation, so there an outlier stays filled in.
                leaves_out = scan.factorising_seconds < _SLOW and self._operators(at).fills_gaps
                weights[at] *= gain**2 * ~(one.faults.outliers & leaves_out)
        noise = replace(
            self._noise, weights=None if weights is None or (weights == 1).all() else weights
        )
        if scatters := [one.scatter for one in found.values() if one.scatter is not None]:
            variance = float(np.median([one.variance for one in scatters]))
            is_only_noise = 2 * sum(one.is_only_noise for one in scatters) > len(scatters)
            noise = replace(noise, bound=NoiseBound(variance, is_only_noise))
            if is_only_noise and noise.variance and scan.misses_slow_noise:
                noise = replace(noise, variance=max(noise.variance, variance))
        faults = {at: found[at].faults for at in sorted(found)}
        gains = [one.gain for one in found.values() if one.gain is not None]
        corrections = _sizes(faults, gains, y.shape[1]) | (sums.corrections if sums else {})
        doubts = _unsteady(scan, sums)
        if (count := len(corrections.get("outliers", ()))) > _MOSTLY_FAULTS * y.size:
            warning = f"{count} of the {y.size} readings are faulty; "
            warning += "look at --diagnostics, and scan again"
            doubts.append(Doubt("too many readings are faulty", warning))
        elif any(one.is_coloured for one in faults.values()):
            warning = (
                "the residuals follow the order of measurement in a way that no correction "
                "explains, such as a slow detector; look at --diagnostics, or scan in --pairs"
            )
            doubts.append(Doubt("a fault was left in", warning))
        unseen = math.hypot(*(one.uncertainty for one in faults.values()))
        return replace(
            self._before.noting(corrections, doubts), y=y, noise=noise, faults=faults,
            uncertainty=unseen / math.sqrt(math.prod(scan.stack_shape)),
            sums=[one[sums.of_reading] for one in sums.sums] if sums else (),
        )  # fmt: skip


def _sizes(found: Mapping[int, Faults], gains: Sequence[Array], count: int) -> Corrections:
    corrections = Corrections()
    drifting = [one.trend for one in found.values() if "drift" in one.parts]
    span = float(np.ptp(np.array(drifting))) if drifting else 0.0
    offsets = [one.parts["offset"][0] for one in found.values() if "offset" in one.parts]
    if offsets and abs(offset := float(np.mean(offsets))) > _BESIDE_DRIFT * span:
        corrections["offset"] = offset
    if drifting:
        corrections["drift"] = span
    places = [at * count + np.flatnonzero(one.outliers) for at, one in found.items()]
    if outliers := np.concatenate(places).tolist():
        corrections["outliers"] = outliers
    if tones := next((one.frequencies for one in found.values() if one.frequencies), None):
        corrections["hum"] = list(tones)
    if gains:
        corrections["gain"] = min(float(gain.min() / gain.max()) for gain in gains)
    return corrections
