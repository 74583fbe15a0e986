"""Frames or bands, window by window, so that working memory does not grow with their number.

There are three strategies, and none always wins: each plane on its own, a prior across neighbouring
planes, and principal components. Held-out readings blend them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from ...sensing.measurements import Measurements
from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..assessment.noise_level import estimate_noise
from ..estimate import Estimate, Summary, pooled, summary_of
from ..methods import across_planes
from ..methods.gaussian_prior import with_gaussian_prior
from ..plane_solver import PlaneSolver, Rows
from ..problem import Bounds, Plane
from ..result import Solution
from ..selection.cross_validation import CrossValidation, ValidationRun
from ..selection.folds import splits_noise
from .components import Components, mixed, principal_components
from .means import dead_planes
from .window import Strategy, blended, shares_of, strategy_of_estimates, strategy_of_trial

SEPARATE, NEIGHBOURS, COMPONENTS = STRATEGIES = "separate", "neighbours", "components"
_WINDOW, _LEAST_WINDOW, _WINDOW_PIXELS = 24, 8, 1 << 21
_NOISE_SAMPLES = 3  # planes
_MOST_COMPONENTS, _FEW_COMPONENTS = 40, 3  # for bands; and for a video that must keep its rate
_LONG = 48  # planes, beyond which a way with a small share is dropped to keep the rate
_WORTH_KEEPING, _WORTH_SLOWING = 0.1, 0.3  # shares
_SURPRISE, _RETRY_EVERY = 2.0, 8  # times the last window's held-out error, as at a cut; windows
_AS_GOOD = 1.15  # times the least held-out error: then a few components serve for many planes
_LANE = 8  # frames, each of which starts from the one before
_ALIKE = 1.0  # of a frame's energy: if it differs by more from the one before, it starts afresh


@dataclass(frozen=True, eq=False)
class _Solved:
    planes: list[tuple[Array, Summary]]
    shares: dict[str, float] = field(default_factory=dict)
    error: float = 0.0
    """On the held-out rows."""
    components_suffice: bool = False
    separate: tuple[CrossValidation, ValidationRun] | None = None


class StackSolver:
    """Solves frames or bands in windows, together where that predicts better."""

    def __init__(
        self,
        solver: PlaneSolver,
        measurements: Measurements,
        y: Array,
        noise: Noise,
        bounds: Bounds,
        means: Sequence[float | None] | None,
    ) -> None:
        self._solver, self._y, self._noise, self._bounds = solver, y, noise, bounds
        self._means = means or [None] * len(y)
        self._is_dense, self._shares_patterns = (
            measurements._operator.is_dense,
            not measurements._planes_differ,
        )
        self._is_dead = dead_planes(y)
        self._live = np.flatnonzero(~self._is_dead)
        self._is_long = self._live.size > _LONG
        self._is_hurried = (
            self._is_long and bool(solver.method.follow) and measurements._plane_kind == "frames"
        )
        self._size = min(
            max(_WINDOW_PIXELS // math.prod(measurements.shape), _LEAST_WINDOW), _WINDOW
        )
        self._variance, self._ceiling = noise.variance, 0.0
        self._components: tuple[Components, list[Estimate]] | None = None

    def solve(self, pixels: Array) -> Solution:
        """Fill `pixels`, window by window."""
        with self._solver.monitor.stage("principal components", 0.1):
            self._find_components()
        self._find_noise()
        strategies, summaries = self._strategies(), dict[int, Summary]()
        in_lanes = (
            self._is_hurried
            and self._shares_patterns
            and COMPONENTS not in strategies
            and SEPARATE in strategies
        )
        for window, solved in self._in_lanes() if in_lanes else self._in_windows(strategies):
            for at, (image, summary) in zip(window.tolist(), solved.planes, strict=True):
                pixels[at], summaries[at] = image, summary
        for at in np.flatnonzero(self._is_dead).tolist():
            estimate = self._alone(at, self._rows(at))
            pixels[at], summaries[at] = (
                estimate.pixels,
                replace(summary_of(estimate), assessment=None),
            )
        return self._solution(pixels, [summaries[at] for at in range(len(pixels))], strategies)

    def _stage(self, window: Array, done: int) -> AbstractContextManager[None]:
        title = f"{done} of {len(self._y)} planes done"
        return self._solver.monitor.stage(title, window.size / (self._live.size - done))

    def _in_windows(self, every: list[str]) -> Iterator[tuple[Array, _Solved]]:
        wanted, last_error, done = every, math.inf, 0
        for number, window in enumerate(
            np.array_split(self._live, math.ceil(self._live.size / self._size) or 1)
        ):
            is_settled = wanted == [COMPONENTS]  # they were found in all the planes
            tried = every if number % _RETRY_EVERY == 0 and not is_settled else wanted
            with self._stage(window, done):
                solved = self._solve_window(window, tried)
                if solved.error > _SURPRISE * last_error and tried != every:
                    solved = self._solve_window(window, every)
            if self._is_long and (shares := solved.shares):
                least = min(
                    _WORTH_SLOWING if self._is_hurried else _WORTH_KEEPING, max(shares.values())
                )
                wanted = [name for name in every if shares.get(name, 0) >= least]
                wanted = [COMPONENTS] if solved.components_suffice else wanted
            last_error, done = solved.error, done + window.size
            yield window, solved

    def _in_lanes(self) -> Iterator[tuple[Array, _Solved]]:
        """Stretches of the video run side by side, so that threads can take whole frames."""
        done = 0
        for block in np.array_split(self._live, math.ceil(self._live.size / self._size / _LANE)):
            length, before = min(_LANE, math.ceil(block.size / _LEAST_WINDOW)), None
            for window in (block[step::length] for step in range(length)):
                with self._stage(window, done):
                    solved = self._solve_window(window, [SEPARATE], before)
                before, done = solved.separate, done + window.size
                yield window, solved

    def _solution(self, pixels: Array, summaries: list[Summary], strategies: list[str]) -> Solution:
        each = [one.outcome.parameters.get("joined", {SEPARATE: 1.0}) for one in summaries]
        shares = {
            name: float(np.mean([own.get(name, 0.0) for own in each if isinstance(own, dict)]))
            for name in STRATEGIES
        }
        solution = pooled(pixels, summaries, "joint" if shares[SEPARATE] < 1 else "separate")
        warnings, dead = list(solution.warnings), np.flatnonzero(self._is_dead).tolist()
        if dead:
            listing = ", ".join(map(str, dead[:8])) + ", ..." * (len(dead) > 8)
            warnings.append(
                f"plane {listing} (counted from 0) seems dead or saturated, and was solved on its "
                "own"
            )
        if self._solver.options.planes == "joint" and strategies == [SEPARATE]:
            warnings.append(
                "this method cannot join these planes, so they were solved one by one; try "
                "--method dct"
            )
        count = len(self._components[1]) if self._components and shares[COMPONENTS] else None
        parameters = {
            **solution.parameters,
            "joined": shares,
            "components": count,
            "dead_planes": dead,
        }
        return replace(solution, parameters=parameters, warnings=warnings)

    def _strategies(self) -> list[str]:
        joint = [NEIGHBOURS] * (self._solver.method.joins_planes and self._live.size > 1) + [
            COMPONENTS
        ] * bool(self._components)
        return joint if joint and self._solver.options.planes == "joint" else [SEPARATE, *joint]

    def _rows(self, at: int) -> Rows:
        """A matrix would need a factorisation for each weighting, so its outliers are filled in."""
        return self._solver.rows(at, None if self._is_dense else self._noise.weights_of(at))

    def _plane(self, at: int, rows: Rows) -> Plane:
        y = rows.operator.form.convert(self._y[at])
        plane = Plane.normalised(rows.operator, y, self._variance, self._bounds, self._means[at])
        bound = self._noise.bound
        return replace(plane, noise_is_measured=bool(bound and bound.is_only_noise))

    def _alone(self, at: int, rows: Rows) -> Estimate:
        y = rows.operator.form.convert(self._y[at])
        return self._solver.solve(rows, y, self._noise, self._bounds, mean=self._means[at])

    def _find_noise(self) -> None:
        """Once for all the planes."""
        if self._variance is not None or not self._solver.method.joins_planes:
            return
        levels = []
        for at in np.unique(
            self._live[np.linspace(0, self._live.size - 1, _NOISE_SAMPLES).astype(int)]
        ).tolist():
            rows = self._rows(at)
            if rows.folds and (plane := self._plane(at, rows)).scale:
                level = estimate_noise(plane, self._noise.bound, self._solver.monitor)
                if level.estimate is not None:
                    levels.append(np.array([level.estimate, level.ceiling]) * plane.noise_unit)
        if levels:
            self._variance, self._ceiling = np.median(levels, axis=0).tolist()

    def _find_components(self) -> None:
        solver, count = self._solver, self._live.size
        if not self._shares_patterns or count < 2:
            return
        most = min(count // 2 + 1, _MOST_COMPONENTS)
        if self._is_hurried:
            most = min(_FEW_COMPONENTS + count // 100, most)
        rows = solver.rows(0, None)
        y = self._y[self._live] if self._is_dead.any() else self._y
        if not rows.folds or splits_noise(rows.operator, rows.folds):
            return
        if found := principal_components(rows.operator, y, self._noise.variance, most):
            self._variance = found.noise
            estimates = []
            for number, own in enumerate(found.rows):
                with solver.monitor.stage("", 1 / (len(found.rows) - number)):
                    estimates.append(
                        solver.solve(rows, own, Noise(found.noise * found.noise_left[number]), None)
                    )
            self._components = found, estimates

    def _validation(
        self, window: Array, each: Sequence[Rows], scale: float | None
    ) -> CrossValidation | None:
        """On rows that every plane can spare. None if there are none, or a plane is flat."""
        solver, lead = self._solver, self._solver.rows(0, None) if self._components else each[0]
        if not lead.folds or len({one.operator.rows for one in [lead, *each]}) > 1:
            return None
        is_usable = np.all([one.operator.testable for one in each], axis=0)
        folds = [fold[is_usable[fold]] for fold in lead.folds]
        stack = [self._plane(at, rows) for at, rows in zip(window.tolist(), each, strict=True)]
        if not all(map(len, folds)) or not all(scales := [plane.scale for plane in stack]):
            return None
        stack = [plane.rescaled(scale or math.hypot(*scales) / window.size**0.5) for plane in stack]
        if not lead.operator.is_orthonormal:
            stack = [with_gaussian_prior(plane, None, solver.monitor) for plane in stack]
        return CrossValidation(
            stack, folds, solver.options, solver.monitor, self._noise.variance is not None
        )

    def _solve_window(
        self,
        window: Array,
        names: list[str],
        before: tuple[CrossValidation, ValidationRun] | None = None,
    ) -> _Solved:
        solver, method = self._solver, self._solver.method
        if names == [COMPONENTS]:
            strategy = self._from_components(window, solver.rows(0, None).folds[0])
            return _Solved(
                list(blended({COMPONENTS: strategy}, {COMPONENTS: np.ones(window.size)}))
            )
        each = [self._rows(at) for at in window.tolist()]
        is_plain = names == [SEPARATE] and not method.follow
        every_fold = (
            None
            if is_plain
            else self._validation(window, each, before[0].lead.scale if before else None)
        )
        if every_fold is None:
            return _Solved(
                [(one.pixels, summary_of(one)) for one in self._each_alone(window, each)]
            )
        # The planes together have enough rows in one fold.
        count = math.ceil(len(every_fold.folds) / window.size)
        validation, unit = every_fold.holding_out(every_fold.folds[:count]), every_fold.lead.scale
        runs, strategies = dict[str, ValidationRun](), dict[str, Strategy]()
        for number, name in enumerate(names):
            with solver.monitor.stage(name, 1 / (len(names) - number + 0.3), 30):
                if name == NEIGHBOURS:
                    runs[name] = across_planes.search(
                        validation, runs.get(SEPARATE), self._is_hurried
                    )
                elif name == COMPONENTS:
                    strategies[name] = self._from_components(window, validation.held)
                elif method.follow is None:
                    estimates = self._each_alone(
                        window, [Rows(one.operator, every_fold.folds) for one in each]
                    )
                    strategies[name] = strategy_of_estimates(estimates, validation.held.size)
                elif before and _is_like(validation, before[0]):
                    runs[name] = method.follow(validation, before[1])
                else:
                    runs[name] = method.search(validation)
        residuals = {
            name: unit * one.residual.reshape(window.size, -1) for name, one in runs.items()
        }
        residuals |= {name: strategy.residual for name, strategy in strategies.items()}
        shares = shares_of(residuals)
        for name, trial in runs.items():
            if shares[name].any():
                strategies[name] = strategy_of_trial(
                    validation, trial, method.softening, self._ceiling / validation.lead.noise_unit
                )
        errors = {name: float(np.mean((one / unit) ** 2)) for name, one in residuals.items()}
        return _Solved(
            list(blended(strategies, shares)),
            {name: float(own.mean()) for name, own in shares.items()},
            min(errors.values()),
            errors.get(COMPONENTS, math.inf) < _AS_GOOD * min(errors.values()),
            (validation, runs[SEPARATE]) if SEPARATE in runs else None,
        )

    def _each_alone(self, window: Array, each: Sequence[Rows]) -> list[Estimate]:
        estimates = []
        for number, (at, rows) in enumerate(zip(window.tolist(), each, strict=True)):
            with self._solver.monitor.stage("", 1 / (window.size - number)):
                estimates.append(self._alone(at, rows))
        return estimates

    def _from_components(self, window: Array, held: Array) -> Strategy:
        assert self._components is not None
        (found, estimates), rows = self._components, self._solver.rows(0, None)
        places = np.searchsorted(self._live, window)
        return mixed(found, estimates, places, rows, self._y[window], held)


def _is_like(validation: CrossValidation, before: CrossValidation) -> bool:
    pairs = zip(validation.stack, before.stack, strict=False)
    return all(
        inner(now.y - then.y, now.y - then.y) < _ALIKE * inner(now.y, now.y) for now, then in pairs
    )
