"""Cross-validation: held-out rows choose a method's stop and its parameters, without the truth."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..driver import Iteration, Misfit, Outcome, Starts, State, advance, iterate, run
from ..fidelity.plane import Plane, Stack
from ..fidelity.row_power import row_variances
from ..monitor import Monitor
from ..options import Options
from ..result import Parameters, StopReason
from . import judge
from .folds import USUAL_ROWS

_BLOWN_UP = 100  # times the held-out error of a black picture, or of the start
_STEPS_FOR_PATIENCE = 6  # a long run progresses slowly, so it may wait a sixth of its length
_LARGEST_RATIO = 25.0  # of a row's square to what was expected: one row must not decide
_HOPELESS = 1.01  # times the risk of its start: a run that rises past this need not settle
_WORTH_RESUMING, _RESUMED_SHARE = 72, 1 / 3  # steps; and of them, to take in the held-out rows
_HURRIED_SHARE, _LEAST_RESUMED = 1 / 5, 12
_FEW_HELD = 0.025  # of the rows: more would change the path that a run takes
_BY_CHANCE = 1.25  # Δ over a held-out error that is all noise: three of its standard errors
_UNSHARED = 0.9  # of Δ: a held-out error may be so much lower by chance
_UNDERFITTED = 2.0  # times the held-out error: a sound fit misses its own rows by less than that
SPLIT = 0.5  # α: the copy that is fitted has a quarter more noise


Start = Callable[[Stack, Starts], Iteration]
Replay = Callable[[Stack, Monitor], Sequence[State]]
"""Does to other planes, in the same units, what the held-out rows chose for these."""


@dataclass(frozen=True, eq=False)
class Configuration:
    """A way to run a method."""

    start: Start
    parameters: Parameters
    max_iter: int
    patience: int
    """Steps without progress after which the run stops. 0 is for a fixed schedule."""
    min_iter: int = 0
    """Steps before which a lack of progress does not stop it."""
    stride: int = 1
    """Steps between looks at the held-out rows."""
    progress: float = 1e-3
    """The relative fall in their error that counts as progress."""
    refit_steps: int | None = None
    """Steps in which the best state takes in the held-out rows. None replays the run on all."""
    refit: Start | None = None
    """For the run on all the rows, if it differs from the others."""
    resume: Callable[[Iteration, Stack], Iteration] | None = None
    """Lets a run go on with all the rows, which spares a long one its replay."""
    settle: bool = False
    """Judge the run where its error settles, not at its lowest: the method has a fixed point."""


@dataclass(frozen=True, eq=False)
class ValidationRun:
    """The best that a configuration did on the held-out rows."""

    residual: Array
    """Plane after plane, all in the units of the first."""
    states: Sequence[Sequence[State]]
    """For each fold and plane."""
    finish: Callable[[], Outcome]
    """Runs on every measurement."""
    hidden_error: float = 0.0
    parameters: Parameters = field(default_factory=dict)
    replay: Replay | None = None

    @property
    def error(self) -> float:
        """The mean squared held-out residual."""
        return inner(self.residual, self.residual) / self.residual.size

    @property
    def risk(self) -> float:
        """The same, plus what held-out rows cannot see."""
        return self.error + self.hidden_error

    def advantage_over(self, incumbent: ValidationRun) -> float:
        """The judge's, in standard errors."""
        return judge.advantage(
            self.residual, incumbent.residual, incumbent.hidden_error - self.hidden_error
        )


class CrossValidation:
    """Runs configurations on a stack with some rows held out of every plane.

    A fold of all the rows of one plane holds out a part of their noise instead.
    """

    def __init__(
        self, stack: Stack, folds: Sequence[Array], options: Options, monitor: Monitor
    ) -> None:
        self.stack, self.folds, self.options, self.monitor = stack, folds, options, monitor
        self.lead = stack[0]
        self.held = np.concatenate(folds)
        self.fitted_share = 1 - folds[0].size / self.lead.operator.measured
        self.units = np.array([[plane.scale / self.lead.scale] for plane in stack])
        self.readings = (self.units * [plane.y[self.held] for plane in stack]).ravel()
        self.noise_gains = 1 / self.lead.weights[self.held].astype(np.float64)
        """Each held-out row's noise variance, for each unit of the plane's."""
        self.splits_noise = self.fitted_share < 0.5
        if self.splits_noise:
            self.reduced = [self._with_split_noise()]
        else:
            self.reduced = [[plane.without(rows) for plane in stack] for rows in folds]
            """For each fold, the stack without its rows."""
        self.noise_gain = float(self.noise_gains.mean())
        self.before: ValidationRun | None = None
        """The search of the same readings without their bounds, from which this one may start."""
        self.holds_few = self.fitted_share > 1 - _FEW_HELD

    def _with_split_noise(self) -> list[Plane]:
        """With n drawn like the noise, y + αn and y − n/α are independent: one fits, one tests.

        Oliveira, Lei and Tibshirani, "Unbiased risk estimation in the normal means problem via
        coupled bootstrap techniques", 2021.
        """
        plane, noise = self.lead, self.lead.noise or 0.0
        drawn = np.random.RandomState(0).standard_normal(plane.y.size)
        drawn *= np.sqrt(noise / np.where(plane.weights > 0, plane.weights, np.inf))
        self.readings, self.fitted_share = self.readings - drawn[self.held] / SPLIT, 1.0
        self.noise_gains *= 1 + SPLIT**-2
        y = buffer(drawn.size, plane.y + SPLIT * drawn)
        return [replace(plane, y=y, noise=noise * (1 + SPLIT**2))]

    def holding_out(self, folds: Sequence[Array]) -> CrossValidation:
        """The same problem with other folds."""
        return CrossValidation(self.stack, folds, self.options, self.monitor)

    def of_plane(self, at: int, trial: ValidationRun) -> tuple[CrossValidation, ValidationRun]:
        """For one plane of a stack, whose few held-out rows are pooled with its neighbours'."""
        if len(self.stack) == 1:
            return self, trial
        own = copy.copy(self)
        vars(own).pop("row_powers", None)
        count = min(math.ceil(USUAL_ROWS / self.held.size), len(self.stack))
        near = slice(first := min(max(at - count // 2, 0), len(self.stack) - count), first + count)
        readings, residuals = (
            one.reshape(len(self.stack), -1) for one in (self.readings, trial.residual)
        )
        errors = np.mean(residuals**2, axis=1, keepdims=True) + 1e-30
        # A neighbour that is plainly better or worse lends only the shape of its errors.
        by_chance = math.exp(2 * math.sqrt(4 / self.held.size))
        ratios = errors[at] / errors[near]
        units = np.sqrt(ratios / np.clip(ratios, 1 / by_chance, by_chance)) / self.units[at]
        own.stack, own.lead, own.held = [self.stack[at]], self.stack[at], np.tile(self.held, count)
        own.noise_gains = np.tile(self.noise_gains, count)
        own.readings = (readings[near] * units).ravel()
        return own, replace(trial, residual=(residuals[near] * units).ravel())

    def residual_of(self, runs: Sequence[Iteration]) -> Array:
        """The held-out readings less what each fold's run predicts."""
        predicted = [
            [plane.predicted.take(rows) for plane in iteration.planes]
            for iteration, rows in zip(runs, self.folds, strict=True)
        ]
        return self.readings - (self.units * np.concatenate(predicted, axis=1)).ravel()

    @cached_property
    def row_powers(self) -> Array:
        """The square that each row of the first plane is expected to read."""
        operator = self.lead.operator
        return row_variances(operator, self.lead.y, operator.testable, 1e-12, excludes_own=False)

    def unexplained(self, trial: ValidationRun) -> float:
        """The share of the held-out rows' signal that a trial misses, each row counting alike."""
        noises = (self.lead.noise or 0.0) * self.noise_gains
        powers = self.row_powers[self.held] + noises
        missed, signal = (
            np.mean(np.minimum(r**2 / powers, _LARGEST_RATIO))
            for r in (trial.residual, self.readings)
        )
        noise, chance = np.mean(noises / powers), math.sqrt(2 / powers.size)
        return float(
            (max(missed - noise, 0) + chance * noise + 1e-9)
            / (max(signal - noise, 0) + chance * noise + 1e-9)
        )

    def noise_within(self, plane: Plane, error: float) -> float:
        """Δ. An estimate is refuted where the held-out rows are predicted better than it allows."""
        if plane.noise_source == "given":
            return plane.noise or 0.0
        return min(plane.noise or 0.0, _BY_CHANCE * error / self.noise_gain)

    def shares_noise(self, trial: ValidationRun) -> bool:
        """Whether it predicts better than Δ allows, so that neighbours must share their noise."""
        return trial.error < _UNSHARED * (self.lead.noise or 0.0) * self.noise_gain

    def hidden_error(self, plane: Plane, misfit: float, error: float) -> float:
        """What held-out rows do not see, in their units, to be added to their error.

        Orthonormal rows hide the error that comes from fitting their noise. Rows that overlap hide
        a failure to fit the few strong ones that hold a scene, which no last fit then restores.
        """
        if not plane.operator.fitted_noise_cost:
            return max(misfit - _UNDERFITTED * error, 0.0)
        noise = 0.0 if self.splits_noise else self.noise_within(plane, error)
        ideal = noise / math.sqrt(max(error / self.noise_gain, noise, 1e-30))
        return plane.operator.fitted_noise_cost * max(ideal - math.sqrt(misfit), 0) ** 2

    def without_tuning(self, picture_of: Callable[[Plane], Array]) -> ValidationRun:
        """The run of a formula, which takes a plane and gives its flat picture."""
        predicted = [
            [plane.operator.forward(picture_of(plane))[rows] for plane in stack]
            for stack, rows in zip(self.reduced, self.folds, strict=True)
        ]
        residual = self.readings - (self.units * np.concatenate(predicted, axis=1)).ravel()
        return ValidationRun(
            residual,
            [],
            lambda: Outcome(list(map(picture_of, self.stack)), {}, 1, "validated"),
            replay=lambda stack, _: [State(picture_of(plane)) for plane in stack],
        )

    def attempt(
        self, configuration: Configuration, after: ValidationRun | None = None
    ) -> ValidationRun:
        """Run the folds in step until their pooled error stops falling."""
        afresh = [[None] * len(self.stack)] * len(self.folds)
        starts: Sequence[Starts] = after.states if after else afresh
        runs = list(map(configuration.start, self.reduced, starts))
        max_iter, tol = self.options.max_iter or configuration.max_iter, self.options.tol or 0.0
        best = _HeldOutRule(self, configuration, runs, self.reduced[0], after)
        stop_reason = iterate(runs, best, self.monitor, max_iter, tol, configuration.stride)
        is_chosen = best.steps < max_iter or not configuration.patience
        if stop_reason == "max_iter" and is_chosen and not self.options.max_iter:
            stop_reason = "validated"  # an earlier step was best, or the schedule has ended
        refit = partial(configuration.refit or configuration.start, self.stack)
        if configuration.refit_steps is None:
            begin, steps = partial(refit, starts[0]), best.steps
        else:
            begin, steps = partial(refit, best.states[0]), min(configuration.refit_steps, max_iter)

        plans = [(begin, steps)]
        if (
            configuration.resume
            and (steps >= _WORTH_RESUMING or self.lead.may_hurry)
            and best.ended_at_best
            and self.holds_few
        ):
            share = _HURRIED_SHARE if self.lead.may_hurry else _RESUMED_SHARE
            resume = partial(configuration.resume, runs[0], self.stack)
            plans.insert(0, (resume, max(round(share * steps), _LEAST_RESUMED)))

        def finish() -> Outcome:
            for start, count in plans:
                outcome = run(self.stack, start, configuration.parameters, self.monitor, count, tol)
                if outcome.stop_reason != "diverged":
                    break
            if outcome.stop_reason == "max_iter":
                return replace(outcome, stop_reason=stop_reason)
            return outcome

        replay = partial(
            _replay, configuration, best.steps, max_iter, after.replay if after else None
        )
        return ValidationRun(
            best.residual, best.states, finish, best.hidden_error, configuration.parameters, replay
        )

    def repeat(
        self, before: ValidationRun, start: Start, steps: int, parameters: Parameters
    ) -> ValidationRun:
        """Go on from planes much like these, on all the rows. Their residual stands for ours."""
        begun, count = list[Iteration](), len(self.stack)

        def begin() -> Iteration:
            begun[:] = [start(self.stack, before.states[0][:count])]
            return begun[0]

        outcome = run(self.stack, begin, parameters, self.monitor, steps)
        if outcome.stop_reason == "max_iter":
            outcome = replace(outcome, stop_reason="validated")
        states = [[plane.state for plane in begun[0].planes]]
        return ValidationRun(before.residual[: self.readings.size], states, lambda: outcome)

    def improve(
        self,
        first: Configuration | ValidationRun,
        moves: Sequence[Callable[[ValidationRun], Configuration]],
        repeats: int,
    ) -> ValidationRun:
        """After the first run, try each move from the best so far, and again those that helped."""
        incumbent = self.attempt(first) if isinstance(first, Configuration) else first
        for _ in range(repeats):
            helpful = []
            for move in moves:
                if not incumbent.error:  # nothing is left to gain, nor to scale a restart by
                    return incumbent
                challenger = self.attempt(move(incumbent), incumbent)
                lead = challenger.advantage_over(incumbent)
                if lead > judge.BETTER:
                    incumbent = challenger
                if lead > judge.CLEARLY_BETTER:
                    helpful.append(move)
                del challenger  # the next one needs its room
            moves = helpful
        return incumbent


def _replay(
    configuration: Configuration,
    steps: int,
    max_iter: int,
    before: Replay | None,
    stack: Stack,
    monitor: Monitor,
) -> Sequence[State]:
    last, starts = configuration.refit or configuration.start, cast(Starts, [None] * len(stack))
    runs = [(last, steps)]
    if configuration.settle:  # its fixed point does not depend on the runs that led there
        runs = [(last, configuration.refit_steps or steps)] * 2
    else:
        starts = before(stack, monitor) if before else starts
        if configuration.refit_steps:
            runs = [(configuration.start, steps), (last, configuration.refit_steps)]
    for start, count in runs:
        advance(iteration := start(stack, starts), monitor, min(count, max_iter))
        starts = [plane.state for plane in iteration.planes]
    return starts


class _HeldOutRule:
    """Keeps the iterate of least risk, and stops the run once that has long stopped falling."""

    def __init__(
        self,
        validation: CrossValidation,
        configuration: Configuration,
        runs: Sequence[Iteration],
        first_fold: Stack,
        after: ValidationRun | None,
    ) -> None:
        self._validation, self._configuration, self._runs = validation, configuration, runs
        self._gauges = list(map(Misfit, first_fold, runs[0].planes))
        self.states = [[plane.state.copy() for plane in iteration.planes] for iteration in runs]
        self.residual = after.residual if after else validation.readings
        self.steps, self.hidden_error = 0, 0.0
        self._ceiling = _BLOWN_UP * max(inner(r, r) for r in (validation.readings, self.residual))
        self._least = self._mark = math.inf
        self._marked_at = 0
        self._hopeless = _HOPELESS * after.risk * after.residual.size if after else math.inf
        self.ended_at_best = False

    def _hidden_error(self, residual: Array) -> float:
        validation = self._validation
        own = residual.reshape(len(validation.stack), -1) / validation.units
        parts = [
            validation.hidden_error(plane, gauge(), inner(errors, errors) / errors.size)
            for plane, gauge, errors in zip(validation.stack, self._gauges, own, strict=True)
        ]
        return float(np.dot(parts, validation.units.ravel() ** 2)) / len(parts)

    def __call__(self, steps: int) -> StopReason | None:
        configuration, residual = self._configuration, self._validation.residual_of(self._runs)
        risk = inner(residual, residual)
        if not risk <= self._ceiling:
            self.ended_at_best = False
            return "diverged"
        hidden_error = self._hidden_error(residual)
        risk += hidden_error * residual.size
        is_lost = (
            configuration.settle
            and steps >= configuration.min_iter
            and risk > max(self._least, self._hopeless)
        )
        self.ended_at_best = risk < (1 + configuration.progress) * self._least
        if risk < self._least or configuration.settle:
            self._least, self.steps = risk, steps
            self.residual, self.hidden_error = residual, hidden_error
            for kept, iteration in zip(self.states, self._runs, strict=True):
                for state, plane in zip(kept, iteration.planes, strict=True):
                    state.take(plane.state)
        if is_lost:
            return "validated"
        fall = self._mark - risk
        if (abs(fall) if configuration.settle else fall) > configuration.progress * risk:
            self._mark, self._marked_at = risk, steps
        patience = max(configuration.patience, self._marked_at // _STEPS_FOR_PATIENCE)
        return (
            "validated"
            if steps >= max(self._marked_at + patience, configuration.min_iter)
            else None
        )
