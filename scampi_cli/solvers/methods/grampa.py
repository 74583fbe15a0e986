"""`grampa`: GAMP on [F; D/√2], with the SNIPE prior on the differences Dx between neighbours.

    E[d | p] = p / (1 + exp(ω − p²/2c))        for a difference seen as p, with variance c

Borgerding, Schniter, Vila and Rangan, "Generalized approximate message passing for cosparse
analysis compressive sensing", arXiv:1312.3968.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...kernels import grampa as kernels
from ...kernels.runtime.tasks import Sums, buffer, chunks_of
from ..driver import (
    PUBLISHED_STEPS,
    PUBLISHED_TOL,
    Outcome,
    SideBySide,
    Starts,
    State,
    given_or,
    relative_change,
    run,
)
from ..fidelity.plane import Plane, Stack
from ..monitor import Monitor
from ..options import Options
from ..result import Figures
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from .base import Method

_FIRST_STEP, _STEP_GROWTH, _PUBLISHED_DAMPING = 0.1, 1.01, 0.5
_TUNED_FIRST_STEP, _TUNED_DAMPING = 0.3, 0.4
_LEAST_VARIANCE = 1e-12
_RESTARTS = ((0.0, 0.3, 0.3), (1.0, 0.3, 1.0), (2.0, 0.7, 0.3), (4.0, 0.7, 0.3))  # ω, Δ, variance


class GrampaPlane:
    """GAMP on A = [F; D/√2], which has m rows and the squared norm f.

    It starts from x = x̄ = S = 0, vx = vp = c = 1 and β = 0.1, and repeats:

    1. vp ← vp + β(vx·f/m − vp); p = Ax − (vp/c)·S; c ← vp.
    2. On rows of F, with g = c/(c + Δ): S′ = g(y − p) and σ′ = g. On rows of D, with
       π = 1/(1 + exp(ω − p²/2c)): S′ = (π − 1)p and σ′ = (1 − π)(1 − πp²/c).
    3. β ← min(1.01β, 1 − damping). S, σ and x̄ move by β toward S′, the mean of σ′, and x.
    4. ρ = N/(fσ); x ← x̄ + ρAᵀS; vx ← cρ.
    """

    def __init__(
        self,
        plane: Plane,
        omega: float,
        noise: float,
        damping: float,
        variance: float = 1.0,
        first_step: float = _FIRST_STEP,
        start: State | None = None,
    ) -> None:
        operator, lattice = plane.operator, plane.operator.lattice
        self._plane, self._step_cap = plane, 1 - damping
        self._step = min(first_step, self._step_cap)
        self._pixel_variance = self._row_variance = self._scale = variance  # vx, vp and c
        self._slope: float | None = None  # σ
        self.change = 1.0

        image, damped = lattice.pixel_array(), lattice.pixel_array()
        self.state = State(image)
        self.predicted, back_projection = buffer(operator.rows), lattice.pixel_array()
        row_residual, edge_residual = buffer(operator.rows), lattice.edge_array()
        self._forward = operator.transform.plan_forward(image, self.predicted)
        self._adjoint = operator.transform.plan_adjoint(row_residual, back_projection)
        if start is not None:
            image[:] = damped[:] = start.image
            self._forward()

        energy = plane.fitted_rows * operator.pixels / operator.size
        if operator.squared is not None:
            energies = buffer(operator.rows)
            operator.squared.plan_forward(lattice.pixel_array(1), energies)()
            energy = float(energies.sum(dtype=np.float64))
        self._energy, self._rows = energy + lattice.edges, plane.fitted_rows + lattice.edges

        self._row_sums, self._sums = Sums(chunks_of(operator.rows)), Sums(lattice.chunks)
        self._update_measurements = kernels.update_measurements.bind(
            chunks_of(operator.rows), count=operator.rows, y=plane.y, weights=plane.weights,
            predicted=self.predicted, residual=row_residual, sums=self._row_sums.parts, noise=noise,
        )  # fmt: skip
        self._update_edges = kernels.update_edges.bind(
            lattice.chunks, **lattice.grid, mask=lattice.edge_mask, image=image,
            residual=edge_residual, sums=self._sums.parts, omega=omega,
        )  # fmt: skip
        self._update_pixels = kernels.update_pixels.bind(
            lattice.chunks, **lattice.grid, mask=lattice.pixel_mask, image=image,
            damped_image=damped, back_projection=back_projection, edge_residual=edge_residual,
            sums=self._sums.parts,
        )  # fmt: skip

    def step(self) -> None:
        """One GAMP update: steps 1 to 4 above."""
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

        gain = self._plane.operator.pixels / (self._energy * self._slope or _LEAST_VARIANCE)
        self._update_pixels(gain=gain, step=step)
        self._pixel_variance = self._scale * max(gain, _LEAST_VARIANCE)
        self.change = relative_change(self._sums.read())
        self._forward()

    def statistics(self) -> Figures:
        """The figures of the last update, for the history."""
        scale = self._plane.scale
        return {"pixel_variance": self._pixel_variance * scale * scale, "step": self._step}


def published(stack: Stack, options: Options, monitor: Monitor) -> Outcome:
    """The published iteration, with no self-tuning."""
    noise = stack[0].noise or 0.0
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
        stack,
        lambda: SideBySide([GrampaPlane(plane, omega, noise, damping) for plane in stack]),
        parameters,
        monitor,
        max_iter,
        tol,
    )


def search(validation: CrossValidation) -> ValidationRun:
    """A cold run at ω = 0, then restarts from its best iterate with other values of ω and Δ."""
    plane, options = validation.lead, validation.options
    damping = given_or(options.damping, _TUNED_DAMPING)

    known = plane.noise if plane.noise_source == "given" else None

    def configuration(omega: float, noise: float, variance: float, max_iter: int) -> Configuration:
        omega, noise = given_or(options.omega, omega), given_or(known, noise)

        def start(stack: Stack, starts: Starts) -> SideBySide:
            settings = omega, noise, damping, variance, _TUNED_FIRST_STEP
            return SideBySide(
                [
                    GrampaPlane(one, *settings, state)
                    for one, state in zip(stack, starts, strict=True)
                ]
            )

        return Configuration(
            start,
            {"omega": omega, "model_noise": noise * plane.noise_unit, "damping": damping},
            max_iter, patience=20, stride=4,
        )  # fmt: skip

    def restart(
        omega: float, noise: float, variance: float
    ) -> Callable[[ValidationRun], Configuration]:
        """Δ, unless it is known, and the variance are in units of the held-out error."""
        return lambda trial: configuration(omega, noise * trial.error, variance * trial.error, 200)

    first = configuration(0.0, plane.noise or 0.0, 1.0, 500)
    return validation.improve(first, [restart(*move) for move in _RESTARTS], repeats=6)


METHOD = Method(
    "grampa",
    search,
    bytes_per_pixel=65,
    softening=0.15,
    run_as_given=published,
    needs_amp=True,
    usual_steps=200,
)
