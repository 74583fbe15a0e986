"""The one loop. A method only knows its next step; this owns stopping, rollback and progress."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..sensing.operator import Array
from .problem import Problem, inner

Parameters = Mapping[str, Any]

PUBLISHED_STEPS, PUBLISHED_TOL = 300, 1e-5
_SAMPLED_ROWS, _RUN = 2048, 16  # in runs of a cache line
_BLOWN_UP = 1e3  # times the misfit of a black picture
_SETTLING_STEPS, _WILD = 100, 0.3  # a run that still changes this much is swinging, not settling


def given_or(given: float | None, default: float) -> float:
    return default if given is None else given


def relative_change(sums: list[float]) -> float:
    """From a kernel's sums of (x − x_old)² and x²."""
    change, energy = sums[:2]
    return math.sqrt(change / energy) if energy else 0.0


class Stepper(Protocol):
    def step(self) -> None: ...


class Iteration(Stepper, Protocol):
    state: Array
    """The pixels, then whatever else a later run needs in order to start from here."""
    predicted: Array
    """F applied to the pixels."""
    change: float
    """‖x − x_old‖ / ‖x‖ in the last step."""

    def statistics(self) -> dict[str, float]:
        """Named figures of the last step, in the archive's units."""


@dataclass
class Monitor:
    """Counts the steps of a whole solve, and keeps the figures of its final run if asked."""

    on_step: Callable[[], object] | None = None
    keep_history: bool = False
    steps: int = 0

    def step(self, iteration: Stepper) -> None:
        iteration.step()
        self.steps += 1
        if self.on_step:
            self.on_step()


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run on every measurement."""

    image: Array
    parameters: Parameters
    iterations: int
    stop_reason: str
    history: list[dict[str, Any]] = field(default_factory=list)


def run(
    problem: Problem,
    start: Callable[[], Iteration],
    parameters: Parameters,
    monitor: Monitor,
    max_iter: int,
    tol: float = 0.0,
) -> Outcome:
    """Step until the limit or the tolerance. On divergence, go back to the iterate that fit best.

    Going back replays the run, so that a run that goes well never pays for copies.
    """
    iteration, history, misfits = start(), [], list[float]()
    gauge = Misfit(problem, iteration)
    blown_up = _BLOWN_UP * max(gauge(), gauge.of_nothing)
    stop_reason = "max_iter"
    while len(misfits) < max_iter:
        monitor.step(iteration)
        misfit = gauge()
        if not (misfit <= blown_up and math.isfinite(iteration.change)):
            stop_reason = "diverged"
            break
        misfits.append(misfit)
        if monitor.keep_history:
            figures = {"change": iteration.change, "residual": misfit * problem.noise_unit}
            history.append({"iteration": len(misfits), **figures, **iteration.statistics()})
        # A first step that changes nothing has not yet seen the data.
        if iteration.change < tol and len(misfits) > 1:
            stop_reason = "converged"
            break
    steps = len(misfits)
    if steps >= _SETTLING_STEPS and iteration.change > _WILD and misfits[-1] > 2 * min(misfits):
        stop_reason = "diverged"
    if stop_reason == "diverged":
        del iteration, gauge
        iteration, steps = start(), int(np.argmin(misfits)) + 1 if misfits else 0
        for _ in range(steps):
            monitor.step(iteration)
    image = iteration.state[: problem.camera.pixels].copy()  # a view would keep the whole state
    return Outcome(image, parameters, steps, stop_reason, history[:steps])


class Misfit:
    """The mean squared residual, on a sample of the rows."""

    def __init__(self, problem: Problem, iteration: Iteration) -> None:
        rows = problem.camera.rows
        gap = _RUN * (rows // _SAMPLED_ROWS)

        def sample(values: Array) -> Array:
            return values[: rows - rows % gap].reshape(-1, gap)[:, :_RUN] if gap else values[None]

        self._y, self._predicted = sample(problem.y).astype(float), sample(iteration.predicted)
        self._weights = np.minimum(sample(problem.weights), 1).astype(float) / self._y.size
        self.of_nothing = inner(problem.y, problem.y) / rows

    def __call__(self) -> float:
        residual = self._y - self._predicted
        return float(np.einsum("ij,ij,ij", residual, residual, self._weights))
