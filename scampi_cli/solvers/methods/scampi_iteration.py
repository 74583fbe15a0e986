"""The Scampi iteration: Fig. 2 of the paper, with the noise learning of its section 2.4."""

from __future__ import annotations

from dataclasses import dataclass

from ...kernels import scampi as kernels
from ...kernels.runtime.simd import LANES
from ...kernels.runtime.tasks import SPAN, Sums, buffer, chunks_of
from ..driver import State, relative_change
from ..fidelity.plane import Plane
from ..result import Figures

_LEARNING_DAMPING = 0.9


@dataclass(frozen=True)
class ScampiSettings:
    """The parameters of one run of the paper's Fig. 2."""

    omega: float
    noise: float
    temperature: float
    learn_noise: bool
    learn_temperature: bool
    damping: float
    pixel_variance: float
    edge_variance: float


class ScampiPlane:
    """The messages of Fig. 2 for one plane."""

    def __init__(self, plane: Plane, settings: ScampiSettings, start: State | None = None) -> None:
        operator, lattice = plane.operator, plane.operator.lattice
        self._settings = settings
        self.noise, self.temperature = settings.noise, settings.temperature
        self.change = 1.0

        image, self.predicted = lattice.pixel_array(), buffer(operator.rows)
        self.state = State(image)
        image_variance = lattice.pixel_array(settings.pixel_variance)
        dual, dual_variance = lattice.edge_array(), lattice.edge_array(settings.edge_variance)
        variances = (
            settings.pixel_variance * lattice.pixels + settings.edge_variance * lattice.edges
        )
        theta = variances / (lattice.pixels + lattice.edges) * lattice.pixels / plane.fitted_rows
        if start is not None:
            theta = settings.pixel_variance
        edge_cavity = (
            lattice.edge_array(),
            lattice.edge_array(theta if start is None else 3 * theta, kernels.ABSENT),
        )
        row_cavity = buffer(operator.rows), buffer(operator.rows, theta)
        row_precision, scaled_residual = buffer(operator.rows), buffer(operator.rows)
        back_projection = lattice.pixel_array()
        self._forward = operator.transform.plan_forward(image, self.predicted)
        self._adjoint = operator.transform.plan_adjoint(scaled_residual, back_projection)
        if start is not None:
            image[:] = start.image
            lattice.differences(image, dual)
            self._forward()
            row_cavity[0][:] = self.predicted

        # F²v is `predicted_variance` times its scale. Where every entry of F² is 1/P, the scale
        # alone varies.
        predicted_variance, squared = buffer(operator.rows, 1), operator.squared
        self._exact = squared is not None
        self._data_precision = lattice.pixel_array() if self._exact else buffer(LANES)
        self._variance_scale = settings.pixel_variance * lattice.pixels / operator.size
        if squared is not None:
            self._squared_forward = squared.plan_forward(image_variance, predicted_variance)
            self._squared_adjoint = squared.plan_adjoint(row_precision, self._data_precision)
            self._variance_scale = 1.0
            self._squared_forward()

        self._row_sums = Sums(chunks_of(operator.rows))
        self._predictions = {"predicted": self.predicted, "predicted_variance": predicted_variance}
        self._row_messages = {
            "cavity_mean": row_cavity[0], "cavity_variance": row_cavity[1],
            "precision": row_precision, "scaled_residual": scaled_residual,
        }  # fmt: skip
        self.read(plane)
        span = max(2 * SPAN, 16 * lattice.guard)
        chunks = chunks_of(lattice.pixels, span)
        self._sums = Sums(chunks)
        self._sweeps = [
            kernels.sweep_lattice.bind(
                chunks - seams, seams=seams, span=span, lag=lattice.guard, **lattice.grid,
                edge_mask=lattice.edge_mask, pixel_mask=lattice.pixel_mask, image=image,
                image_variance=image_variance, dual=dual, dual_variance=dual_variance,
                cavity_mean=edge_cavity[0], cavity_variance=edge_cavity[1],
                back_projection=back_projection, data_precision=self._data_precision,
                precision_step=self._exact, sums=self._sums.parts,
                learning=settings.learn_temperature, omega=settings.omega, damping=settings.damping,
            )
            for seams in range(min(2, chunks))
        ]  # fmt: skip

    def read(self, plane: Plane) -> None:
        """Go on with these readings."""
        self._plane, chunks = plane, len(self._row_sums.parts)
        rows = {
            "count": plane.operator.rows, "y": plane.y, "weights": plane.weights,
            "sums": self._row_sums.parts, **self._predictions,
        }  # fmt: skip
        self._update_measurements = kernels.update_measurements.bind(
            chunks, **rows, **self._row_messages, damping=self._settings.damping
        )
        self._learn_noise = kernels.learn_noise.bind(chunks, **rows)

    def step(self) -> None:
        """One pass through Fig. 2."""
        settings, operator = self._settings, self._plane.operator
        self._update_measurements(variance_scale=self._variance_scale, noise=self.noise)
        self._adjoint()
        if self._exact:
            self._squared_adjoint()
        else:
            self._data_precision.fill(self._row_sums.read()[0] / operator.size)
        for sweep in self._sweeps:
            sweep(temperature=self.temperature)
        sums = self._sums.read()
        self.change, variance = relative_change(sums), sums[2]

        if settings.learn_temperature and operator.lattice.edges:
            learned = sums[3] / operator.lattice.edges
            self.temperature = _damped(self.temperature, learned)
        self._forward()
        if self._exact:
            self._squared_forward()
        else:
            self._variance_scale = variance / operator.size
        if settings.learn_noise:
            self._learn_noise(variance_scale=self._variance_scale)
            learned = self._row_sums.read()[0] / self._plane.fitted_rows
            self.noise = _damped(self.noise, learned)

    def statistics(self) -> Figures:
        """The learned Δ is an annealing schedule, not the noise level, and is named to say so."""
        plane = self._plane
        return {
            "model_noise": self.noise * plane.noise_unit,
            "temperature": self.temperature * plane.scale * plane.scale,
        }


def _damped(old: float, new: float) -> float:
    return _LEARNING_DAMPING * old + (1 - _LEARNING_DAMPING) * new
