"""The Scampi iteration: Fig. 2 of the paper, with the noise learning of its section 2.4."""

from __future__ import annotations

from dataclasses import dataclass

from ..kernels import scampi as kernels
from ..kernels.runtime.simd import LANES
from ..kernels.runtime.tasks import SPAN, Sums, buffer, chunks_of
from ..sensing.operator import Array
from .driver import relative_change
from .problem import Problem

_LEARNING_DAMPING = 0.9


@dataclass(frozen=True)
class ScampiSettings:
    omega: float
    noise: float
    temperature: float
    learn_noise: bool
    learn_temperature: bool
    damping: float
    pixel_variance: float
    edge_variance: float


class ScampiIteration:
    def __init__(
        self, problem: Problem, settings: ScampiSettings, start: Array | None = None
    ) -> None:
        camera, lattice = problem.camera, problem.camera.lattice
        self._problem, self._settings, self._rows = problem, settings, problem.fitted_rows
        self.noise, self.temperature = settings.noise, settings.temperature
        self.change = 1.0

        self.state, self.predicted = lattice.pixel_array(), buffer(camera.rows)
        image_variance = lattice.pixel_array(settings.pixel_variance)
        dual, dual_variance = lattice.edge_array(), lattice.edge_array(settings.edge_variance)
        variances = (
            settings.pixel_variance * lattice.pixels + settings.edge_variance * lattice.edges
        )
        theta = variances / (lattice.pixels + lattice.edges) * lattice.pixels / self._rows
        if start is not None:
            theta = settings.pixel_variance
        edge_cavity = (
            lattice.edge_array(),
            lattice.edge_array(theta if start is None else 3 * theta, kernels.ABSENT),
        )
        row_cavity = buffer(camera.rows), buffer(camera.rows, theta)
        row_precision, row_pull = buffer(camera.rows), buffer(camera.rows)
        data_pull = lattice.pixel_array()
        self._forward = camera.form.transform.plan_forward(self.state, self.predicted)
        self._adjoint = camera.form.transform.plan_adjoint(row_pull, data_pull)
        if start is not None:
            self.state[:] = start
            lattice.differences(start, dual)
            self._forward()
            row_cavity[0][:] = self.predicted

        # F²v is `spread` times its scale. Where every entry of F² is 1/P, the scale alone varies.
        spread, squared = buffer(camera.rows, 1), camera.form.squared
        self._exact = squared is not None
        self._data_precision = lattice.pixel_array() if self._exact else buffer(LANES)
        self._spread_scale = settings.pixel_variance * lattice.pixels / camera.size
        if squared is not None:
            self._squared_forward = squared.plan_forward(image_variance, spread)
            self._squared_adjoint = squared.plan_adjoint(row_precision, self._data_precision)
            self._spread_scale = 1.0
            self._squared_forward()

        row_chunks = chunks_of(camera.rows)
        self._row_sums = Sums(row_chunks)
        rows = (row_chunks, camera.rows, problem.y, problem.weights, self.predicted, spread)
        self._update_measurements = kernels.update_measurements.bind(
            *rows,
            *row_cavity,
            row_precision,
            row_pull,
            self._row_sums.parts,
            0,
            0,
            settings.damping,
        )
        self._learn_noise = kernels.learn_noise.bind(*rows, self._row_sums.parts, 0)
        span = max(2 * SPAN, 16 * lattice.guard)
        chunks = chunks_of(lattice.pixels, span)
        self._sums = Sums(chunks)
        sweep = (
            span, lattice.guard, lattice.pixels, lattice.width, lattice.pitch, lattice.edge_mask,
            lattice.pixel_mask, self.state, image_variance, dual, dual_variance, *edge_cavity,
            data_pull, self._data_precision, self._exact, self._sums.parts,
            settings.learn_temperature, settings.omega, 0, settings.damping,
        )  # fmt: skip
        self._sweeps = [
            kernels.sweep_lattice.bind(chunks - seams, seams, *sweep)
            for seams in range(min(2, chunks))
        ]

    def step(self) -> None:
        settings, camera = self._settings, self._problem.camera
        self._update_measurements(spread_scale=self._spread_scale, noise=self.noise)
        self._adjoint()
        if self._exact:
            self._squared_adjoint()
        else:
            self._data_precision.fill(self._row_sums.read()[0] / camera.size)
        for sweep in self._sweeps:
            sweep(temperature=self.temperature)
        sums = self._sums.read()
        self.change, variance = relative_change(sums), sums[2]

        if settings.learn_temperature and camera.lattice.edges:
            learned = sums[3] / camera.lattice.edges
            self.temperature = _damped(self.temperature, learned)
        self._forward()
        if self._exact:
            self._squared_forward()
        else:
            self._spread_scale = variance / camera.size
        if settings.learn_noise:
            self._learn_noise(spread_scale=self._spread_scale)
            learned = self._row_sums.read()[0] / self._rows
            self.noise = _damped(self.noise, learned)

    def statistics(self) -> dict[str, float]:
        """The learned Δ is an annealing schedule, not the noise level, and is named to say so."""
        problem = self._problem
        return {
            "model_noise": self.noise * problem.noise_unit,
            "temperature": self.temperature * problem.scale * problem.scale,
        }


def _damped(old: float, new: float) -> float:
    return _LEARNING_DAMPING * old + (1 - _LEARNING_DAMPING) * new
