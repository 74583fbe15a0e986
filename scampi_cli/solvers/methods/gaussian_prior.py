"""The linear estimate under a stationary Gaussian prior, with the prior and Δ fitted to the data.

    y = Fx + N(0, Δ)        DCT coefficient k of x ~ N(0, Pₖ)        Pₖ = s·fₖ^−α

The marginal likelihood is greatest where Δ = ‖y − Fx̂‖² / (M − Σγₖ) and Σ x̂ₖ²/Pₖ = Σγₖ, with γₖ
the fraction of coefficient k that the readings determine: MacKay, "Bayesian interpolation", 1992.
So Δ comes from the combinations of readings that no picture can reach. One probe of random signs
estimates γ (Hutchinson, 1989).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...sensing.noise.model import NoiseBound
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..fidelity.iterative import RidgeSolver
from ..monitor import Monitor
from ..problem import GaussianPrior, Plane
from ..spectra import dct_frequencies, inverse_dct

_EXPONENTS = np.linspace(0, 3.5, 15)  # from a field of stars to a smooth scene
_FIRST_EXPONENT, _FIRST_NOISE = 2.0, 1e-3  # the latter as a fraction of the readings' power
_MOST_ROUNDS, _STEPS, _SETTLED = 14, 20, 0.04  # the last is a change in the log of Δ
_SOLVED = 1e-3  # of the misfit: a smaller gain cannot move the estimate of Δ
_LEAST_NOISE = 1e-9  # of the readings' power: float32 rounds about so much
_ERROR_STEPS, _STRONGEST = 60, 8


class GaussianFit:
    """Of a normalised plane. Its Δ is kept if it has one."""

    def __init__(self, plane: Plane, monitor: Monitor) -> None:
        self._plane, operator = plane, plane.operator
        self._frequencies = dct_frequencies(operator.shape)
        self._signs = np.random.RandomState(0).choice([-1.0, 1.0], operator.rows)
        self._signs /= np.sqrt(np.where(plane.weights > 0, plane.weights, np.inf))
        self._data, self._probe = (
            RidgeSolver(operator, rows, plane.weights) for rows in (plane.y, self._signs)
        )
        self._probe_pull = self._probe.pull.copy()
        power = inner(plane.weights * plane.y, plane.y) / plane.fitted_rows
        self._least_noise = _LEAST_NOISE * power + 1e-30
        self.noise = max(
            _FIRST_NOISE * power if plane.noise is None else plane.noise, self._least_noise
        )
        self.exponent, shape = _FIRST_EXPONENT, self._frequencies**-_FIRST_EXPONENT
        self.powers = shape / shape.mean()
        """P"""
        self.freedom = 1.0
        """(M − Σγ) / M: the fraction of a reading's noise that stays in its residual."""
        self._monitor = monitor
        self._settle()

    def refit(self, y: Array) -> None:
        """Go on with other readings."""
        self._data.add_to_readings(y - self._plane.y)
        self._plane = replace(self._plane, y=y)
        self._settle()

    def residual_of(self, rows: Array) -> Array:
        """What the same estimate would leave of these readings."""
        solver = RidgeSolver(self._plane.operator, rows, self._plane.weights)
        solver.solve(self._stiffness, 0.0, _ERROR_STEPS, rtol=_LEAST_NOISE)
        return rows - solver.predicted

    def _settle(self) -> None:
        for _ in range(_MOST_ROUNDS):
            before = self.noise / self.powers.mean()
            self._solve()
            self._update()
            self._monitor.count_step()
            if abs(math.log(self.noise / self.powers.mean() / before)) < _SETTLED:
                break
        self._solve()

    @property
    def _stiffness(self) -> Array:
        stiffness = self.noise / self.powers
        stiffness[0, 0] = 0  # the mean is free
        return stiffness

    @property
    def image(self) -> Array:
        """x̂, flat."""
        return inverse_dct(self._data.coefficients).ravel()

    @property
    def residual(self) -> Array:
        """y − Fx̂"""
        return self._plane.y - self._data.predicted

    def _solve(self) -> None:
        left = _SOLVED * self.freedom * self._plane.fitted_rows
        self._data.solve(self._stiffness, 0.0, _STEPS, atol=left * self.noise)
        self._probe.solve(self._stiffness, 0.0, _STEPS, atol=left)

    def _update(self) -> None:
        plane, rows = self._plane, self._plane.fitted_rows
        unfitted = self._signs - self._probe.predicted
        # The objective equals M − Σγ at its minimum, and errs only to second order before it.
        penalty = inner(self._stiffness * self._probe.coefficients, self._probe.coefficients)
        self.freedom = min((inner(plane.weights * unfitted, unfitted) + penalty) / rows, 1.0)
        if plane.noise is None:
            misfit = inner(plane.weights * self.residual, self.residual)
            self.noise = max(misfit / (self.freedom * rows + 1e-30), self._least_noise)
        if self.powers.size < 2:
            return
        determined = (self._probe.coefficients * self._probe_pull).ravel()[1:]
        squares, logs = (
            self._data.coefficients.ravel()[1:] ** 2,
            np.log(self._frequencies).ravel()[1:],
        )
        count = max(float(determined.sum()), 1e-3)
        # α makes the same balance hold when each coefficient is weighed by log f.
        weighed = [squares * np.exp(exponent * logs) + 1e-300 for exponent in _EXPONENTS]
        centres = [inner(one, logs) / one.sum() for one in weighed]
        self.exponent = float(np.interp(inner(determined, logs) / count, centres, _EXPONENTS))
        level = inner(squares, np.exp(self.exponent * logs)) / count
        self.powers = max(level, 1e-12) * self._frequencies**-self.exponent

    def prior(self) -> GaussianPrior:
        """What the methods and the assessment keep of it."""
        error = math.sqrt(self._expected_error())
        return GaussianPrior(
            self._stiffness, self.noise, self.exponent, self.freedom, error, self.image
        )

    def _expected_error(self) -> float:
        """Of a pixel, squared, from one picture that is drawn from the prior and measured anew."""
        plane, operator, random = self._plane, self._plane.operator, np.random.RandomState(1)
        # A steep law overshoots at the lowest frequencies, which the solver would be slow to undo.
        strongest = np.sort(self._data.coefficients.ravel()[1:] ** 2)[-_STRONGEST:]
        powers = np.minimum(self.powers, strongest.mean() if strongest.size else 0)
        drawn = np.sqrt(powers) * random.choice([-1, 1], operator.shape)
        drawn[0, 0] = 0
        noise = math.sqrt(self.noise) * self._signs * random.choice([-1, 1], operator.rows)
        solver = RidgeSolver(
            operator, operator.forward(inverse_dct(drawn).ravel()) + noise, plane.weights
        )
        solver.solve(
            self._stiffness, 0.0, _ERROR_STEPS, atol=_SOLVED * self.noise * plane.fitted_rows
        )
        return float(np.mean(inverse_dct(solver.coefficients - drawn)[operator.form.frame] ** 2))


def with_gaussian_prior(plane: Plane, bound: NoiseBound | None, monitor: Monitor) -> Plane:
    """The plane with its fitted prior, and with an estimate of Δ if it had none."""
    if plane.noise is None and bound and bound.is_only_noise:
        plane = replace(plane, noise=bound.variance / plane.noise_unit)
    prior = GaussianFit(plane, monitor).prior()
    return replace(plane, noise=prior.noise, prior=prior)
