"""Solves every exposure of a scan: together, where that is allowed and may help."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..estimate import pooled
from ..fidelity.plane import Bounds, may_hurry
from ..plane_solver import PlaneSolver
from ..result import Solution
from ..selection.positivity import Solve, solve_as_light

if TYPE_CHECKING:
    from .solver import StackSolver


def solve_scan(solver: PlaneSolver, scan: Scan, y: Array, noise: Noise) -> Solution:
    """Within the value range. With none, the readings decide whether the scene is light."""
    solve = within_bounds(solver, scan, y, noise)
    if scan.value_range is not None or not solver.options.is_tuned or not scan.may_be_light():
        return solve(scan.value_range)
    if scan.shows_light:  # a lensless camera's free solve is too poor to show the bound
        return solve((0.0, math.inf))
    solve = draft = cast(Solve, functools.cache(solve))
    is_lone = len(y) == 1 and not scan.sensor_tiles
    if is_lone and solver.method.drafts and may_hurry(math.prod(scan.shape), noise.source):
        solver = replace(solver, searches={})
        solve = within_bounds(solver, scan, y, noise)
        draft = within_bounds(replace(solver, is_draft=True), scan, y, noise)
    return solve_as_light(draft, solve, solver.method.keeps_bounds, solver.monitor)


def within_bounds(
    solver: PlaneSolver, scan: Scan, y: Array, noise: Noise
) -> Callable[[Bounds], Solution]:
    """The function that solves these readings within any bounds."""
    stack = functools.cache(functools.partial(_stack_solver, solver, scan, y, noise))
    return functools.partial(_solve_within, solver, scan, y, noise, stack)


def _stack_solver(solver: PlaneSolver, scan: Scan, y: Array, noise: Noise) -> StackSolver:
    from .solver import StackSolver

    return StackSolver(solver, scan, y, noise)


def _solve_within(
    solver: PlaneSolver,
    scan: Scan,
    y: Array,
    noise: Noise,
    stack: Callable[[], StackSolver],
    bounds: Bounds,
) -> Solution:
    """What one exposure does not need is imported late, to keep the command's start short."""
    options, (height, width) = solver.options, scan.shape
    pixels = np.empty((len(y), scan.planes_each * height, width))
    together = options.is_tuned and len(y) > 1 and options.planes != "separate"
    together &= scan.planes_each == 1  # or each exposure is a stack already
    if options.is_tuned and scan.sensor_tiles and not together:
        from ..tiling import solve_in_tiles

        estimates = []
        for at, target in enumerate(pixels):
            with solver.monitor.stage("", 1 / (len(y) - at)):
                estimates.append(solve_in_tiles(solver, scan, y, noise, bounds, at, target))
        solution = pooled(pixels, estimates, "separate" if scan.planes_each == 1 else "joint")
    elif together and scan.exposures_are != "colours":
        solution = stack().solve(pixels, bounds)
    elif together and scan.repeats_patterns:
        from .colour import solve_colours

        pixels, estimates = solve_colours(solver, y, noise.shared(), bounds)
        # A chrominance may be all noise, so it is no judge of the set-up.
        solution = pooled(pixels, estimates, "joint", judges=1)
    else:
        each = solver.solve_each(y, noise, bounds, scan.borrowed_means(y))
        estimates = [one.moved_to(target) for one, target in zip(each, pixels, strict=True)]
        solution = pooled(pixels, estimates, "separate" if scan.planes_each == 1 else "joint")
    is_unmet = options.planes not in (None, solution.parameters["planes"])
    is_explained = bool(solution.warnings) or "joined" in solution.parameters
    if is_unmet and scan.stack_shape[0] > 1 and not is_explained:
        manner = "together" if options.planes == "separate" else "one by one"
        warning = f"this camera's planes can only be solved {manner}; drop --planes"
        solution = replace(solution, warnings=[warning])
    if not (bounds and options.is_tuned):
        return solution
    if scan.sees_mean():
        np.clip(pixels, *bounds, out=pixels)
    return replace(solution, bounds=bounds)
