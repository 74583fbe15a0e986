"""Held-out measurements choose every stop and parameter, so the truth is never needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..sensing.operator import Array
from .driver import Iteration, Misfit, Monitor, Outcome, Parameters, run
from .options import Options
from .problem import Camera, Problem, inner

_SHARE = 0.02
_WANTED, _PLENTY = 400, 20_000  # held-out rows over all the folds
_WANTED_BY_AUTO = 1600  # on a cartoon, methods decibels apart differ by 1% of the noise
_LARGEST_SHARE, _MOST_FOLDS = 0.08, 4
_LEAST_ROWS = 8
_STRONGEST_SHARE = 0.1  # of ordered patterns: they carry the picture, and stay in every fit


def choose_folds(camera: Camera, method: str) -> list[Array]:
    """Disjoint sets of rows to hold out: one for a large problem, and none for a tiny one."""
    eligible = np.flatnonzero(~camera.anchors & (camera.weights >= 0.25))
    if eligible.size < _LEAST_ROWS:
        return []
    if not camera.is_random:
        by_power = eligible[np.argsort(camera.smooth_power[eligible], kind="stable")]
        eligible = np.sort(by_power[: math.ceil((1 - _STRONGEST_SHARE) * eligible.size)])
    wanted = _WANTED_BY_AUTO if method == "auto" else _WANTED
    size = min(max(_SHARE * camera.rows, wanted), _PLENTY, _LARGEST_SHARE * eligible.size)
    size = math.ceil(size)
    count = min(max(round(_WANTED / size), 1), _MOST_FOLDS)
    drawn = np.random.RandomState(0).permutation(eligible)
    return [np.sort(drawn[fold * size : (fold + 1) * size]) for fold in range(count)]


@dataclass(frozen=True, eq=False)
class Recipe:
    """A way to run a method: `start(problem, state)` begins from an earlier state, or None."""

    start: Callable[[Problem, Array | None], Iteration]
    parameters: Parameters
    max_iter: int
    patience: int
    """Steps without progress after which the run stops; a long run gets more."""
    min_iter: int = 0
    """Steps before which a lack of progress does not stop it."""
    stride: int = 1
    """Steps between looks at the held-out rows."""
    progress: float = 1e-3
    """The relative fall in their error that counts as progress."""
    refit: Callable[[Problem, Array], Iteration] | None = None
    refit_steps: int = 0
    """How the best state takes in the held-out rows. Without it, the run is replayed on all."""
    settle: bool = False
    """Judge the run where its error settles, not at its lowest: the method has a fixed point."""


@dataclass(frozen=True, eq=False)
class Trial:
    """The best that a recipe did on the held-out rows."""

    residual: Array
    states: Sequence[Array]
    """One for each fold."""
    finish: Callable[[], Outcome]
    """Runs on every measurement."""
    steps: int = 0
    overfit: float = 0.0

    @property
    def error(self) -> float:
        return inner(self.residual, self.residual) / self.residual.size

    @property
    def risk(self) -> float:
        return self.error + self.overfit


class Validation:
    def __init__(
        self,
        problem: Problem,
        folds: list[Array],
        options: Options,
        monitor: Monitor,
        noise_is_told: bool,
    ) -> None:
        self.problem, self.options, self.monitor = problem, options, monitor
        self.noise_is_told, self._folds = noise_is_told, folds
        self._problems = [problem.without(rows) for rows in folds]
        self.fitted_share = 1 - folds[0].size / problem.camera.rows
        held = np.concatenate(folds)
        self.readings = problem.y[held].astype(np.float64)
        self.noise_gain = float(np.mean(1 / problem.weights[held]))
        """The held-out rows' noise variance, for each unit of the problem's."""
        level = (
            problem.offset / problem.scale * problem.camera.flat_response[held].astype(np.float64)
        )
        self.spread = float(np.std(self.readings + level))
        """The standard deviation of the held-out readings as they were taken."""

    def _overfit(self, misfit: float, error: float) -> float:
        """The error inside the measured subspace that comes from fitting the noise.

        Held-out rows do not see it. It is put in their units, to be added to their error.
        """
        camera, noise = self.problem.camera, self.problem.noise or 0.0
        rate = min(camera.rows / camera.size, 0.9)
        wanted = noise / math.sqrt(max(error / self.noise_gain, noise, 1e-30))
        excess = wanted - math.sqrt(misfit)
        if excess < 0:  # the last step mends a loose fit, but less well with ordered patterns
            excess *= 0.0 if camera.is_random else 0.5
        return rate / (1 - rate) * excess**2

    def attempt(self, recipe: Recipe, after: Trial | None = None) -> Trial:
        """Run the folds in step until their pooled error stops falling."""
        starts: Sequence[Array | None] = after.states if after else [None] * len(self._folds)
        runs = [recipe.start(*pair) for pair in zip(self._problems, starts, strict=True)]
        max_iter = self.options.max_iter or recipe.max_iter
        tol = self.options.tol or 0.0
        states = [iteration.state.copy() for iteration in runs]
        best = after.residual if after else self.readings
        ceiling = 100 * max(inner(self.readings, self.readings), inner(best, best))
        least = mark = math.inf
        gauge, best_overfit = Misfit(self._problems[0], runs[0]), 0.0
        steps = best_steps = mark_steps = 0
        stop_reason = "max_iter" if self.options.max_iter else "validated"
        while steps < max_iter:
            stride = min(recipe.stride, max_iter - steps)
            for iteration in runs * stride:
                self.monitor.step(iteration)
            steps += stride
            predicted = [it.predicted[rows] for it, rows in zip(runs, self._folds, strict=True)]
            residual = self.readings - np.concatenate(predicted)
            error = inner(residual, residual)
            if not error <= ceiling:
                stop_reason = "diverged"
                break
            overfit = self._overfit(gauge(), error / residual.size)
            error += overfit * residual.size
            if error < least or recipe.settle:
                least, best, best_steps, best_overfit = error, residual, steps, overfit
                for state, iteration in zip(states, runs, strict=True):
                    state[:] = iteration.state
            if (abs(mark - error) if recipe.settle else mark - error) > recipe.progress * error:
                mark, mark_steps = error, steps
            if steps > 1 and max(iteration.change for iteration in runs) < tol:
                stop_reason = "converged"
                break
            if steps >= max(mark_steps + max(recipe.patience, mark_steps // 6), recipe.min_iter):
                stop_reason = "validated"
                break
        first_start, first_state = starts[0], states[0]

        def finish() -> Outcome:
            problem = self.problem
            if recipe.refit is None:
                begin, limit = partial(recipe.start, problem, first_start), best_steps
            else:
                begin = partial(recipe.refit, problem, first_state)
                limit = min(recipe.refit_steps, max_iter)
            outcome = run(problem, begin, recipe.parameters, self.monitor, limit, tol)
            if outcome.stop_reason == "max_iter":
                return replace(outcome, stop_reason=stop_reason)
            return outcome

        return Trial(best, states, finish, best_steps, best_overfit)

    def improve(
        self, incumbent: Trial, moves: Sequence[Callable[[Trial], Recipe]], repeats: int
    ) -> Trial:
        """Try each move from the best state so far, and go round again with those that helped."""
        for _ in range(repeats):
            helpful = []
            for move in moves:
                challenger = self.attempt(move(incumbent), incumbent)
                advantage = _advantage(challenger, incumbent)
                if advantage > 0.5:
                    incumbent = challenger
                if advantage > 2:
                    helpful.append(move)
            moves = helpful
        return incumbent


def _advantage(challenger: Trial, incumbent: Trial) -> float:
    """The fall in held-out error, in standard errors of the paired difference."""
    gains = incumbent.residual**2 - challenger.residual**2
    spread = float(gains.std()) / math.sqrt(gains.size) + 1e-3 * incumbent.error + 1e-12
    return (incumbent.risk - challenger.risk) / spread
