"""Solves one plane: finds Δ, searches with rows held out, runs the winner on all, and judges it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolverError
from ..sensing.noise.model import Noise, NoiseBound
from ..sensing.operators.base import Array
from .assessment.noise_level import NoiseLevel, estimate_noise
from .assessment.quality import assess
from .driver import Outcome
from .estimate import Estimate
from .fast_operator import FastOperator, Operators
from .methods.base import Method
from .methods.gaussian_prior import with_gaussian_prior
from .monitor import Monitor
from .options import Options
from .problem import Bounds, Plane
from .selection.cross_validation import CrossValidation, ValidationRun, advantage
from .selection.data_consistency import Fitted, finish_image, fit_readings
from .selection.folds import USUAL_ROWS, choose_folds

_CLEARLY_BETTER = 3.0  # in standard errors


@dataclass(frozen=True, eq=False)
class Rows:
    """An operator under one weighting of its readings, and the rows that are held out of it."""

    operator: FastOperator
    folds: Sequence[Array]


@dataclass(frozen=True, eq=False)
class PlaneSolver:
    """A method with its options, for the planes of one archive."""

    method: Method
    operators: Operators
    options: Options
    monitor: Monitor
    noise_is_known: bool

    def rows(self, plane: int, weights: Array | None) -> Rows:
        """A plane's operator and folds, under these weights of its readings."""
        operator, wanted = self.operators(plane, weights), self.method.held_out_rows or USUAL_ROWS
        folds = [] if self.options.paper else choose_folds(operator, wanted, self.noise_is_known)
        return Rows(operator, folds)

    def solve_each(
        self, y: Array, noise: Noise, bounds: Bounds, means: Sequence[float | None] | None = None
    ) -> Iterator[Estimate]:
        """Each of the (K, M) planes on its own."""
        for at, readings in enumerate(y):
            title = f"plane {at + 1} of {len(y)}" if len(y) > 1 else ""
            with self.monitor.stage(title, 1 / (len(y) - at)):
                rows = self.rows(at, noise.weights_of(at))
                estimate = self.solve(
                    rows,
                    rows.operator.form.convert(readings),
                    noise,
                    bounds,
                    mean=means[at] if means else None,
                )
            yield estimate

    def solve(
        self,
        rows: Rows,
        y: Array,
        noise: Noise,
        bounds: Bounds,
        guide: Array | None = None,
        mean: float | None = None,
    ) -> Estimate:
        """One plane, from its converted readings."""
        if self.options.paper:
            return self._run_as_given(Plane.literal(rows.operator, y, noise.variance))
        plane = replace(
            Plane.normalised(rows.operator, y, noise.variance, bounds, mean), guide=guide
        )
        blank = np.zeros(rows.operator.pixels, np.float32)
        if plane.scale == 0:
            return Estimate(plane, Outcome([blank], {}, 0, "exact"))
        if rows.folds:
            return self._tune(plane, rows.folds, noise.bound)
        if self.options.names_one_result:
            return self._run_as_given(plane)
        return Estimate(plane, Outcome([fit_readings(plane, blank, 0.0, 1.0)], {}, 0, "direct"))

    def _run_as_given(self, plane: Plane) -> Estimate:
        assert self.method.run_as_given is not None  # `Options` has checked that it applies
        with self.monitor.stage(self.options.name, 1, self.options.max_iter or 300):
            outcome = self.method.run_as_given([plane], self.options, self.monitor)
        if outcome.stop_reason == "diverged" and outcome.iterations == 0 and self.options.paper:
            raise SolverError(
                "the published iteration diverged at its first step; drop --paper, and the data "
                "will be rescaled"
            )
        return Estimate(plane, outcome)

    def _patches_do_better(self, validation: CrossValidation, trial: ValidationRun) -> bool:
        """A gradient prior erases soft marks from a noisy raster scan, where a trial is cheap."""
        plane = validation.lead
        if self.method.keeps_bounds or not (plane.noise and plane.operator.reads_every_pixel):
            return False
        from .methods import dct, tv

        if not validation.splits_noise:  # held-out pixels would test filling in, not denoising
            validation = validation.holding_out(choose_folds(plane.operator, noise_is_known=True))
            trial = tv.search(validation)
        return advantage(dct.search(validation), trial) > _CLEARLY_BETTER

    def _tune(self, plane: Plane, folds: Sequence[Array], bound: NoiseBound | None) -> Estimate:
        options, monitor, steps = self.options, self.monitor, self.method.usual_steps
        is_known, level = plane.noise is not None, NoiseLevel(plane.noise, 0.0)
        plane = replace(plane, noise_is_measured=bool(bound and bound.is_only_noise))
        if not plane.operator.is_orthonormal:
            with monitor.stage("linear estimate", 0.05, 6):
                plane = with_gaussian_prior(plane, bound, monitor)
        elif not is_known:
            with monitor.stage("noise level", 0.15, 6):
                level = estimate_noise(plane, bound, monitor)
                plane = replace(plane, noise=level.estimate)
        validation = CrossValidation([plane], folds, options, monitor, noise_is_known=is_known)
        with monitor.stage(options.name, 0.75, steps * len(folds)):
            # The last run needs the room that the states take.
            trial = replace(self.method.search(validation), states=[])
        with monitor.stage("last run", 1, steps // 3):
            outcome = trial.finish()
        fitted = Fitted(outcome.images[0])
        if not options.names_one_result:
            fitted = finish_image(validation, trial, fitted.image, self.method.softening)
        if not math.isfinite(float(fitted.image.sum(dtype=np.float64))):
            raise SolverError(f"{options.name} found no finite estimate; try another --method")
        noise = plane.noise and validation.noise_within(plane, trial.error) * plane.noise_unit
        known = {"noise_variance": noise}
        if not is_known:
            known = {"noise_variance": None, "estimated_noise_variance": noise}
        advice = {"better_method": "auto"} if self._patches_do_better(validation, trial) else {}
        outcome = replace(
            outcome, images=[fitted.image], parameters={**outcome.parameters, **known, **advice}
        )
        return Estimate(
            plane,
            outcome,
            assess(validation, trial, fitted, level),
            trial.residual * plane.scale,
            validation.readings * plane.scale,
        )
