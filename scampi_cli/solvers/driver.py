"""The one stopping loop. A method only knows its next step; a rule says when it has done enough."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..sensing.operators.base import Array
from ..sensing.operators.conjugate_gradients import inner
from .fidelity.plane import Plane, Stack
from .monitor import Monitor
from .result import Figures, Parameters, StopReason

PUBLISHED_STEPS, PUBLISHED_TOL = 300, 1e-5
_SAMPLED_ROWS, _RUN = 2048, 16  # in runs of a cache line
_BLOWN_UP = 1e3  # times the misfit of a black picture
_SETTLING_STEPS, _WILD = 100, 0.3  # a run that still changes this much is swinging, not settling
_LOST_GROUND = 2  # times the least misfit: such a run has also left its best behind


def given_or(given: float | None, default: float) -> float:
    """The user's value, or else the default. 0 is a value."""
    return default if given is None else given


def relative_change(sums: list[float]) -> float:
    """From a kernel's sums of (x − x_old)² and x²."""
    change, energy = sums[:2]
    return math.sqrt(change / energy) if energy else 0.0


@dataclass(eq=False)
class State:
    """What a later run needs in order to start from here. A method adds fields of its own."""

    image: Array

    def copy(self) -> Any:
        """A copy that shares no array."""
        return copy.deepcopy(self)

    def take(self, other: State) -> None:
        """Become equal to the other in place, since kernels are bound to these arrays."""
        for name, value in vars(other).items():
            if isinstance(value, np.ndarray):
                getattr(self, name)[:] = value
            else:
                setattr(self, name, value)


Starts = Sequence[Any]
"""For each plane, a State of the same method, or None to start afresh."""


class Iterate(Protocol):
    """Where one plane stands."""

    predicted: Array
    """F applied to the pixels."""
    change: float
    """‖x − x_old‖ / ‖x‖ in the last step."""

    @property
    def state(self) -> State:
        """What a later run may start from."""

    def statistics(self) -> Figures:
        """Named figures of the last step, in the archive's units."""


class Iteration(Protocol):
    """A method at work on a stack of planes."""

    @property
    def planes(self) -> Sequence[Iterate]:
        """Each plane's iterate."""

    def step(self) -> None:
        """One update of every plane."""


class LoneIterate(Iterate, Protocol):
    """A plane that needs no other."""

    def step(self) -> None:
        """One update."""


@dataclass(frozen=True)
class SideBySide:
    """The iteration of a prior that does not tie the planes together."""

    planes: Sequence[LoneIterate]

    def step(self) -> None:
        """One update of each plane in turn."""
        for plane in self.planes:
            plane.step()


Rule = Callable[[int], StopReason | None]
"""Looks at the iterations after so many steps, and gives a reason if they should stop."""


def iterate(
    iterations: Sequence[Iteration],
    rule: Rule,
    monitor: Monitor,
    max_iter: int,
    tol: float = 0.0,
    stride: int = 1,
) -> StopReason:
    """Step the iterations side by side, and ask the rule after each `stride`."""
    steps = 0
    while steps < max_iter:
        for _ in range(min(stride, max_iter - steps)):
            steps += 1
            for iteration in iterations:
                iteration.step()
                monitor.count_step()
        reason = rule(steps)
        # A first step that changes nothing has not yet seen the data.
        if tol and reason != "diverged" and steps > 1 and max(map(_change, iterations)) < tol:
            return "converged"
        if reason:
            return reason
    return "max_iter"


def advance(iteration: Iteration, monitor: Monitor, steps: int) -> None:
    """Take exactly so many steps."""
    iterate([iteration], lambda _: None, monitor, steps)


def _change(iteration: Iteration) -> float:
    changes = [plane.change for plane in iteration.planes]
    return math.nan if math.isnan(sum(changes)) else max(changes)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run on every measurement."""

    images: Sequence[Array]
    """Flat, and each in its plane's units."""
    parameters: Parameters
    iterations: int
    stop_reason: StopReason
    history: Sequence[Figures] = ()


class Misfit:
    """The mean squared residual, on a sample of the rows."""

    def __init__(self, plane: Plane, iterate: Iterate) -> None:
        rows = plane.operator.rows
        gap = _RUN * (rows // _SAMPLED_ROWS)

        def sample(values: Array) -> Array:
            return values[: rows - rows % gap].reshape(-1, gap)[:, :_RUN] if gap else values[None]

        self._y, self._predicted = sample(plane.y).astype(float), sample(iterate.predicted)
        self._shares = np.minimum(sample(plane.weights), 1).astype(float) / self._y.size
        self.of_nothing = inner(plane.y, plane.y) / rows

    def __call__(self) -> float:
        residual = self._y - self._predicted
        return float(np.einsum("ij,ij,ij", residual, residual, self._shares))


class _DivergenceRule:
    """Stops a run that blows up, and notes each step's figures."""

    def __init__(self, stack: Stack, iteration: Iteration, keep_history: bool) -> None:
        self._iteration, self._keep_history = iteration, keep_history
        self._gauges = list(map(Misfit, stack, iteration.planes))
        self._blown_up = _BLOWN_UP * sum(max(gauge(), gauge.of_nothing) for gauge in self._gauges)
        self._noise_unit = stack[0].noise_unit
        self.misfits, self.history = list[float](), list[Figures]()

    def __call__(self, steps: int) -> StopReason | None:
        misfit, change = sum(gauge() for gauge in self._gauges), _change(self._iteration)
        if not (misfit <= self._blown_up and math.isfinite(change)):
            return "diverged"
        self.misfits.append(misfit)
        if self._keep_history:
            figures = {"iteration": steps, "change": change, "residual": misfit * self._noise_unit}
            self.history.append({**figures, **self._iteration.planes[0].statistics()})
        return None

    def is_swinging(self) -> bool:
        if len(self.misfits) < _SETTLING_STEPS or _change(self._iteration) <= _WILD:
            return False
        return self.misfits[-1] > _LOST_GROUND * min(self.misfits)


def run(
    stack: Stack,
    start: Callable[[], Iteration],
    parameters: Parameters,
    monitor: Monitor,
    max_iter: int,
    tol: float = 0.0,
) -> Outcome:
    """Step until the limit or the tolerance. On divergence, go back to the iterate that fit best.

    Going back replays the run, so that a run that goes well never pays for copies.
    """
    iteration = start()
    rule = _DivergenceRule(stack, iteration, monitor.keep_history)
    stop_reason = iterate([iteration], rule, monitor, max_iter, tol)
    misfits, history, steps = rule.misfits, rule.history, len(rule.misfits)
    if stop_reason == "diverged" or rule.is_swinging():
        del iteration, rule
        stop_reason, steps = "diverged", int(np.argmin(misfits)) + 1 if misfits else 0
        iteration = start()
        advance(iteration, monitor, steps)
    pixels = stack[0].operator.pixels
    images = [plane.state.image[:pixels].copy() for plane in iteration.planes]
    return Outcome(images, parameters, steps, stop_reason, history[:steps])
