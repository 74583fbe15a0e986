"""The linear estimate, which needs no tuning and is every method's rival.

For orthonormal rows it is the plain inverse, less each row's share of noise. For others it is a
Wiener filter that learns the picture's own spectrum:

    x̂ = argmin ‖y − Fx‖²/Δ + Σ x̂ₖ²/Pₖ        Pₖ ← the mean of x̂² over the frequencies around k

That starts from the power law of `gaussian_prior.py`. Fringes have a few strong frequencies, which
it keeps and total variation turns into steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from . import fourier, iterative
from .orthonormal import smallest_change
from .plane import Plane
from .row_power import row_variances
from .steps import settled_step

_ROUNDS, _STEPS = 3, 30  # updates of P, and conjugate gradients for each
_NEIGHBOURS = 5  # frequencies along each axis
# Of the power law's: a dropped frequency can come back, and an unseen one cannot grow far.
_LEAST_POWER, _MOST_POWER = 1e-3, 2.0


def name_of_linear_estimate(plane: Plane) -> str:
    """As the report gives it."""
    return "wiener" if plane.prior else "direct"


def _smooth_solver(plane: Plane) -> tuple[fourier.FourierSolver | iterative.RidgeSolver, float]:
    """One that holds the estimate under the power law, and the tolerance for further solves."""
    if plane.operator.form.blur:
        return fourier.smooth_solver_of(plane), fourier.tolerance_of(plane)
    return iterative.smooth_solver_of(plane), iterative.tolerance_of(plane)


def smooth_estimate(plane: Plane) -> Array:
    """The flat picture under the plane's power law."""
    image = plane.prior.image if plane.prior else None
    is_whole = plane.fitted_rows == plane.operator.measured
    return image if image is not None and is_whole else _smooth_solver(plane)[0].image


def linear_estimate(plane: Plane) -> Array:
    """The flat picture."""
    if smooth_scene := plane.operator.form.smooth_scene:
        scene = smooth_scene(plane.y, plane.weights > 0)
        return plane.clip(scene + smallest_change(plane, plane.y - plane.operator.forward(scene)))
    if (prior := plane.prior) is None:
        if not (plane.noise and plane.operator.testable.any()):
            return smallest_change(plane, plane.y)
        known = plane.operator.testable & (plane.weights > 0)
        powers = row_variances(plane.operator, plane.y, known, 1e-12, excludes_own=False)
        gains = np.maximum(1 - plane.noise / (plane.weights * powers + 1e-30), ~known)
        return (
            plain_inverse(plane, plane.y)
            if plane.operator.has_gaps
            else smallest_change(plane, gains * plane.y)
        )
    from scipy.ndimage import uniform_filter

    solver, tolerance = _smooth_solver(plane)
    usual = prior.penalties(solver.frequencies)
    most = 1 / _LEAST_POWER if plane.strength_is_known else _MOST_POWER  # a blur sees them all
    for _ in range(_ROUNDS):
        squares = solver.powers()
        squares[..., 0, 0] = 0  # the mean is free, and says nothing of its neighbours
        learnt = prior.noise / np.maximum(
            uniform_filter(squares, _NEIGHBOURS, axes=(-2, -1)), 1e-30
        )
        solver.settle(np.clip(learnt, usual / most, usual / _LEAST_POWER), _STEPS, tolerance)
    # It is judged within its bounds, as it is delivered: negative light would fit model errors.
    return plane.clip(solver.image.astype(np.float32))


def linear_response(plane: Plane, rows: Array) -> Array:
    """The picture that these rows add to a linear estimate, in their own units."""
    operator, unit = plane.operator, float(np.abs(rows).max()) or 1.0
    if plane.prior:
        alone = replace(plane, y=buffer(operator.rows, rows / unit))
        image = settled_step(alone, plane.prior.noise / plane.prior.error**2)[0][: operator.pixels]
    else:
        image = operator.adjoint(rows / unit)
    return unit * operator.to_planes(image.astype(np.float64)).reshape(operator.shape)


def plain_inverse(plane: Plane, rows: Array) -> Array:
    """The flat picture of these orthonormal rows. Gaps between pixels are filled smoothly."""
    if plane.operator.has_gaps:
        return iterative.smooth_picture_of(replace(plane, y=buffer(rows.size, rows)))
    return plane.operator.adjoint(rows)


def plain_picture(plane: Plane) -> Array:
    """A picture that no method has smoothed, in the archive's units."""
    return plane.restore(smooth_estimate(plane) if plane.prior else plain_inverse(plane, plane.y))


def linear_residual(plane: Plane) -> Array:
    """About what the other rows fail to predict of each, with no method run.

    Orthonormal rows predict nothing of each other, unless each is one pixel among its neighbours.
    """
    operator = plane.operator
    if plane.prior:
        return (plane.y - operator.forward(smooth_estimate(plane))) / np.float64(
            plane.prior.freedom
        )
    if smooth_scene := operator.form.smooth_scene:
        return (plane.y - operator.forward(smooth_scene(plane.y, plane.weights > 0))).astype(float)
    if not operator.form.is_local:
        return plane.y.astype(np.float64)
    seen = plane.weights > 0
    values, counts = (
        _around(operator.adjoint(rows * seen).reshape(operator.shape)).ravel()
        for rows in (plane.y, operator.flat_response)
    )
    values, counts = operator.forward(values), operator.forward(counts)
    return plane.y - operator.flat_response * values / np.where(counts, counts, np.inf)


def _around(image: Array) -> Array:
    """The sum of each pixel's eight neighbours."""
    edged = np.pad(image, 1)
    rows = edged[:-2] + edged[1:-1] + edged[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:] - image
