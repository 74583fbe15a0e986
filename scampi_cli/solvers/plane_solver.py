"""Solves an exposure: searches with rows held out, runs the winner on all, and assesses it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import SolverError
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from .assessment.quality import assess
from .driver import Outcome
from .estimate import Estimate
from .fidelity.gaussian_prior import with_gaussian_prior
from .fidelity.linear import linear_estimate, name_of_linear_estimate
from .fidelity.operator import FastOperator, Operators
from .fidelity.plane import Bounds, Plane
from .methods.base import Method
from .monitor import Monitor
from .options import Options
from .selection.blending import blend, weights_of
from .selection.cross_validation import CrossValidation, Replay, ValidationRun
from .selection.folds import USUAL_ROWS, choose_folds
from .selection.judge import CLEARLY_BETTER, SURELY_BETTER
from .selection.last_fit import last_fit

# Of the plain picture's variance. Past it the work is denoising, at which patches beat gradients.
_MOSTLY_NOISE = 0.2
_IN_DOUBT = 1.0  # in standard errors: with less of a lead, a rival keeps half


@dataclass(frozen=True, eq=False)
class PlaneSolver:
    """A method with its options, for the exposures of one scan."""

    method: Method
    operators: Operators
    options: Options
    monitor: Monitor
    searches: dict[bool, tuple[CrossValidation, ValidationRun]] | None = None
    """For a lone exposure: its searches so far, without bounds and within them."""
    is_draft: bool = False
    """Whether a fold's picture may stand for the last run's."""

    def folds(self, operator: FastOperator) -> list[Array]:
        """The rows that this method holds out."""
        if self.options.paper:
            return []
        needed = USUAL_ROWS * operator.dilution
        return choose_folds(operator, max(self.method.held_out_rows or 0, needed), needed)

    def plane(
        self,
        operator: FastOperator,
        rows: Array,
        noise: Noise,
        bounds: Bounds,
        mean: float | None = None,
    ) -> Plane:
        """The problem of these converted readings, ready for a method."""
        if self.options.paper:
            return Plane.literal(operator, rows, noise.variance)
        return with_gaussian_prior(
            Plane.normalised(operator, rows, noise, bounds, mean), self.monitor
        )

    def solve_each(
        self, y: Array, noise: Noise, bounds: Bounds, means: Sequence[float | None]
    ) -> Iterator[Estimate]:
        """Each row of (exposures, M) readings on its own."""
        for at, readings in enumerate(y):
            title = f"plane {at + 1} of {len(y)}" if len(y) > 1 else ""
            with self.monitor.stage(title, 1 / (len(y) - at)):
                operator = self.operators(at, noise.weights_of(at))
                plane = self.plane(operator, operator.convert(readings), noise, bounds, means[at])
                estimate = self.solve(plane)
            yield estimate

    def solve(self, plane: Plane, folds: Sequence[Array] | None = None) -> Estimate:
        """One exposure, by default with the method's own folds."""
        return self.solve_and_keep(plane, folds)[0]

    def solve_and_keep(
        self, plane: Plane, folds: Sequence[Array] | None = None
    ) -> tuple[Estimate, Replay | None]:
        """With the way to do the same to others, where held-out rows chose one."""
        if plane.scale == 0:
            flat = Outcome([np.zeros(plane.operator.pixels)], {}, 0, "exact")
            return _unassessed(plane, flat), None
        if folds is None and (folds := self.folds(plane.operator)) and plane.noise:
            folds = plane.operator.denoising_folds or folds
        if folds:
            validation, trial = self._searched(plane, folds)
            if self.is_draft and trial.states:
                images = [trial.states[0][0].image[: plane.operator.pixels]]
                trial = replace(trial, finish=lambda: Outcome(images, {}, 0, "validated"))
            with self.monitor.stage("last run", 1, self.method.usual_steps // 3):
                return self.finish(validation, trial)[0], trial.replay
        if self.options.names_one_result:
            return _unassessed(plane, self._run_as_given(plane)), None
        return _unassessed(plane, Outcome([linear_estimate(plane)], {}, 0, "direct")), None

    def _searched(
        self, plane: Plane, folds: Sequence[Array]
    ) -> tuple[CrossValidation, ValidationRun]:
        searches = {} if self.searches is None else self.searches
        if (is_bounded := bool(plane.bounds)) not in searches:
            validation = CrossValidation([plane], folds, self.options, self.monitor)
            validation.before = searches[False][1] if False in searches else None
            with self.monitor.stage(self.options.name, 0.75, self.method.usual_steps * len(folds)):
                own = self.method.search(validation)
                # Only a draft keeps its states: the last run needs their room.
                states, own = own.states if self.is_draft else [], replace(own, states=[])
                searches[is_bounded] = (
                    validation,
                    replace(self._blended(validation, own), states=states),
                )
        return searches[is_bounded]

    def _blended(self, validation: CrossValidation, trial: ValidationRun) -> ValidationRun:
        """The method's best run, blended with the linear estimate unless it clearly needs none."""
        if self.options.names_one_result:
            return trial
        if validation.lead.may_be_points and validation.lead.bounds:
            from .methods import points

            rival = points.search(validation)
            lead = rival.advantage_over(trial)
            if lead > -_IN_DOUBT and not validation.shares_noise(rival):
                runs = {"points": rival, self.method.name: trial}
                shares = {"points": 1.0} if lead > SURELY_BETTER else dict.fromkeys(runs, 0.5)
                return blend(runs, validation.lead.noise_unit, shares)
        linear = validation.without_tuning(linear_estimate)
        runs = {self.method.name: trial, name_of_linear_estimate(validation.lead): linear}
        both = blend(runs, unit := validation.lead.noise_unit)
        share, lead = weights_of(runs)[self.method.name], trial.advantage_over(linear)
        if validation.lead.strength_is_known:  # the method cannot have been tuned astray
            share = 1.0 if lead > 0 else min(share, 0.5)
        elif lead < _IN_DOUBT:
            share = min(share, 0.5)
        elif lead > CLEARLY_BETTER > both.advantage_over(trial):
            share = 1.0
        return blend(runs, unit, dict(zip(runs, (share, 1 - share), strict=True)))

    def finish(self, validation: CrossValidation, trial: ValidationRun) -> list[Estimate]:
        """Run the winner on all the rows, and then fit and assess each plane of the stack."""
        outcome, estimates = trial.finish(), []
        residuals, readings = (
            validation.lead.scale * one.reshape(len(validation.stack), -1)
            for one in (trial.residual, validation.readings)
        )
        for at, (plane, image) in enumerate(zip(validation.stack, outcome.images, strict=True)):
            own, pooled = validation.of_plane(at, trial)
            fitted, kept_noise = last_fit(own, pooled, image, self.method.softening)
            image = image if self.options.names_one_result else fitted
            if not math.isfinite(float(image.sum(dtype=np.float64))):
                raise SolverError(
                    f"{self.options.name} found no finite estimate; try another --method"
                )
            noise = plane.noise and own.noise_within(plane, pooled.error) * plane.noise_unit
            parameters = {**outcome.parameters, "noise_variance": noise}
            if plane.noise_source != "given":
                parameters |= {"noise_variance": None, "estimated_noise_variance": noise}
            if self.method.needs_amp and plane.operator.rate * (plane.noise or 0) > _MOSTLY_NOISE:
                parameters["better_method"] = "auto"
            history = () if at else outcome.history
            estimates.append(
                Estimate(
                    plane.restore(image),
                    replace(outcome, images=(), parameters=parameters, history=history),
                    assess(own, pooled, image, kept_noise),
                    residuals[at],
                    readings[at],
                )
            )
        return estimates

    def _run_as_given(self, plane: Plane) -> Outcome:
        assert self.method.run_as_given is not None  # `Options` has checked that it applies
        with self.monitor.stage(self.options.name, 1, self.options.max_iter or 300):
            outcome = self.method.run_as_given([plane], self.options, self.monitor)
        if outcome.stop_reason == "diverged" and outcome.iterations == 0 and self.options.paper:
            raise SolverError(
                "the published iteration diverged at its first step; drop --paper, and the data "
                "will be rescaled"
            )
        return outcome


def _unassessed(plane: Plane, outcome: Outcome) -> Estimate:
    return Estimate(plane.restore(outcome.images[0]), replace(outcome, images=()))
