"""The data step for any operator, through its two products alone.

    (FᵀWF + Λ) z = FᵀW y + Λ v

It is solved in the DCT basis, where Λ is diagonal, and where a blur, a set of projections or
speckle makes FᵀWF nearly so. Each solve goes on from the last, so a few steps suffice.
"""

from __future__ import annotations

import weakref

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import conjugate_gradients, inner
from ..spectra import dct, dct_frequencies, inverse_dct, power_law_pictures
from .operator import FastOperator
from .plane import SMOOTH_PICTURES, USUAL_SMOOTHING, Plane

_STEPS, _FURTHER_STEPS, _FIRST_STEPS = 7, 4, 120  # further ones are under an unchanged λ
_SOLVED = 3e-5  # of the noise in all the readings: weak directions gain little, but matter
_POWERS, _TRIAL_PENALTY = (1.0, 0.7, 0.35, 0.0), 1e-4
# Under the prior alone, a misfit falls so slowly that what is left of it would pass for noise.
_LEAST_SETTLING_POWER = 0.5
_ROUGH_STEPS = _PLAIN_STEPS = 15
_STEP_SOLVED = 0.03  # of the squared gradient: the next data step takes up what is left
LEAST_PENALTY = 1e-9  # of the largest gain: float32 rounds away what is weaker
_SPECTRUM_PROBES, _LEAST_POWER = 12, 1e-12
_EXACT_CORNER = 3  # frequencies: the mean's gain may be thousands of times its neighbours'
_SPECTRA: weakref.WeakKeyDictionary[FastOperator, Array] = weakref.WeakKeyDictionary()
_SOON_FITTED = 0.02  # of the readings' energy
_WELL_CONDITIONED: weakref.WeakKeyDictionary[FastOperator, bool] = weakref.WeakKeyDictionary()
_CHOSEN_POWERS: weakref.WeakKeyDictionary[FastOperator, float] = weakref.WeakKeyDictionary()


def _spectrum(operator: FastOperator) -> Array:
    """The diagonal of FᵀWF in the DCT basis, from a few probes: the preconditioner."""
    if operator in _SPECTRA:
        return _SPECTRA[operator]
    from scipy.ndimage import uniform_filter

    random, roots = np.random.RandomState(0), np.sqrt(operator.weights)
    probes = (roots * random.choice([-1, 1], operator.rows) for _ in range(_SPECTRUM_PROBES))
    powers = sum(
        dct(operator.adjoint(probe).reshape(operator.stack_shape)) ** 2.0 for probe in probes
    )
    powers = np.asarray(powers, np.float64) / _SPECTRUM_PROBES
    # Logarithms, because neighbouring frequencies may differ by orders of magnitude.
    logs = np.log(powers + _LEAST_POWER * powers.max() + 1e-30)
    spectrum = np.exp(uniform_filter(logs, (1, 3, 3)))
    corner = np.s_[:, :_EXACT_CORNER, :_EXACT_CORNER]
    spectrum[corner] = np.exp(logs[corner])
    return _SPECTRA.setdefault(operator, spectrum)


class RidgeSolver:
    """Holds z as DCT `coefficients`, with Fz as `predicted`."""

    def __init__(self, operator: FastOperator, y: Array, weights: Array) -> None:
        self._operator, self._weights = operator, weights
        self.coefficients = np.zeros(operator.stack_shape)
        self.predicted = np.zeros(operator.rows)
        self.descent = self._back_projected(y)
        """FᵀW(y − Fz)"""

    def _back_projected(self, rows: Array) -> Array:
        image = self._operator.adjoint(self._weights * rows).reshape(self._operator.stack_shape)
        return dct(image).astype(np.float64)

    @property
    def image(self) -> Array:
        """z, flat."""
        return inverse_dct(self.coefficients).ravel()

    @property
    def frequencies(self) -> Array:
        """Those of a penalty's entries."""
        return dct_frequencies(self._operator.plane_shape)

    def powers(self) -> Array:
        """Of z at each."""
        return self.coefficients**2

    def settle(self, penalty: Array, steps: int, atol: float) -> None:
        """Toward the linear estimate under this penalty."""
        self.solve(penalty, 0.0, steps, atol=atol)

    def add_to_readings(self, change: Array) -> None:
        """Go on with y + change."""
        self.descent += self._back_projected(change)

    def move_to(self, image: Array) -> None:
        """Start the next solve from this flat picture."""
        predicted = self._operator.forward(image)
        self.descent += self._back_projected(self.predicted - predicted)
        self.coefficients[:] = dct(image.reshape(self._operator.stack_shape))
        self.predicted[:] = predicted

    def solve(
        self,
        penalty: Array | float,
        centre: Array | float,
        steps: int,
        power: float | None = None,
        **tolerances: float,
    ) -> None:
        """`penalty` is Λ, and `centre` the DCT of v.

        The preconditioner's `power` goes from the prior alone at 0 to the whole diagonal at 1.
        """
        operator, response = self._operator, np.zeros(0)
        if power is None:
            power = 1.0 if _best_power(operator) else _LEAST_SETTLING_POWER
        of_prior = np.min(penalty, where=np.greater(penalty, 0), initial=1e30)
        of_prior = np.maximum(penalty, of_prior)
        penalty = np.maximum(
            penalty, LEAST_PENALTY * _spectrum(operator).flat[1:].max(initial=1e-20)
        )

        def normal(direction: Array) -> Array:
            nonlocal response
            response = operator.forward(inverse_dct(direction.astype(np.float32)).ravel())
            return self._back_projected(response) + penalty * direction

        def follow(step: float) -> None:
            self.predicted += step * response

        gradient = self.descent + penalty * (centre - self.coefficients)
        self.coefficients += conjugate_gradients(
            normal, gradient, steps, on_step=follow, **tolerances,
            inverse_diagonal=(_spectrum(operator) + penalty) ** -power * of_prior ** (power - 1),
        )  # fmt: skip
        self.descent = gradient - penalty * (centre - self.coefficients)


def tolerance_of(plane: Plane) -> float:
    """The `atol` at which a linear estimate of this plane counts as solved."""
    return _SOLVED * (plane.noise or 0.0) * plane.fitted_rows


def smooth_solver_of(plane: Plane) -> RidgeSolver:
    """One that holds the linear estimate under the plane's Gaussian prior."""
    operator = plane.operator
    solver = RidgeSolver(operator, plane.y, plane.weights)
    if (known := SMOOTH_PICTURES.get(plane)) is not None:
        solver.move_to(known)
    elif plane.prior:
        penalties = plane.prior.penalties(solver.frequencies)
        # That picture has seen any held-out rows.
        if plane.fitted_rows == operator.measured and plane.prior.image is not None:
            solver.move_to(plane.prior.image)
        elif _best_power(operator) < 1:
            # Preconditioned steps from afar leak into the null space, where the rows that are held
            # out would see it. Steps under the prior alone cannot, so they go first.
            solver.solve(penalties, 0.0, _PLAIN_STEPS, 0.0, atol=tolerance_of(plane))
        solver.solve(penalties, 0.0, _FIRST_STEPS, rtol=1e-9, atol=tolerance_of(plane))
    else:
        solver.solve(USUAL_SMOOTHING * solver.frequencies**2, 0.0, _ROUGH_STEPS, 1.0)
    if plane.prior:
        SMOOTH_PICTURES.setdefault(plane, solver.image)
    return solver


def smooth_picture_of(plane: Plane) -> Array:
    """That estimate, flat."""
    return smooth_solver_of(plane).image


def _is_well_conditioned(operator: FastOperator) -> bool:
    """Whether a few plain steps fit the readings of white noise, as under random rows."""
    if operator not in _WELL_CONDITIONED:
        white = np.random.RandomState(0).choice(np.array([-1, 1], np.float32), operator.pixels)
        solver = RidgeSolver(operator, y := operator.forward(white), operator.weights)
        solver.solve(_TRIAL_PENALTY, 0.0, _FURTHER_STEPS, 0.0)
        left, whole = (inner(operator.weights * one, one) for one in (y - solver.predicted, y))
        _WELL_CONDITIONED[operator] = left < _SOON_FITTED * whole
    return _WELL_CONDITIONED[operator]


def _best_power(operator: FastOperator) -> float:
    """Where FᵀWF is far from diagonal, a few preconditioned steps leak into its null space.

    So each strength of the preconditioner is tried on a known picture.
    """
    if operator in _CHOSEN_POWERS:
        return _CHOSEN_POWERS[operator]
    (picture,) = power_law_pictures(operator.shape, [1.0], 0)
    y, errors = operator.forward(picture.ravel()), {}
    for power in _POWERS:
        solver = RidgeSolver(operator, y, operator.weights)
        solver.solve(_TRIAL_PENALTY, 0.0, _STEPS, power)
        errors[power] = float(np.sum((solver.image - picture.ravel()) ** 2))
    return _CHOSEN_POWERS.setdefault(operator, min(errors, key=errors.__getitem__))


class IterativeStep:
    """A `DataStep` by a few steps of preconditioned conjugate gradients.

    Each goes on from the last z. A start from v would leave large errors in the strong directions,
    which so few steps scatter into the weak ones, and the outer loop would then diverge. But
    under a small λ they hardly move what no row sees, so well-conditioned rows do start from v,
    plus the last change.
    """

    def __init__(self, plane: Plane, point: Array, correction: Array, predicted: Array) -> None:
        operator = plane.operator
        self._plane, self._point, self._correction = plane, point[: operator.pixels], correction
        self._predicted, self._follows_point = predicted, _is_well_conditioned(operator)
        self._power = 0.0 if self._follows_point else _best_power(operator)
        self._change = np.zeros(operator.pixels, np.float32)
        self._solver, self._penalty = RidgeSolver(operator, plane.y, plane.weights), 0.0

    def __call__(self, penalty: float) -> None:
        solver, operator = self._solver, self._plane.operator
        if self._follows_point or not solver.predicted.any():
            solver.move_to(self._point + self._change)
        centre = dct(self._point.reshape(operator.stack_shape))
        steps, self._penalty = (
            _FURTHER_STEPS if penalty == self._penalty else _STEPS,
            penalty,
        )
        solver.solve(penalty, centre, steps, self._power, rtol=_STEP_SOLVED)
        self._change[:] = inverse_dct(solver.coefficients - centre).ravel()
        self._correction[: operator.pixels] = self._change
        self._correction[operator.pixels : operator.size] = 0
        self._predicted[:] = solver.predicted

    def first_picture(self) -> Array:
        """The linear estimate."""
        return smooth_picture_of(self._plane)
