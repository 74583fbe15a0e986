"""Frames or bands, window by window, so that working memory does not grow with their number.

There are three strategies, and none always wins: each plane on its own, a prior across neighbouring
planes, and principal components. The judge blends them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ...sensing.scan import Scan
from ..estimate import Estimate, blended, pooled
from ..fidelity.gaussian_prior import with_gaussian_prior
from ..fidelity.plane import Bounds, Plane
from ..methods import across_planes
from ..plane_solver import PlaneSolver
from ..result import Solution
from ..selection import judge
from ..selection.cross_validation import CrossValidation, ValidationRun
from .components import Components, planes_from, principal_components
from .dead_planes import dead_planes

SEPARATE, NEIGHBOURS, COMPONENTS = STRATEGIES = "separate", "neighbours", "components"
_WINDOW, _LEAST_WINDOW, _WINDOW_PIXELS = 24, 8, 1 << 21
_MOST_COMPONENTS, _FEW_COMPONENTS = 40, 3  # for bands; and for a video that must keep its rate
_LONG = 48  # planes, beyond which a strategy with a small share is dropped to keep the rate
_WORTH_KEEPING, _WORTH_SLOWING = 0.1, 0.3  # shares
_SCENE_CUT, _RETRY_EVERY = 2.0, 8  # times the last window's held-out error; and in windows
_AS_GOOD = 1.15  # times the least held-out error: then a few components serve for many planes
_LANE = 8  # frames, each of which starts from the one before
_ALIKE = 1.0  # of a frame's energy: if it differs by more from the one before, it starts afresh

_Run = tuple[CrossValidation, ValidationRun]


@dataclass(frozen=True, eq=False)
class _Solved:
    planes: list[Estimate]
    shares: dict[str, float] = field(default_factory=dict)
    error: float = 0.0
    """On the held-out rows."""
    components_suffice: bool = False
    separate: _Run | None = None


class StackSolver:
    """Solves frames or bands in windows, together where that predicts better."""

    def __init__(self, solver: PlaneSolver, scan: Scan, y: Array, noise: Noise) -> None:
        self._solver, self._scan, self._y, self._noise = solver, scan, y, noise
        self._bounds: Bounds = None
        self._means, self._is_dead = scan.borrowed_means(y), dead_planes(y)
        self._live = np.flatnonzero(~self._is_dead)
        self._is_long = self._live.size > _LONG
        self._keeps_rate = (
            self._is_long and bool(solver.method.follow) and scan.exposures_are == "frames"
        )
        pixels = scan.planes_each * math.prod(scan.shape)
        self._size = min(max(_WINDOW_PIXELS // pixels, _LEAST_WINDOW), _WINDOW)
        self._components: tuple[Components, list[Estimate]] | None = None
        with solver.monitor.stage("principal components", 0.1):
            self._find_components()

    def solve(self, pixels: Array, bounds: Bounds) -> Solution:
        """Fill `pixels`, window by window. The components serve under any bounds."""
        self._bounds = bounds
        strategies, estimates = self._strategies(), dict[int, Estimate]()
        in_lanes = self._keeps_rate and self._scan.repeats_patterns
        in_lanes &= COMPONENTS not in strategies and SEPARATE in strategies
        for window, solved in self._in_lanes() if in_lanes else self._in_windows(strategies):
            for at, estimate in zip(window.tolist(), solved.planes, strict=True):
                estimates[at] = estimate.moved_to(pixels[at])
        for at in np.flatnonzero(self._is_dead).tolist():
            estimate = self._alone([self._plane(at)], None)[0]
            estimates[at] = replace(estimate.moved_to(pixels[at]), assessment=None)
        return self._solution(pixels, [estimates[at] for at in range(len(pixels))], strategies)

    def _stage(self, window: Array, done: int) -> AbstractContextManager[None]:
        title = f"{done} of {len(self._y)} planes done"
        return self._solver.monitor.stage(title, window.size / (self._live.size - done))

    def _in_windows(self, every: list[str]) -> Iterator[tuple[Array, _Solved]]:
        wanted, last_error, done = every, math.inf, 0
        windows = np.array_split(self._live, math.ceil(self._live.size / self._size) or 1)
        for number, window in enumerate(windows):
            is_settled = wanted == [COMPONENTS]  # they were found in all the planes
            tried = every if number % _RETRY_EVERY == 0 and not is_settled else wanted
            with self._stage(window, done):
                solved = self._solve_window(window, tried)
                if solved.error > _SCENE_CUT * last_error and tried != every:
                    solved = self._solve_window(window, every)
            if self._is_long and (shares := solved.shares):
                least = _WORTH_SLOWING if self._keeps_rate else _WORTH_KEEPING
                least = min(least, max(shares.values()))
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

    def _solution(self, pixels: Array, planes: list[Estimate], strategies: list[str]) -> Solution:
        each = [one.outcome.parameters.get("joined", {SEPARATE: 1.0}) for one in planes]
        shares = {
            name: float(np.mean([own.get(name, 0.0) for own in each if isinstance(own, dict)]))
            for name in STRATEGIES
        }
        solution = pooled(pixels, planes, "joint" if shares[SEPARATE] < 1 else "separate")
        warnings, dead = list(solution.warnings), np.flatnonzero(self._is_dead).tolist()
        if dead:
            listing = ", ".join(map(str, dead[:8])) + ", ..." * (len(dead) > 8)
            warnings.append(
                f"plane {listing} (counted from 0) seems dead or saturated, and was solved on its "
                "own"
            )
        if self._solver.options.planes == "joint" and strategies == [SEPARATE]:
            warnings.append(
                "--planes joint was not used, as this method cannot join these planes; try "
                "--method dct"
            )
        count = len(self._components[1]) if self._components and shares[COMPONENTS] else None
        own = {"joined": shares, "components": count, "dead_planes": dead}
        return replace(solution, parameters={**solution.parameters, **own}, warnings=warnings)

    def _strategies(self) -> list[str]:
        has_neighbours = self._live.size > 1 and self._scan.planes_each == 1
        joint = [NEIGHBOURS] * (self._solver.method.joins_planes and has_neighbours)
        joint += [COMPONENTS] * bool(self._components)
        return joint if joint and self._solver.options.planes == "joint" else [SEPARATE, *joint]

    def _plane(self, at: int) -> Plane:
        weights = self._noise.weights_of(at) if self._scan.reweighs_cheaply else None
        operator = self._solver.operators(at, weights)
        rows = operator.convert(self._y[at])
        return Plane.normalised(operator, rows, self._noise, self._bounds, self._means[at])

    def _alone(self, planes: Sequence[Plane], folds: Sequence[Array] | None) -> list[Estimate]:
        estimates, monitor = [], self._solver.monitor
        for number, plane in enumerate(planes):
            with monitor.stage("", 1 / (len(planes) - number)):
                estimates.append(self._solver.solve(with_gaussian_prior(plane, monitor), folds))
        return estimates

    def _find_components(self) -> None:
        solver, count, noise = self._solver, self._live.size, self._noise
        if not self._scan.repeats_patterns or count < 2:
            return
        most = min(count // 2 + 1, _MOST_COMPONENTS)
        if self._keeps_rate:
            most = min(_FEW_COMPONENTS + count // 100, most)
        operator, y = solver.operators(), self._y[self._live] if self._is_dead.any() else self._y
        if not solver.folds(operator):
            return
        # Many planes show their noise better than any other estimate, so they are asked first.
        found = None if noise.source == "given" else principal_components(operator, y, None, most)
        if found:  # the components that were dropped are noise alone
            noise = replace(noise, variance=found.noise, source="measured", ceiling=0.0)
        elif noise.source != "estimated":
            found = principal_components(operator, y, noise.variance, most)
        if found:
            self._noise, planes = noise, []
            for rows, left in zip(found.rows, found.noise_left, strict=True):
                own = Noise(found.noise * left, source=noise.source)
                planes.append(Plane.normalised(operator, rows, own))
            self._components = found, self._alone(planes, None)

    def _shared_folds(self, planes: Sequence[Plane]) -> list[Array]:
        """Rows that every plane can spare. None if there are none, or a plane is flat."""
        operators = [plane.operator for plane in planes]
        lead = self._solver.operators() if self._components else operators[0]
        if len({one.rows for one in [lead, *operators]}) > 1 or not all(p.scale for p in planes):
            return []
        is_usable = np.all([one.testable for one in operators], axis=0)
        folds = [fold[is_usable[fold]] for fold in self._solver.folds(lead)]
        return folds if all(map(len, folds)) else []

    def _solve_window(self, window: Array, names: list[str], before: _Run | None = None) -> _Solved:
        solver, method, monitor = self._solver, self._solver.method, self._solver.monitor
        if names == [COMPONENTS]:
            estimates = self._from_components(window, solver.folds(solver.operators())[0])
            return _Solved([_joined({COMPONENTS: one}, {COMPONENTS: 1.0}) for one in estimates])
        planes = [self._plane(at) for at in window.tolist()]
        if (names == [SEPARATE] and not method.follow) or not (folds := self._shared_folds(planes)):
            return _Solved(self._alone(planes, None))
        unit = math.hypot(*(plane.scale for plane in planes)) / window.size**0.5
        unit = before[0].lead.scale if before else unit
        stack = [with_gaussian_prior(plane.rescaled(unit), monitor) for plane in planes]
        # The planes together have enough rows in one fold.
        enough = folds[: math.ceil(len(folds) / window.size)]
        validation = CrossValidation(stack, enough, solver.options, monitor)
        runs, solved = dict[str, ValidationRun](), dict[str, list[Estimate]]()
        for number, name in enumerate(names):
            with monitor.stage(name, 1 / (len(names) - number + 0.3), 30):
                if name == NEIGHBOURS:
                    after = runs.get(SEPARATE)
                    runs[name] = across_planes.search(
                        validation, after, self._keeps_rate, method.along_motion
                    )
                elif name == COMPONENTS:
                    solved[name] = self._from_components(window, validation.held)
                elif method.follow is None:
                    solved[name] = [
                        replace(one, residual=one.residual[: validation.held.size])
                        for one in self._alone(planes, folds)
                    ]
                elif before and _is_like(validation, before[0]):
                    runs[name] = method.follow(validation, before[1])
                else:
                    runs[name] = method.search(validation)
        residuals = {name: run.residual.reshape(window.size, -1) for name, run in runs.items()}
        residuals |= {
            name: np.array([o.residual for o in own]) / unit for name, own in solved.items()
        }
        shares = _shares_of(residuals)
        solved |= {
            name: solver.finish(validation, runs[name]) for name in runs if shares[name].any()
        }
        errors = {name: float(np.mean(own**2)) for name, own in residuals.items()}
        return _Solved(
            [
                _joined(
                    {n: own[at] for n, own in solved.items()}, {n: shares[n][at] for n in solved}
                )
                for at in range(window.size)
            ],
            {name: float(own.mean()) for name, own in shares.items()},
            min(errors.values()),
            errors.get(COMPONENTS, math.inf) < _AS_GOOD * min(errors.values()),
            (validation, runs[SEPARATE]) if SEPARATE in runs else None,
        )

    def _from_components(self, window: Array, held: Array) -> list[Estimate]:
        assert self._components is not None
        operator, places = self._solver.operators(), np.searchsorted(self._live, window)
        every = np.concatenate(self._solver.folds(operator))
        return planes_from(*self._components, places, operator, self._y[window], held, every)


def _shares_of(residuals: Mapping[str, Array]) -> dict[str, Array]:
    """For each strategy, its share in each plane.

    The window's common blend is the milder candidate, as one plane has few held-out rows.
    """
    stacked = np.array(list(residuals.values()))
    stacked = stacked / (np.sqrt(np.mean(stacked**2, axis=2, keepdims=True)).min(axis=0) + 1e-300)
    common, shares = judge.blend_weights(stacked.reshape(len(stacked), -1)), []
    for own in stacked.swapaxes(0, 1):
        lead = judge.advantage(own[np.argmin(np.sum(own**2, axis=1))], common @ own)
        shares.append(judge.blend_weights(own) if lead > judge.CLEARLY_BETTER else common)
    return dict(zip(residuals, np.array(shares).T, strict=True))


def _joined(estimates: Mapping[str, Estimate], shares: Mapping[str, float]) -> Estimate:
    """One plane's blend of the strategies."""
    own = {name: float(share) for name, share in shares.items() if share}
    estimate = blended([estimates[name] for name in own], np.array(list(own.values())))
    parameters = {**estimate.outcome.parameters, "joined": own}
    return replace(estimate, outcome=replace(estimate.outcome, parameters=parameters))


def _is_like(validation: CrossValidation, before: CrossValidation) -> bool:
    pairs = zip(validation.stack, before.stack, strict=False)
    return all(
        inner(now.y - then.y, now.y - then.y) < _ALIKE * inner(now.y, now.y) for now, then in pairs
    )
