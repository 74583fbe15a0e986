"""The linear estimate under a stationary Gaussian prior, with the prior and Δ fitted to the data.

    y = Fx + N(0, Δ)        DCT coefficient k of x ~ N(0, Pₖ)        Pₖ = s·fₖ^−α

The marginal likelihood is greatest where Δ = ‖y − Fx̂‖² / (M − Σγₖ) and Σ x̂ₖ²/Pₖ = Σγₖ, with γₖ
the fraction of coefficient k that the readings determine: MacKay, "Bayesian interpolation", 1992.
So Δ comes from the combinations of readings that no picture can reach. One probe of random signs
estimates γ (Hutchinson, 1989).
"""

from __future__ import annotations

import math
import weakref
from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..monitor import Monitor
from ..spectra import dct_frequencies, inverse_dct
from .iterative import RidgeSolver
from .operator import FastOperator
from .plane import GaussianPrior, Plane
from .spectral_fit import prior_from_spectrum

_EXPONENTS = np.linspace(0, 3.5, 15)  # from a field of stars to a smooth scene
_FIRST_EXPONENT, _FIRST_NOISE = 2.0, 1e-3  # the latter as a fraction of the readings' power
_MOST_ROUNDS, _STEPS, _SETTLED = 14, 20, 0.04  # the last is a change in the log of Δ
_SOLVED = 1e-3  # of the misfit: a smaller gain cannot move the estimate of Δ
# Of the readings' power. In float32, less would amplify rounding: in this fit, and in a data step.
_LEAST_NOISE, _LEAST_GIVEN = 1e-5, 1e-7
_NEAR = 0.01  # of their energy: readings that differ by less start from the last fit
_ERROR_STEPS, _STRONGEST = 60, 8
_LAST_FITS: weakref.WeakKeyDictionary[FastOperator, tuple[Array, bool, GaussianPrior]]
_LAST_FITS = weakref.WeakKeyDictionary()


def _waves(coefficients: Array) -> Array:
    """Of each plane, all but the mean."""
    return coefficients.reshape(len(coefficients), -1)[:, 1:]


class GaussianFit:
    """Of a normalised plane. Its Δ is kept if it has one."""

    def __init__(self, plane: Plane, monitor: Monitor, start: GaussianPrior | None = None) -> None:
        """`start` is the fit of readings like these."""
        self._plane, operator = plane, plane.operator
        self._frequencies = dct_frequencies(operator.plane_shape)
        self._signs = np.random.RandomState(0).choice([-1.0, 1.0], operator.rows)
        self._signs /= np.sqrt(np.where(plane.weights > 0, plane.weights, np.inf))
        self._data, self._probe = (
            RidgeSolver(operator, rows, plane.weights) for rows in (plane.y, self._signs)
        )
        self._probe_descent = self._probe.descent.copy()
        power = _power(plane)
        self._least_noise = _LEAST_NOISE * power + 1e-30
        self.noise = max(
            _FIRST_NOISE * power if plane.noise is None else plane.noise, self._least_noise
        )
        self.exponent = _FIRST_EXPONENT
        self.level = float(1 / np.mean(self._frequencies**-_FIRST_EXPONENT))
        """s"""
        self.freedom = 1.0
        """(M − Σγ) / M: the fraction of a reading's noise that stays in its residual."""
        self._monitor = monitor
        if start is not None and start.image is not None:
            self.exponent, self.level = start.exponent, start.level
            self.noise = max(start.noise, self._least_noise) if plane.noise is None else self.noise
            self._data.move_to(start.image)
        self._settle()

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
    def powers(self) -> Array:
        """P"""
        return self.level * self._frequencies**-self.exponent

    @property
    def _penalty(self) -> Array:
        penalty = self.noise / self.powers
        penalty[0, 0] = 0  # the mean is free
        return penalty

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
        self._data.solve(self._penalty, 0.0, _STEPS, atol=left * self.noise)
        self._probe.solve(self._penalty, 0.0, _STEPS, atol=left)

    def _update(self) -> None:
        plane, rows = self._plane, self._plane.fitted_rows
        unfitted = self._signs - self._probe.predicted
        # The objective equals M − Σγ at its minimum, and errs only to second order before it.
        penalty = inner(self._penalty * self._probe.coefficients, self._probe.coefficients)
        self.freedom = min((inner(plane.weights * unfitted, unfitted) + penalty) / rows, 1.0)
        if plane.noise is None:
            misfit = inner(plane.weights * self.residual, self.residual)
            self.noise = max(misfit / (self.freedom * rows + 1e-30), self._least_noise)
        if self.powers.size < 2:
            return
        determined = _waves(self._probe.coefficients * self._probe_descent).sum(axis=0)
        squares = np.sum(_waves(self._data.coefficients) ** 2, axis=0)
        logs = np.log(self._frequencies).ravel()[1:]
        count = max(float(determined.sum()), 1e-3)
        # α makes the same balance hold when each coefficient is weighed by log f.
        weighed = [squares * np.exp(exponent * logs) + 1e-300 for exponent in _EXPONENTS]
        centres = [inner(one, logs) / one.sum() for one in weighed]
        self.exponent = float(np.interp(inner(determined, logs) / count, centres, _EXPONENTS))
        self.level = max(inner(squares, np.exp(self.exponent * logs)) / count, 1e-12)

    def prior(self) -> GaussianPrior:
        """What the methods and the assessment keep of it."""
        error = math.sqrt(self._expected_error())
        return GaussianPrior(self.noise, self.level, self.exponent, self.freedom, error, self.image)

    def _expected_error(self) -> float:
        """Of a pixel, squared, from one picture that is drawn from the prior and measured anew."""
        plane, operator, random = self._plane, self._plane.operator, np.random.RandomState(1)
        # A steep law overshoots at the lowest frequencies, which the solver would be slow to undo.
        strongest = np.sort(_waves(self._data.coefficients) ** 2, axis=None)[-_STRONGEST:]
        powers = np.minimum(self.powers, strongest.mean() if strongest.size else 0)
        drawn = np.sqrt(powers) * random.choice([-1, 1], operator.stack_shape)
        drawn[:, 0, 0] = 0
        noise = math.sqrt(self.noise) * self._signs * random.choice([-1, 1], operator.rows)
        solver = RidgeSolver(
            operator, operator.forward(inverse_dct(drawn).ravel()) + noise, plane.weights
        )
        solver.solve(
            self._penalty, 0.0, _ERROR_STEPS, atol=_SOLVED * self.noise * plane.fitted_rows
        )
        errors = inverse_dct(solver.coefficients - drawn)
        return float(np.mean(errors[:, operator.form.frame[0], operator.form.frame[1]] ** 2))


def with_gaussian_prior(plane: Plane, monitor: Monitor) -> Plane:
    """A plane whose rows are not orthonormal gets its prior, and an estimate of Δ if it had none.

    The fault loop, the noise level and the solve each ask for it, so the last fit is kept.
    """
    operator = plane.operator
    if operator.is_orthonormal or not plane.scale:
        return plane
    y, was_estimated, prior = _LAST_FITS.get(operator, (None, False, None))
    is_near = y is not None and inner(y - plane.y, y - plane.y) < _NEAR * inner(y, y)
    is_same = y is not None and np.array_equal(y, plane.y)
    if not (is_same and prior and _has_noise_of(plane, prior, was_estimated)):
        with monitor.stage("linear estimate", 0.05, 6):
            if operator.form.blur:
                prior = prior_from_spectrum(plane)
            else:
                prior = GaussianFit(plane, monitor, prior if is_near else None).prior()
        _LAST_FITS[operator] = plane.y, plane.noise is None, prior
    noise = prior.noise if plane.noise is None else max(plane.noise, _LEAST_GIVEN * _power(plane))
    return replace(plane, noise=noise, prior=prior)


def _power(plane: Plane) -> float:
    return inner(plane.weights * plane.y, plane.y) / plane.fitted_rows


def _has_noise_of(plane: Plane, prior: GaussianPrior, was_estimated: bool) -> bool:
    if plane.noise is None:
        return was_estimated
    floored = max(plane.noise, _LEAST_NOISE * _power(plane))
    return any(math.isclose(noise, prior.noise) for noise in (plane.noise, floored))
