"""A Wiener filter that learns the picture's own spectrum, for rows that are not orthonormal.

    x̂ = argmin ‖y − Fx‖²/Δ + Σ x̂ₖ²/Pₖ        Pₖ ← the mean of x̂² over the frequencies around k

It starts from the power law of `gaussian_prior.py`. Fringes have a few strong frequencies, which
this keeps and total variation turns into steps.
"""

from __future__ import annotations

import math

import numpy as np

from ...kernels.runtime.tasks import buffer
from ..driver import SideBySide, State
from ..fidelity.iterative import smooth_solver_of, tolerance_of
from ..problem import Plane
from ..result import Figures, Parameters
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from ..spectra import inverse_dct
from .denoising import deliver

_ROUNDS, _STEPS = 3, 30  # updates of P, and conjugate gradients for each
_NEIGHBOURS = 5  # frequencies along each axis
# Of the power law's: a dropped frequency can come back, and an unseen one cannot grow far.
_LEAST_POWER, _MOST_POWER = 1e-3, 2.0


class WienerPlane:
    """One plane's P and x̂."""

    def __init__(self, plane: Plane) -> None:
        self._plane, self._solver, self.change = plane, smooth_solver_of(plane), 1.0
        self.state, self.predicted = State(buffer(plane.operator.size)), buffer(plane.operator.rows)

    def step(self) -> None:
        """Update P, and then x̂."""
        from scipy.ndimage import uniform_filter

        plane, solver, prior = self._plane, self._solver, self._plane.prior
        assert prior is not None
        squares = solver.coefficients**2
        squares[0, 0] = 0  # the mean is free, and says nothing of its neighbours
        learnt = prior.noise / np.maximum(uniform_filter(squares, _NEIGHBOURS), 1e-30)
        stiffness = np.clip(learnt, prior.stiffness / _MOST_POWER, prior.stiffness / _LEAST_POWER)
        solver.solve(stiffness, 0.0, _STEPS, atol=tolerance_of(plane))
        # It is judged within its bounds, as it is delivered: negative light would fit model errors.
        image = self.state.image[: squares.size]
        deliver([plane], [inverse_dct(solver.coefficients).ravel()], [image])
        self.predicted[:] = plane.operator.forward(image)

    def statistics(self) -> Figures:
        """It adds nothing to the history."""
        return {}


def search(validation: CrossValidation, parameters: Parameters) -> ValidationRun:
    """A fixed number of rounds, since held-out readings hardly see what the last one removes."""
    return validation.attempt(
        Configuration(
            lambda stack, _: SideBySide(list(map(WienerPlane, stack))),
            parameters, max_iter=2 * _ROUNDS, patience=_ROUNDS, progress=math.inf, settle=True,
        )
    )  # fmt: skip
