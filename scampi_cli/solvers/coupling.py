"""Runs three planes in step, under a prior that ties them together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..sensing.operator import Array
from .driver import Monitor, Stepper
from .finishing import fit_readings
from .problem import Problem, inner

Clip = Callable[[Array], None]
"""Brings three planes, each in its problem's units, into the picture's range."""

_PATIENCE = 2  # strides


class Member(Protocol):
    state: Array
    predicted: Array


class CoupledIteration(Stepper, Protocol):
    @property
    def planes(self) -> Sequence[Member]: ...


@dataclass(frozen=True, eq=False)
class Coupling:
    """A method's way to run three planes together. The fields are those of a Recipe."""

    start: Callable[[Sequence[Problem], Sequence[Array | None]], CoupledIteration]
    stride: int
    max_iter: int
    progress: float
    refit_steps: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """One plane, and its residual on the held-out rows, in the archive's units."""

    pixels: Array
    residual: Array


def _run_fold(
    coupling: Coupling, problems: Sequence[Problem], rows: Array, monitor: Monitor
) -> tuple[Array, list[Array]]:
    """The held-out residuals and the states, where the error has stopped falling."""
    iteration = coupling.start([problem.without(rows) for problem in problems], [None] * 3)
    shares = np.array([[problem.scale / problems[0].scale] for problem in problems])
    readings = np.array([problem.y[rows] for problem in problems], np.float64)
    least, stalls = math.inf, 0
    for steps in range(1, coupling.max_iter + 1):
        monitor.step(iteration)
        if steps % coupling.stride and steps < coupling.max_iter:
            continue
        residuals = readings - [plane.predicted[rows] for plane in iteration.planes]
        error = float(np.sum(np.square(shares * residuals)))
        stalls += 1
        if error < (1 - coupling.progress) * least:
            least, stalls = error, 0
        if stalls == _PATIENCE:
            break
    return residuals, [plane.state for plane in iteration.planes]


def solve_coupled(
    coupling: Coupling, problems: Sequence[Problem], folds: Sequence[Array], monitor: Monitor
) -> list[Estimate]:
    """An estimate of each plane, or none if the iteration diverged."""
    runs = [_run_fold(coupling, problems, rows, monitor) for rows in folds]
    residuals = np.hstack([residuals for residuals, _ in runs])
    iteration = coupling.start(problems, runs[0][1])
    del runs
    for _ in range(min(coupling.refit_steps, coupling.max_iter)):
        monitor.step(iteration)
    estimates = []
    for problem, plane, residual in zip(problems, iteration.planes, residuals, strict=True):
        image, error = plane.state[: problem.camera.pixels], float(np.mean(residual**2))
        if not math.isfinite(error + inner(image, image)):
            return []
        if problem.noise is not None:
            image = fit_readings(problem, image, problem.noise, error)
        estimates.append(Estimate(problem.restore(image), residual * problem.scale))
    return estimates
