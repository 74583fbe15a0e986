"""Red, green and blue, as the picture's own principal colours.

Those are a luminance and two weak chrominances. Solving them removes most of the colour error, and
the chrominances share the luminance's patch matches. All planes have the same patterns and so miss
the same detail: most of the error stays in the luminance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..estimate import Estimate, blended
from ..fidelity.operator import FastOperator
from ..fidelity.plane import Bounds, Plane, Stack
from ..methods.base import Clip
from ..plane_solver import PlaneSolver
from ..selection.cross_validation import CrossValidation
from ..selection.judge import blend_weights, mixed
from ..selection.last_fit import last_fit


def solve_colours(
    solver: PlaneSolver, y: Array, noise: Noise, bounds: Bounds
) -> tuple[Array, list[Estimate]]:
    """The principal colours alone and under one prior, and then red, green and blue.

    Those have sharper edges and tighter bounds than the luminance, and often give a better one.
    The judge blends these three estimates of each principal colour.
    """
    operator, planes, principal = solver.operators(0, noise.weights_of(0)), [], list[Estimate]()
    readings = [operator.convert(plane) for plane in y]
    basis, guide = principal_colours(readings, operator), None
    for at, axis in enumerate(basis):
        with solver.monitor.stage(f"principal colour {at + 1}", 1 / (7 - at)):
            plane = solver.plane(operator, mixed(axis, readings), noise, bounds_of(axis, bounds))
            planes.append(plane)
            principal.append(solver.solve(replace(plane, guide=guide)))
        if at == 0 and plane.scale:
            guide = ((principal[0].pixels - plane.offset) / plane.scale).astype(np.float32).ravel()
    rivals = list[list[Estimate]]()
    if solver.method.couple and operator.offers_vamp and all(o.residual.size for o in principal):
        with solver.monitor.stage("colours together", 1 / 4, solver.method.usual_steps):
            rivals.append(_coupled(solver, planes, principal, clip_for(basis, planes, bounds)))
    rivals.append(_from_channels(solver, y, noise, bounds, basis))
    principal = list(map(_blended, principal, *filter(None, rivals)))
    return np.einsum("kc,khw->chw", basis, [one.pixels for one in principal]), principal


def _blended(own: Estimate, *rivals: Estimate) -> Estimate:
    if not (own.residual.size and rivals):
        return own
    return blended([own, *rivals], blend_weights(np.array([o.residual for o in (own, *rivals)])))


def _from_channels(
    solver: PlaneSolver, y: Array, noise: Noise, bounds: Bounds, basis: Array
) -> list[Estimate]:
    """The principal colours of red, green and blue; none if one of those is flat."""
    channels = list(solver.solve_each(y, noise, bounds, [None] * 3))
    if not all(one.residual.size for one in channels):
        return []
    pixels, residuals = [one.pixels for one in channels], [one.residual for one in channels]
    return [
        Estimate(mixed(axis, pixels), channels[0].outcome, residual=mixed(axis, residuals))
        for axis in basis
    ]


def _coupled(
    solver: PlaneSolver, stack: Sequence[Plane], alone: Sequence[Estimate], clip: Clip
) -> list[Estimate]:
    """Each plane under a prior that ties them together; none if that diverges."""
    assert solver.method.couple is not None
    chosen, folds = [one.outcome.parameters for one in alone], solver.folds(stack[0].operator)
    validation = CrossValidation(stack, folds, solver.options, solver.monitor)
    trial = validation.attempt(solver.method.couple(stack, chosen, solver.options, clip))
    if (outcome := trial.finish()).stop_reason == "diverged":
        return []
    residuals = trial.residual.reshape(len(stack), -1) * stack[0].scale
    return [
        Estimate(
            plane.restore(last_fit(*validation.of_plane(at, trial), outcome.images[at])[0]),
            outcome,
            residual=residuals[at],
        )
        for at, plane in enumerate(stack)
    ]


def principal_colours(readings: Sequence[Array], operator: FastOperator) -> Array:
    """Orthonormal rows, so the noise stays white. The planes share an operator, so y shows them."""
    flat = operator.flat_response.astype(np.float64)
    varying = np.array(readings) / (np.abs(readings).max() or 1.0)
    if operator.sees_mean:
        varying -= np.outer([inner(flat, y) / inner(flat, flat) for y in varying], flat)
    varying *= np.sqrt(np.minimum(operator.weights, 1))
    basis = np.linalg.eigh(np.einsum("ik,jk->ij", varying, varying))[1].T[::-1]
    return basis * np.where(basis.sum(axis=1) < 0, -1, 1)[:, None]


def bounds_of(colour: Array, bounds: Bounds) -> Bounds:
    """The range that a combination of bounded planes can take."""
    if bounds is None:
        return None
    corners = np.outer(colour, np.clip(bounds, -1e300, 1e300))
    return float(corners.min(axis=1).sum()), float(corners.max(axis=1).sum())


def clip_for(basis: Array, stack: Stack, bounds: Bounds) -> Clip:
    """Keeps the principal colours to what red, green and blue can be."""
    if bounds is None or not stack[0].operator.sees_mean:
        return lambda planes: None
    unit = stack[0].scale
    scales = np.array([plane.scale / unit for plane in stack])
    means = basis.T @ [plane.offset for plane in stack]
    low, high = (np.clip((bound - means[:, None]) / unit, -1e30, 1e30) for bound in bounds)
    there, back = (basis.T * scales).astype(np.float32), (basis.T / scales).T.astype(np.float32)

    def clip(planes: Array) -> None:
        channels = np.einsum("ij,jk->ik", there, planes)
        excess = channels - channels.clip(low.astype(np.float32), high.astype(np.float32))
        planes -= np.einsum("ij,jk->ik", back, excess)

    return clip
