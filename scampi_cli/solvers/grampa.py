"""GrAMPA (Borgerding and Schniter): as its authors' program runs it, and tuning itself."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels import grampa as kernels
from ..kernels.runtime.tasks import Sums, buffer, chunks_of
from ..sensing.operator import Array
from .driver import PUBLISHED_STEPS, PUBLISHED_TOL, Monitor, Outcome, given_or, relative_change, run
from .options import Options
from .problem import Problem
from .validation import Recipe, Trial, Validation

_FIRST_STEP, _STEP_GROWTH, _PUBLISHED_DAMPING = 0.1, 1.01, 0.5
_TUNED_FIRST_STEP, _TUNED_DAMPING = 0.3, 0.4
_LEAST_VARIANCE = 1e-12
_RESTARTS = ((0.0, 0.3, 0.3), (1.0, 0.3, 1.0), (2.0, 0.7, 0.3), (4.0, 0.7, 0.3))  # ω, Δ, variance


class GrampaIteration:
    """The steps are numbered as in docs/algorithms.md."""

    def __init__(
        self,
        problem: Problem,
        omega: float,
        noise: float,
        damping: float,
        variance: float = 1.0,
        first_step: float = _FIRST_STEP,
        start: Array | None = None,
    ) -> None:
        camera, lattice = problem.camera, problem.camera.lattice
        self._problem, self._step_cap = problem, 1 - damping
        self._step = min(first_step, self._step_cap)
        self._pixel_variance = self._row_variance = self._scale = variance  # vx, vp and c
        self._slope: float | None = None  # σ
        self.change = 1.0

        self.state, damped = lattice.pixel_array(), lattice.pixel_array()
        self.predicted, data_pull = buffer(camera.rows), lattice.pixel_array()
        row_residual, edge_residual = buffer(camera.rows), lattice.edge_array()
        self._forward = camera.form.transform.plan_forward(self.state, self.predicted)
        self._adjoint = camera.form.transform.plan_adjoint(row_residual, data_pull)
        if start is not None:
            self.state[:] = damped[:] = start
            self._forward()

        energy = problem.fitted_rows * camera.pixels / camera.size
        if camera.form.squared is not None:
            energies = buffer(camera.rows)
            camera.form.squared.plan_forward(lattice.pixel_array(1), energies)()
            energy = float(energies.sum(dtype=np.float64))
        self._energy, self._rows = energy + lattice.edges, problem.fitted_rows + lattice.edges

        self._row_sums, self._sums = Sums(chunks_of(camera.rows)), Sums(lattice.chunks)
        grid = (lattice.chunks, lattice.pixels, lattice.width, lattice.pitch)
        self._update_measurements = kernels.update_measurements.bind(
            chunks_of(camera.rows), camera.rows, problem.y, problem.weights, self.predicted,
            row_residual, self._row_sums.parts, 0, 0, noise, 0,
        )  # fmt: skip
        self._update_edges = kernels.update_edges.bind(
            *grid, lattice.edge_mask, self.state, edge_residual, self._sums.parts, omega, 0, 0, 0
        )
        self._update_pixels = kernels.update_pixels.bind(
            *grid, lattice.pixel_mask, self.state, damped, data_pull, edge_residual,
            self._sums.parts, 0, 0,
        )  # fmt: skip

    def step(self) -> None:
        fresh = self._energy / self._rows * self._pixel_variance
        self._row_variance += self._step * (fresh - self._row_variance)
        memory = min(self._row_variance / self._scale, 1e30)
        self._scale = min(max(self._row_variance, _LEAST_VARIANCE), 1e30)
        step = self._step = min(_STEP_GROWTH * self._step, self._step_cap)

        self._update_measurements(memory=memory, variance=self._scale, step=step)
        self._adjoint()
        self._update_edges(memory=memory, variance=self._scale, step=step)
        slope = (self._row_sums.read()[0] + self._sums.read()[0]) / self._rows
        self._slope = slope if self._slope is None else self._slope + step * (slope - self._slope)

        gain = self._problem.camera.pixels / (self._energy * self._slope or _LEAST_VARIANCE)
        self._update_pixels(gain=gain, step=step)
        self._pixel_variance = self._scale * max(gain, _LEAST_VARIANCE)
        self.change = relative_change(self._sums.read())
        self._forward()

    def statistics(self) -> dict[str, float]:
        scale = self._problem.scale
        return {"pixel_variance": self._pixel_variance * scale * scale, "step": self._step}


def published(problem: Problem, options: Options, monitor: Monitor) -> Outcome:
    noise = problem.noise or 0.0
    omega, damping = given_or(options.omega, 0.0), given_or(options.damping, _PUBLISHED_DAMPING)
    max_iter, tol = options.max_iter or PUBLISHED_STEPS, given_or(options.tol, PUBLISHED_TOL)
    parameters = {
        "omega": omega,
        "noise_variance": noise,
        "damping": damping,
        "max_iter": max_iter,
        "tol": tol,
    }
    return run(
        problem,
        lambda: GrampaIteration(problem, omega, noise, damping),
        parameters,
        monitor,
        max_iter,
        tol,
    )


def search(validation: Validation) -> Trial:
    """A cold run at ω = 0, then restarts from its best iterate with other values of ω and Δ."""
    problem, options = validation.problem, validation.options
    damping = given_or(options.damping, _TUNED_DAMPING)

    told = problem.noise if validation.noise_is_told else None

    def recipe(omega: float, noise: float, variance: float, max_iter: int) -> Recipe:
        omega, noise = given_or(options.omega, omega), given_or(told, noise)
        return Recipe(
            lambda fold, start: GrampaIteration(
                fold, omega, noise, damping, variance, _TUNED_FIRST_STEP, start
            ),
            {"omega": omega, "model_noise": noise * problem.noise_unit, "damping": damping},
            max_iter, patience=20, stride=4,
        )  # fmt: skip

    def restart(omega: float, noise: float, variance: float) -> Callable[[Trial], Recipe]:
        """Δ, unless it is known, and the variance are in units of the held-out error."""
        return lambda trial: recipe(omega, noise * trial.error, variance * trial.error, 200)

    best = validation.attempt(recipe(0.0, problem.noise or 0.0, 1.0, 500))
    return validation.improve(best, [restart(*move) for move in _RESTARTS], repeats=6)
