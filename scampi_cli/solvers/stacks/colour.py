"""Red, green and blue, as the picture's own principal colours.

Those are a luminance and two weak chrominances. Solving them removes most of the colour error, and
the chrominances share the luminance's patch matches.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...sensing.noise.model import Noise
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..estimate import Candidate, Estimate
from ..fast_operator import FastOperator
from ..methods.base import Clip
from ..plane_solver import PlaneSolver, Rows
from ..problem import Bounds, Stack
from ..selection.cross_validation import CrossValidation
from ..selection.data_consistency import fit_readings


def solve_colours(
    solver: PlaneSolver, y: Array, noise: Noise, bounds: Bounds
) -> tuple[Array, list[Estimate]]:
    """The principal colours alone and under one prior, and then red, green and blue.

    Those have sharper edges and tighter bounds than the luminance, and often give a better one.
    Held-out rows weigh these three estimates of each principal colour.
    """
    rows, principal = solver.rows(0, noise.weights_of(0)), list[Estimate]()
    readings = [rows.operator.form.convert(plane) for plane in y]
    basis = principal_colours(readings, rows.operator)
    for at, axis in enumerate(basis):
        guide = principal[0].outcome.images[0] if at and principal[0].plane.scale else None
        mixture, limits = mixed(axis, readings), bounds_of(axis, bounds)
        with solver.monitor.stage(f"principal colour {at + 1}", 1 / (7 - at)):
            principal.append(solver.solve(rows, mixture, noise, limits, guide))
    rivals: list[list[Candidate]] = [[] for _ in basis]
    if (
        rows.operator.mixes_everything
        and rows.operator.suits_message_passing
        and all(one.residual is not None for one in principal)
    ):
        clip = clip_for(basis, [one.plane for one in principal], bounds)
        with solver.monitor.stage("colours together", 1 / 4, solver.method.usual_steps):
            for own, candidate in zip(rivals, _couple(solver, rows, principal, clip), strict=False):
                own.append(candidate)
    separate = list(solver.solve_each(y, noise, bounds))
    if len(residuals := [one.residual for one in separate if one.residual is not None]) == 3:
        channels = [one.pixels for one in separate]
        for own, axis in zip(rivals, basis, strict=True):
            own.append(Candidate(mixed(axis, channels), mixed(axis, residuals)))
    principal = list(map(Estimate.blended_with, principal, rivals))
    return np.einsum("kc,khw->chw", basis, [one.pixels for one in principal]), principal


def _couple(
    solver: PlaneSolver, rows: Rows, alone: Sequence[Estimate], clip: Clip
) -> list[Candidate]:
    """Each plane under a prior that ties them together; none if there is none, or it fails."""
    if solver.method.couple is None:
        return []
    stack, chosen = [one.plane for one in alone], [one.outcome.parameters for one in alone]
    validation = CrossValidation(
        stack, rows.folds, solver.options, solver.monitor, noise_is_known=True
    )
    trial = validation.attempt(solver.method.couple(stack, chosen, solver.options, clip))
    outcome, candidates = trial.finish(), []
    residuals = trial.residual.reshape(len(stack), -1) * stack[0].scale
    for plane, image, residual in zip(stack, outcome.images, residuals, strict=True):
        if plane.noise is not None:
            error = float(np.mean((residual / plane.scale) ** 2))
            image = fit_readings(plane, image, plane.noise, error)
        candidates.append(Candidate(plane.restore(image), residual))
    return [] if outcome.stop_reason == "diverged" else candidates


def principal_colours(readings: Sequence[Array], operator: FastOperator) -> Array:
    """Orthonormal rows, so the noise stays white. The planes share an operator, so y shows them."""
    flat = operator.flat_response.astype(np.float64)
    varying = np.array(readings) / (np.abs(readings).max() or 1.0)
    if operator.sees_mean:
        varying -= np.outer([inner(flat, y) / inner(flat, flat) for y in varying], flat)
    varying *= np.sqrt(np.minimum(operator.weights, 1))
    basis = np.linalg.eigh(np.einsum("ik,jk->ij", varying, varying))[1].T[::-1]
    return basis * np.where(basis.sum(axis=1) < 0, -1, 1)[:, None]


def mixed(colour: Array, planes: Sequence[Array]) -> Array:
    """Linear combinations of the planes."""
    return np.asarray(sum(share * plane for share, plane in zip(colour, planes, strict=True)))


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
