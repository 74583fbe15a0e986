"""The data step for a convolution.

    z − v = F⁻¹[ H̄·F(y − h∗v) / (|H|² + Λ) ]

That is exact on a torus whose pixels were all read alike. A border, a gap, a clipped pixel or a
mosaic spoils it only nearby, so it serves as the preconditioner, and a step or two of conjugate
gradients mend the rest. Each solve goes on from the last.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...kernels.runtime.tasks import buffer
from ...sensing.operators.base import Array
from ..spectra import fourier_frequencies
from .plane import SMOOTH_PICTURES, USUAL_SMOOTHING, Plane

_STEPS, _FIRST_STEPS = 30, 200  # the most; a data step usually takes two
_SOLVED = 1.5e-3  # of the noise in all the readings: a step that gains less is the last
_FIRST_SOLVED = 0.1  # of that, since the first picture decides what lies in the margin
_EASY_NOISE, _COOLING = 0.01, 10  # a Δ under which the border settles at once, and a factor on Δ
# A lensless sensor misses much of the light, so there |H|² is trusted only to this power.
_CROPPED_POWER = 0.8
_LEAST_PENALTY = 1e-8  # for a mean gain of about 1: float32 rounds away what is weaker


class FourierSolver:
    """Holds z as `image`, with y − Fz as `residual`."""

    def __init__(self, plane: Plane) -> None:
        operator, blur = plane.operator, plane.operator.form.blur
        assert blur is not None
        self._plane, self._blur, self._filter = plane, blur, blur.filter
        self.image, self._gradient, self._scaled, self._direction = (
            buffer(operator.pixels) for _ in range(4)
        )
        self._of_penalty, self._penalised = buffer(operator.pixels), buffer(operator.pixels)
        """The penalty's part of the gradient, Λ(v − z); and Λ times the direction."""
        self.residual = buffer(operator.rows, plane.y)
        self._response, self._weighed = buffer(operator.rows), buffer(operator.rows)
        self._clipped = operator.form.clipped
        # A fit may have put their readings aside.
        self._clipped_weights = operator.form.clipped_weights * (plane.y[self._clipped] != 0)
        self._weights = plane.weights.copy() if self._clipped.size else plane.weights
        self._forward = blur.plan_forward(self._direction, self._response)
        self._adjoint = blur.plan_adjoint(self._weighed, self._gradient)
        self._inverse, self._penalty = self._filter.new_gains(), math.nan
        self._precondition = self._filter.plan(
            self._gradient, blur.scene, self._inverse, self._scaled, blur.scene
        )

    @cached_property
    def _curvatures(self) -> Array:
        """FᵀWF at each frequency of each component, were every pixel read at the mean weight."""
        blur = self._blur
        weights = self._plane.weights.reshape(blur.planes, -1).mean(axis=1)
        shares = weights * (np.ones((1, 1)) if blur.mixer is None else blur.mixer.T**2)
        return np.tensordot(shares.astype(np.float32), blur.powers, 1)

    @property
    def frequencies(self) -> Array:
        """Those of a penalty's entries."""
        return fourier_frequencies(self._filter.shape)

    def powers(self) -> Array:
        """Of z at each, for each component."""
        from scipy import fft

        (height, width), planes = self._filter.shape, self.image.reshape(-1, *self._blur.scene)
        return np.abs(fft.rfftn(planes, (width, height), (2, 1))) ** 2 / planes[0].size

    def move_to(self, image: Array) -> None:
        """Start the next solve from this flat picture."""
        self.image[:] = self._direction[:] = image
        self._forward()
        np.subtract(self._plane.y, self._response, out=self.residual)

    def _invert(self, penalty: Array | float) -> None:
        curvatures = self._curvatures + penalty
        if not self._blur.is_compact:
            of_prior = np.maximum(penalty, 1e-3 * np.mean(penalty))  # the mean has none
            # The power is taken through logarithms, which NumPy vectorises for AVX2 as well.
            logs = np.log(np.divide(curvatures, of_prior, out=curvatures), out=curvatures)
            logs *= _CROPPED_POWER
            np.multiply(np.exp(logs, out=logs), of_prior, out=curvatures)
        np.divide(self._filter.unit, curvatures, out=self._inverse[..., 0, :])

    def approach(self, penalty: float, centre: Array, steps: int, atol: float) -> None:
        """Toward argmin ‖y − Fz‖²_W + λ‖z − v‖², with `centre` as v."""
        penalty = min(max(penalty, _LEAST_PENALTY), 1 / _LEAST_PENALTY)
        if penalty != self._penalty:
            self._invert(penalty)
            self._penalty = penalty
        np.subtract(centre, self.image, out=self._of_penalty)
        self._of_penalty *= penalty
        self._descend(
            lambda: np.multiply(self._direction, penalty, out=self._penalised), steps, atol
        )

    def settle(self, penalty: Array, steps: int, atol: float) -> None:
        """Toward the linear estimate under this penalty on each frequency."""
        arranged = self._filter.arranged(np.clip(penalty, _LEAST_PENALTY, 1 / _LEAST_PENALTY))
        gains, scene = self._filter.new_gains(), self._blur.scene
        gains[..., 0, :], self._penalty = arranged * self._filter.unit, math.nan
        self._invert(arranged)
        penalise = self._filter.plan(self._direction, scene, gains, self._penalised, scene)
        self._direction[:] = self.image
        penalise()
        np.negative(self._penalised, out=self._of_penalty)
        self._descend(penalise, steps, atol)

    def _descend(self, penalise: Callable[[], object], steps: int, atol: float) -> None:
        """Conjugate gradients, with the gradient formed anew so that rounding cannot gather."""
        gradient, direction, scaled = self._gradient, self._direction, self._scaled
        # A clipped pixel counts only while the estimate falls short of it.
        self._weights[self._clipped] = self._clipped_weights * (self.residual[self._clipped] > 0)
        slope = math.inf
        for _ in range(steps):
            np.multiply(self._weights, self.residual, out=self._weighed)
            self._adjoint()
            gradient += self._of_penalty
            self._precondition()
            slope, last_slope = float(gradient @ scaled), slope
            if not slope > 0:
                return
            direction *= slope / last_slope
            direction += scaled
            self._forward()
            penalise()
            np.multiply(self._weights, self._response, out=self._weighed)
            curvature = float(self._weighed @ self._response) + float(direction @ self._penalised)
            if not curvature > 0:
                return
            step = slope / curvature
            self.image += np.multiply(direction, step, out=scaled)
            self.residual -= np.multiply(self._response, step, out=self._response)
            self._of_penalty -= np.multiply(self._penalised, step, out=self._penalised)
            if step * slope < atol:
                return


def tolerance_of(plane: Plane) -> float:
    """The `atol` at which a solve of this plane may stop."""
    return _SOLVED * (plane.noise or 0.0) * plane.fitted_rows


def _readings_as_scene(plane: Plane) -> Array:
    """With their gaps filled and their border carried on, so that no false edge has to ring out."""
    from scipy.ndimage import uniform_filter

    operator, blur = plane.operator, plane.operator.form.blur
    assert blur is not None
    is_read = plane.weights > 0
    is_read[operator.form.clipped] = np.greater(operator.form.clipped_weights, 0.5)
    planes, is_read = (one.reshape(-1, *blur.sensor) for one in (plane.y * is_read, is_read))
    if not is_read.all():
        sums, counts = (uniform_filter(one, (1, 3, 3)) for one in (planes, np.float32(is_read)))
        planes = np.where(is_read, planes, sums / np.maximum(counts, 1e-3))
    rows, columns = (
        np.clip(np.arange(side) - shift, 0, seen - 1)
        for side, shift, seen in zip(blur.scene, blur.kernels.shift, blur.sensor, strict=True)
    )
    sums = blur.kernels.values.sum(axis=(1, 2), keepdims=True)
    return operator.from_planes((planes[:, rows][:, :, columns] / np.float32(sums)).ravel())


def smooth_solver_of(plane: Plane) -> FourierSolver:
    """One that holds the linear estimate under the plane's Gaussian prior."""
    solver = FourierSolver(plane)
    if (known := SMOOTH_PICTURES.get(plane)) is not None:
        solver.move_to(known)
        return solver
    if plane.prior:
        penalties = plane.prior.penalties(solver.frequencies)
    else:
        penalties = USUAL_SMOOTHING * solver.frequencies**2
    if (blur := plane.operator.form.blur) and blur.is_compact:
        solver.move_to(_readings_as_scene(plane))
    # Under a small Δ the border is slow to settle, so larger ones lead the way.
    noise = plane.prior.noise if plane.prior else _EASY_NOISE
    for stage in range(int(math.log(_EASY_NOISE / noise, _COOLING) + 0.5), 0, -1):
        solver.settle(penalties * _COOLING**stage, _STEPS, tolerance_of(plane) * _COOLING**stage)
    solver.settle(penalties, _FIRST_STEPS, _FIRST_SOLVED * tolerance_of(plane))
    SMOOTH_PICTURES[plane] = solver.image.copy()
    return solver


class FourierStep:
    """A `DataStep` for a convolution."""

    def __init__(self, plane: Plane, point: Array, correction: Array, predicted: Array) -> None:
        self._plane, self._predicted = plane, predicted
        self._point, self._correction = (
            one[: plane.operator.pixels] for one in (point, correction)
        )
        self._solver: FourierSolver | None = None

    def __call__(self, penalty: float) -> None:
        if self._solver is None:
            self._solver = FourierSolver(self._plane)
            self._solver.move_to(self._point)
        self._solver.approach(penalty, self._point, _STEPS, tolerance_of(self._plane))
        np.subtract(self._solver.image, self._point, out=self._correction)
        np.subtract(self._plane.y, self._solver.residual, out=self._predicted)

    def first_picture(self) -> Array:
        """The linear estimate."""
        self._solver = smooth_solver_of(self._plane)
        return self._solver.image
