"""Fits offset, drift, hum and outliers to what a pilot picture leaves unexplained, in turns.

    y = A x + offset + drift(i) + hum(i) + errors of a few readings + noise

The faults stay on the readings as they were measured, and the residual is weighed on the fast rows.
"""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sensing.operators.base import Array, next_power_of_two
from ..fast_operator import FastOperator
from ..methods.pilot import Pilot
from ..monitor import Monitor
from ..row_variance import ROUNDED, digitiser_step, row_variances, surprise
from .artefacts import Suspects, amount_in, back_projection, prominence
from .dark_runs import dark_runs
from .faults import Faults
from .hot_pixels import hot_pixels, unlit_wavelets
from .hot_spot import HotSpot
from .hum import Tones
from .linear_screening import screen_linearly
from .outliers import OutlierFit
from .quick_check import looks_sound
from .smoothest import Smoothest
from .trend import FEW_WAVES, MANY_WAVES, Trend, TrendFit, running_median

_LEAST_ROWS = 40  # with fewer, a fault cannot be told from the scene
_RAW_TURNS, _MOST_TURNS = 3, 8
_SETTLED = 0.8  # of the last residual's variance: a turn that gains less is the last
_MEDIAN_WINDOW = 15
_ROUNDING = 1e-5  # of the picture's deviation
_SMALL_SCAN = 128 * 128  # pixels. In a larger one, a fault that matters shows without a pilot
_PLAIN_SHAPES = 6  # of a drift that the readings' own scatter hides
# χ² of a trend's artefact for each shape: with evidence from the readings' scatter, and without.
_ARTEFACT_OF_OFFSET, _LEAST_ARTEFACT, _ARTEFACT_AND_EVIDENCE, _ARTEFACT_ALONE = (
    100.0,
    15.0,
    1e4,
    700.0,
)
_WANDERING, _MOST_UNSEEN = 15, 8  # shapes, and a factor on their uncertainty
_UNPREDICTED = 0.4  # of an ordered reading's variance: about what filling it in leaves
_STEEP, _MOST_ROUNDS = 5.0, 6  # in deviations of the slope of TV along a row
_SEVERAL, _COARSEST = 3, 5  # once so many readings are suspect, so are these few: spikes recur
_FIRST_STEPS, _NEXT_STEPS, _LAST_STEPS = 60, 30, 120
_POINTS, _IN_POINTS = 2, 0.9  # a tone with so much of its energy in so few pixels may be a star
_MOSTLY_THERE = 0.6  # of a tone's artefact, by the picture's edges
_LEAST_LINES = 32  # of an order's table, from which the scene's lines in the spectrum are sharp
_COARSE_LATTICE = 4  # in a shorter scan, only the lines at ¼ and ½ are
_AS_READ = 0.5  # of a run's own readings: a picture that misses them by less has confirmed them
_BANDS, _COLOURED, _SURELY_COLOURED = 8, 0.1, 25.0  # of a spectrum; nats for each wave, and in all
_PROMINENT = 5.0  # times the scene's deviation around the pixel that mimics an offset


@dataclass(frozen=True)
class _Proof:
    """How sure a fault must be."""

    outlier: float
    """In deviations."""
    offset: float
    """In standard errors."""
    drift: float
    """The log of a Bayes factor."""


_LIKELY, _CERTAIN = _Proof(4.0, 3.0, 3.0), _Proof(5.5, 5.0, 10.0)
_GLARING = _Proof(12.0, 15.0, 100.0)


class Screening:
    """What the planes that share an operator have in common."""

    def __init__(
        self,
        operator: FastOperator,
        count: int,
        kinds: Set[str],
        forced: bool,
        monitor: Monitor,
        insists: bool = False,
    ) -> None:
        """`forced` fits every kind even if the readings do not show it; `insists`, the trends."""
        self.operator, self.count, self.monitor = operator, count, monitor
        self.kinds, self.forced, self.insists = kinds, forced, forced or insists

    @cached_property
    def slow_trend(self) -> TrendFit:
        """The model of an offset and a slow drift."""
        return TrendFit(self.operator, self.count, FEW_WAVES)

    @cached_property
    def any_trend(self) -> TrendFit:
        """The model of an offset and a drift of any speed."""
        return TrendFit(self.operator, self.count, MANY_WAVES)

    @cached_property
    def hot_spot(self) -> HotSpot | None:
        """Where a trend would show in the picture."""
        return HotSpot.of(self.operator, self.operator.form.convert(np.ones(self.count)))

    def faults_in(
        self, y: Array, noise: float | None, known: Array, lacks_sums: bool, may_hum: bool
    ) -> Faults:
        """`known` marks outliers. Only where there are no sums are others sought."""
        operator, unit = self.operator, float(np.abs(y).max()) or 1.0
        y, none = y / unit, Faults(np.zeros(y.size, bool), np.zeros(y.size))
        # In a raster scan a drift is also a gradient, and an offset a brighter scene.
        if operator.form.is_local and "outliers" in self.kinds and noise != 0:
            return Faults(*hot_pixels(operator, y)).times(unit)
        if operator.form.is_local or np.count_nonzero(operator.testable) < _LEAST_ROWS:
            return none
        if not operator.is_orthonormal:
            # Elsewhere a sharp scene leaves residuals that a fault would, and time means nothing.
            if not operator.rows_are_interchangeable:
                return none
            kinds = self.kinds if lacks_sums else self.kinds - {"outliers"}
            found = screen_linearly(operator, y, known, kinds, self.insists, self.monitor)
            return found.times(unit)
        if operator.form.squared is not None and "outliers" in self.kinds and lacks_sums:
            known = known | unlit_wavelets(operator, y)
        is_large = operator.pixels > _SMALL_SCAN
        if is_large and not (self.insists or known.any()) and looks_sound(operator, y):
            return none
        fit = _Fit(self, y, noise and noise / unit / unit, known, lacks_sums, may_hum)
        return (fit.on_random_rows() if operator.is_random else fit.on_ordered_rows()).times(unit)


class _Fit:
    def __init__(
        self,
        screening: Screening,
        y: Array,
        noise: float | None,
        known: Array,
        lacks_sums: bool,
        may_hum: bool,
    ) -> None:
        operator, kinds = screening.operator, screening.kinds
        self._screening, self._operator, self._convert = screening, operator, operator.form.convert
        self._y, self._sure, self._known_noise = y, known, noise
        self._step = digitiser_step(y)
        self._noise = (
            max(noise or 0.0, self._step**2 / 6)
            / operator.typical_precision
            / np.maximum(operator.weights, 1e-30)
        )
        self._fits_trend = bool(kinds & {"offset", "drift"})
        # Patterns that sweep across the scene, as Haar's do, read its rows as a tone.
        is_wide = operator.form.convert.keeps_rows and operator.form.squared is None
        self._finds_hum = "hum" in kinds and may_hum and is_wide
        # With no noise at all, a scene's own strong readings are likelier than a fault.
        self._finds_outliers = (
            lacks_sums
            and "outliers" in kinds
            and (operator.is_random or noise != 0 or screening.forced)
        )
        self._lacks_sums, self._shapes = lacks_sums, np.zeros((0, y.size))
        self._predicted, self._variances = np.zeros(operator.rows), np.ones(operator.rows)
        self._trend: Trend | None = None
        self._picture: Array | None = None
        self._unusual, self._run = known, np.zeros(y.size, bool)
        self.faults = Faults(known, np.zeros(y.size))

    def on_random_rows(self) -> Faults:
        self._start()
        self._remove_hum()
        if (
            self._operator.pixels > _SMALL_SCAN
            and not self._screening.insists
            and not self._is_suspicious()
        ):
            return Faults(np.zeros(self._y.size, bool), np.zeros(self._y.size))
        self._refine()
        if self._remove_hum():
            self._refine()
            self._remove_hum()
        self._fit_outliers(_CERTAIN)
        self._fit_trend(_CERTAIN)
        self._fit_outliers(None)
        self._look_for_pattern()
        return self.faults

    def _look_for_pattern(self) -> None:
        """Random patterns leave a white residual, so any other is a fault that no term models."""
        operator, convert = self._operator, self._convert
        if not (convert.keeps_rows and operator.mixes_everything):
            return
        residual = convert.adjoint(self._weigh() * self._usual_rows())
        powers = np.abs(np.fft.rfft(residual)[1:]) ** 2 / residual.size
        bands = np.array([one.mean() for one in np.array_split(powers, _BANDS)]) + 1e-300
        unevenness = math.log(bands.mean()) - float(np.mean(np.log(bands)))
        if unevenness > _COLOURED and unevenness * powers.size > _SURELY_COLOURED:
            self.faults.has_pattern = True
            self.faults.uncertainty = math.sqrt((bands.mean() - bands.min()) * operator.pixels)

    def on_ordered_rows(self) -> Faults:
        """Coarse rows cannot be predicted, so a fault must show as an artefact in the picture."""
        screening, operator, faults = self._screening, self._operator, self._start()
        if self._remove_hum():
            faults.outliers, faults.errors = self._sure, faults.errors * self._sure
            self._start()
        if operator.pixels > _SMALL_SCAN and not screening.insists and not self._is_glaring():
            return Faults(np.zeros(self._y.size, bool), np.zeros(self._y.size))
        if "drift" in screening.kinds and len(self._shapes) < _PLAIN_SHAPES:
            time = np.linspace(-1, 1, self._y.size)
            plain = np.polynomial.legendre.legvander(time, _PLAIN_SHAPES).T[1:]
            self._shapes = plain - plain.mean(axis=1, keepdims=True)
            faults.drift = 0 * time if faults.drift is None else faults.drift
        if self._fits_trend:
            faults.offset = faults.offset or 0.0
        smoothest = Smoothest(operator, self._corrected(), screening.monitor)
        slopes = self._smooth(smoothest, _FIRST_STEPS)
        kept = 0.0
        if self._finds_outliers:
            suspects, kept = self._find_spikes(smoothest, slopes)
            if (suspects & ~faults.outliers).any():
                smoothest = Smoothest(operator, self._corrected(), screening.monitor)
                self._smooth(smoothest, _NEXT_STEPS)
        self._drop_faint_trend(smoothest.picture)
        if faults:
            self._smooth(smoothest, _LAST_STEPS)
            self._drop_faint_trend(smoothest.picture)
        if faults.offset is not None and not screening.insists and not self._trend_holds():
            faults.offset = faults.drift = None
            if faults.outliers.any():
                self._smooth(Smoothest(operator, self._corrected(), screening.monitor), _LAST_STEPS)
        self._keep_confirmed_run()
        faults.uncertainty = self._uncertainty(kept)
        return faults

    def _keep_confirmed_run(self) -> None:
        """A point of light reads the same under many patterns in a row, as a dead detector does."""
        faults, run = self.faults, self._run
        read = (self._y - faults.trend)[run]
        if np.linalg.norm(faults.errors[run]) < _AS_READ * np.linalg.norm(read):
            faults.outliers, faults.errors = faults.outliers & ~run, faults.errors * ~run

    def _trend_holds(self) -> bool:
        """The picture chose it. It must also exceed its own error, and suit the readings."""
        faults, operator, convert = self.faults, self._operator, self._convert
        rows = operator.centred(self._corrected())
        trend = operator.centred(convert(np.broadcast_to(faults.trend, self._y.shape)))
        self._unusual, self._predicted = faults.outliers, np.zeros(operator.rows)
        self._weigh()
        used = self._usual_rows()
        deviations = np.sqrt(
            np.minimum(self._variances, row_variances(operator, rows + trend, used, 1e-24))
        )[used]
        against = surprise(rows[used], deviations) - surprise((rows + trend)[used], deviations)
        return against < _CERTAIN.drift and float(trend @ trend) > self._trend_error()

    def _trend_error(self) -> float:
        """The energy by which least squares is expected to miss the trend."""
        drifts = self._shapes[: None if self.faults.drift is not None else 0]
        terms = np.linalg.qr(self._convert(np.vstack([np.ones(self._y.size), drifts])).T)[0]
        return float(np.trace(np.linalg.pinv(terms.T @ (terms / self._variances[:, None]))))

    def _remove_hum(self) -> bool:
        """From the readings, if what is left of them has tones. Says whether it had."""
        if not self._finds_hum:
            return False
        operator, convert, faults = self._operator, self._convert, self.faults
        residual, lengths = self._weigh(), convert.diagonal(np.ones(operator.rows))
        roots = np.sqrt(convert.diagonal(self._usual_rows() / self._variances))
        scaled = (convert.adjoint(residual) / lengths * roots).clip(-_STEEP, _STEEP)
        side = next_power_of_two(max(operator.shape))
        lattice = side if self._y.size >= _LEAST_LINES * side else _COARSE_LATTICE
        lattice *= operator.is_ordered
        tones = Tones(np.arange(self._y.size)[:, None], self._y.size, 1, roots, lattice=lattice)
        if not faults.frequencies:
            faults.frequencies = tones.find(scaled[None], self._doubt_of_hum)
        if not faults.frequencies:
            return False
        hum = tones.follow(scaled[None] + faults.hum * roots, faults.frequencies)[1][0]
        self._y, faults.hum = self._y + faults.hum - hum, hum
        return True

    def _doubt_of_hum(self, hum: Array) -> float:
        """To ordered patterns a point of light is nearly a tone, but lacks a tone's side lobes."""
        operator = self._operator
        if operator.is_random:
            return 0.0
        artefact = back_projection(operator, hum[0])
        energies = np.sort(artefact.ravel() ** 2)
        picture = operator.adjoint(self._corrected()).reshape(operator.shape)
        is_spread = energies[-_POINTS:].sum() < _IN_POINTS * energies.sum()
        rows, used = operator.centred(self._corrected()), self._usual_rows()
        deviations = np.sqrt(self._variances[used])
        gain = surprise(rows[used], deviations)
        gain -= surprise((rows - self._convert(hum[0]))[used], deviations)
        is_there = gain > 2 * _CERTAIN.drift and amount_in(picture, artefact) > _MOSTLY_THERE
        return 0.0 if is_spread and is_there else np.inf

    def _uncertainty(self, kept: float) -> float:
        """`kept` is the energy of suspects that were left in for lack of proof."""
        faults, convert = self.faults, self._convert
        if not faults:
            return kept**0.5
        self._unusual = faults.outliers
        self._weigh()
        lengths = np.maximum(convert.diagonal(np.ones(self._operator.rows)), 1e-300)
        # The others predict a lone reading in part, and one of a run hardly at all.
        in_run = np.roll(faults.outliers, 1) | np.roll(faults.outliers, -1)
        shares = faults.outliers * np.where(in_run, 1, _UNPREDICTED)
        energy = kept + float(shares @ (convert.diagonal(self._variances) / lengths))
        if faults.offset is not None:
            # A drift that wanders has quicker parts too, which no shape has caught.
            unseen = 1 + ((1 + len(self._shapes) * (faults.drift is not None)) / _WANDERING) ** 2
            energy += min(unseen, _MOST_UNSEEN) * self._trend_error()
        return energy**0.5

    def _find_spikes(self, smoothest: Smoothest, slopes: Array) -> tuple[Array, float]:
        """Leave out the rows along which TV is steep, and judge those.

        Returns all the suspects, and the energy of those that were kept but remain doubtful.
        """
        faults, operator = self.faults, self._operator
        steepness = np.zeros(self._y.size)
        for _ in range(_MOST_ROUNDS):
            self._unusual = faults.outliers
            variances = row_variances(operator, slopes, self._usual_rows(), 1e-30)
            fit = OutlierFit(self._convert, operator.testable / variances)
            scores = fit.scores(slopes, np.zeros(self._y.size)) * ~faults.outliers
            if not (steep := scores > _STEEP).any():
                break
            steepness[steep], faults.outliers = scores[steep], faults.outliers | steep
            slopes = self._smooth(smoothest, _NEXT_STEPS)
        if np.count_nonzero(faults.outliers) >= _SEVERAL and self._convert.keeps_rows:
            self._suspect_coarsest(smoothest.picture)
        suspects = self._unusual = faults.outliers
        kept = 0.0
        if (suspects & ~self._sure).any():
            self._weigh()
            leverage = self._convert.diagonal(operator.testable / self._variances)
            y, errors = (
                self._y - faults.trend - faults.errors * self._sure,
                faults.errors * ~self._sure,
            )
            strengths = np.abs(errors) * leverage**0.5
            spikes, kept = Suspects(operator, y, errors).spikes(strengths, steepness)
            faults.outliers = (spikes & (np.abs(errors) > ROUNDED * self._step)) | self._sure
            faults.errors = faults.errors * faults.outliers
        return suspects, kept

    def _suspect_coarsest(self, picture: Array) -> None:
        """TV is never steep along these, and moves them too slowly, so each is fitted apart."""
        faults, operator = self.faults, self._operator
        for row in np.argsort(-operator.smooth_power * operator.testable)[:_COARSEST]:
            reading = (self._convert.adjoint(np.eye(1, operator.rows, row)[0]) != 0) & ~self._sure
            artefact = back_projection(operator, reading.astype(float))
            amount = amount_in(picture, artefact)
            picture = picture - amount * artefact
            faults.outliers = faults.outliers | reading
            faults.errors = faults.errors + amount * reading

    def _drop_faint_trend(self, picture: Array) -> None:
        """To ordered patterns a trend is detail near one corner, so it must stand out there."""
        faults, operator, raw = self.faults, self._operator, self._trend
        if self._screening.insists or raw is None:
            return
        if faults.drift is not None:
            stands_out = prominence(back_projection(operator, faults.drift), picture) / len(
                self._shapes
            )
            shows = (
                raw.evidence > _CERTAIN.drift and raw.evidence * stands_out > _ARTEFACT_AND_EVIDENCE
            )
            shows &= self._lacks_sums  # pairs cancel a trend, so one in theirs needs more proof
            if not (stands_out > _ARTEFACT_ALONE or (shows and stands_out > _LEAST_ARTEFACT)):
                faults.drift = None
        if faults.offset is not None and faults.drift is None:
            stands_out = prominence(
                back_projection(operator, np.full(self._y.size, faults.offset)), picture
            )
            shows = abs(raw.offset_without_drift) > _LIKELY.offset * raw.standard_error
            needed = _ARTEFACT_OF_OFFSET if shows and self._lacks_sums else _ARTEFACT_ALONE
            if "offset" not in self._screening.kinds or stands_out < needed:
                faults.offset = None

    def _smooth(self, smoothest: Smoothest, steps: int) -> Array:
        """Refit the faults that have been found, and return what remains of the rows."""
        faults, convert, count = self.faults, self._convert, self._y.size
        shapes = [np.ones(count)] * (faults.offset is not None)
        shapes += [] if faults.drift is None else list(self._shapes)
        slow, missing = len(shapes), np.zeros(self._operator.rows, bool)
        if convert.keeps_rows:
            missing = convert(faults.outliers.astype(float)) != 0
        else:
            shapes += [np.eye(1, count, int(at))[0] for at in np.flatnonzero(faults.outliers)]
        basis = np.array(shapes).reshape(-1, count)
        terms = convert(basis) if shapes else basis[:, :0]
        residual = smoothest.residual(self._corrected(), missing, terms, steps)
        if shapes:
            root = np.sqrt(np.minimum(self._operator.weights, 1)) * ~missing
            amounts = np.linalg.lstsq((terms * root).T, residual * root, rcond=1e-9)[0]
            residual -= amounts @ terms
            faults.errors = faults.errors + amounts[slow:] @ basis[slow:]
            if faults.offset is not None:
                faults.offset += float(amounts[0])
            if faults.drift is not None:
                faults.drift = faults.drift + amounts[1:slow] @ basis[1:slow]
        if missing.any():
            fit = OutlierFit(convert, missing.astype(float))
            faults.errors = faults.errors + fit.errors(residual, faults.outliers)
        return residual * ~missing

    def _corrected(self) -> Array:
        return self._convert(self._y - self.faults.trend - self.faults.errors)

    def _residual(self) -> Array:
        return self._operator.centred(self._corrected() - self._predicted)

    def _usual_rows(self) -> Array:
        testable = self._operator.testable
        if not self._convert.keeps_rows:
            return testable
        usual = testable & (self._convert(self._unusual.astype(float)) == 0)
        return usual if np.count_nonzero(usual) >= _LEAST_ROWS // 2 else testable

    def _weigh(self) -> Array:
        """Learn each row's variance from the residual, and return that."""
        residual = self._residual()
        rounding = (
            _ROUNDING**2 * float(np.mean(self._operator.centred(self._corrected()) ** 2)) + 1e-24
        )
        floor = np.minimum(self._noise, float(np.mean(residual**2))) + rounding
        self._variances = row_variances(self._operator, residual, self._usual_rows(), floor)
        return residual

    def _start(self) -> Faults:
        """With no picture yet, against the readings' own scatter."""
        y, faults, convert = self._y, self.faults, self._convert
        level = running_median(y, _MEDIAN_WINDOW)
        if self._finds_outliers:
            self._run = self._run | dark_runs(self._operator, y, level, self._known_noise)
            self._sure = self._sure | self._run
        if self._sure.any() and not self._sure.all():
            good = np.flatnonzero(~self._sure)
            level = np.interp(np.arange(y.size), good, running_median(y[good], _MEDIAN_WINDOW))
            faults.outliers = self._unusual = self._sure
            faults.errors = (y - level) * self._sure
        if self._fits_trend and convert.keeps_rows:
            faults.drift = level
        for _ in range(_RAW_TURNS):
            before = faults.outliers
            self._fit_outliers(_LIKELY if self._operator.is_random else _CERTAIN)
            self._fit_trend(_LIKELY)
            if _ and (before == faults.outliers).all():
                break
        return faults

    def _is_suspicious(self) -> bool:
        by_chance = 1e-4 * self._y.size  # beyond 4 deviations
        if np.count_nonzero(self.faults.outliers) > 2 * by_chance + 3:
            return True
        self._fit_outliers(_CERTAIN)
        return bool(self.faults)

    def _is_glaring(self) -> bool:
        """On ordered rows, of which a large photograph has a few that are somewhat strong."""
        self._fit_outliers(_GLARING)
        self._fit_trend(_GLARING)
        return bool(self.faults)

    def _refine(self) -> None:
        operator, hot_spot = self._operator, self._screening.hot_spot
        pilot, last = Pilot(operator, self._screening.monitor), np.inf
        for _ in range(_MOST_TURNS):
            y = self._corrected()
            pictures = pilot.pictures(
                y, float(np.median(self._variances[operator.testable])) ** 0.5
            )
            if hot_spot and self._fits_trend:
                for picture in pictures:
                    hot_spot.paint_over(picture)
            self._picture, self._predicted = (
                np.mean(pictures, axis=0),
                pilot.predictions(pictures, y),
            )
            self._fit_outliers(_LIKELY)
            self._fit_trend(_LIKELY)
            typical = float(np.exp(np.mean(np.log(self._variances[operator.testable]))))
            if typical > _SETTLED * last:
                break
            last = typical

    def _fit_outliers(self, proof: _Proof | None) -> None:
        """With no proof, only the errors of those that were found."""
        faults, proof = self.faults, proof if self._finds_outliers else None
        if proof is None and not faults.outliers.any():
            return
        residual = self._weigh() + self._convert(faults.errors)
        fit = OutlierFit(self._convert, self._operator.testable / self._variances)
        if proof is None:
            faults.errors = fit.errors(residual, faults.outliers)
        else:
            faults.outliers, faults.errors = fit.find(residual, proof.outlier, self._sure)
            self._unusual = faults.outliers

    def _fit_trend(self, proof: _Proof) -> None:
        if not self._fits_trend:
            return
        screening, faults = self._screening, self.faults
        residual = self._weigh()
        residual += self._operator.centred(
            self._convert(np.broadcast_to(faults.trend, self._y.shape))
        )
        precisions = self._usual_rows() / self._variances
        trend = self._trend = screening.slow_trend(residual, precisions)
        if "drift" in screening.kinds and (screening.insists or trend.evidence > proof.drift):
            if trend.evidence > _CERTAIN.drift:
                quicker = screening.any_trend(residual, precisions)
                trend = quicker if quicker.evidence > trend.evidence + _CERTAIN.drift else trend
            faults.offset, faults.drift, self._shapes = trend.offset, trend.drift, trend.shapes
            return
        offset, spot = trend.offset_without_drift, screening.hot_spot
        shows = abs(offset) > proof.offset * trend.standard_error
        if spot and self._picture is not None:
            shows &= (
                spot.prominence(offset, self._picture) > _PROMINENT * proof.offset / _CERTAIN.offset
            )
        faults.offset = (
            offset if "offset" in screening.kinds and (screening.insists or shows) else None
        )
        faults.drift = None
