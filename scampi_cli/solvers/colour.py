"""Solves red, green and blue jointly.

The picture's own principal colours are a luminance and two weak chrominances. Solving those
removes most of the colour error, and the chrominances share the luminance's patch matches. But
red, green and blue each have sharper edges and tighter bounds than the luminance, and often give
a better one. So both bases are solved, and then all three principal colours in step if the method
can couple them. Held-out readings weigh these estimates in each principal colour.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..sensing.operator import Array
from .blending import best_weights
from .coupling import Clip, Estimate
from .plane import Plane
from .problem import Camera, Problem, inner

Bounds = tuple[float, float] | None
SolvePlane = Callable[[Array, Bounds, Array | None], Plane]
"""Takes readings, the pixels' bounds and a guide."""
SolveTogether = Callable[[Sequence[Plane], Clip], list[Estimate]]


def _principal_colours(readings: Sequence[Array], camera: Camera) -> Array:
    """Orthonormal rows, so the noise stays white. The planes share an operator, so y shows them."""
    flat = camera.flat_response.astype(np.float64)
    varying = np.array(readings) / (np.abs(readings).max() or 1.0)
    if camera.sees_mean:
        varying -= np.outer([inner(flat, y) / inner(flat, flat) for y in varying], flat)
    varying *= np.sqrt(np.minimum(camera.weights, 1))
    basis = np.linalg.eigh(np.einsum("ik,jk->ij", varying, varying))[1].T[::-1]
    return basis * np.where(basis.sum(axis=1) < 0, -1, 1)[:, None]


def _mixed(colour: Array, planes: Sequence[Array]) -> Array:
    return np.asarray(sum(share * plane for share, plane in zip(colour, planes, strict=True)))


def _bounds_of(colour: Array, bounds: Bounds) -> Bounds:
    if bounds is None:
        return None
    corners = np.outer(colour, bounds)
    return float(corners.min(axis=1).sum()), float(corners.max(axis=1).sum())


def _clip_for(basis: Array, problems: Sequence[Problem], bounds: Bounds) -> Clip:
    if bounds is None or not problems[0].camera.sees_mean:
        return lambda planes: None
    unit = problems[0].scale
    scales = np.array([problem.scale / unit for problem in problems])
    means = basis.T @ [problem.offset for problem in problems]
    low, high = (np.clip((bound - means[:, None]) / unit, -1e30, 1e30) for bound in bounds)
    there, back = (basis.T * scales).astype(np.float32), (basis.T / scales).T.astype(np.float32)

    def clip(planes: Array) -> None:
        channels = np.einsum("ij,jk->ik", there, planes)
        excess = channels - channels.clip(low.astype(np.float32), high.astype(np.float32))
        planes -= np.einsum("ij,jk->ik", back, excess)

    return clip


def _blended(plane: Plane, rivals: Sequence[Estimate]) -> tuple[Array, Plane]:
    """The best mixture's pixels, and the plane with its predicted error lowered to match."""
    if plane.residual is None or plane.assessment is None or not rivals:
        return plane.pixels, plane
    estimates = [Estimate(plane.pixels, plane.residual), *rivals]
    residuals = np.array([one.residual for one in estimates]) / plane.problem.scale
    weights = best_weights(residuals)
    residual = _mixed(weights, list(residuals))
    ratio = math.sqrt(inner(residual, residual) / (inner(residuals[0], residuals[0]) or 1.0))
    error = plane.assessment.error
    assessment = replace(plane.assessment, error=error and error * ratio)
    return _mixed(weights, [one.pixels for one in estimates]), replace(plane, assessment=assessment)


def solve_colour(
    readings: Sequence[Array], camera: Camera, bounds: Bounds, solve_plane: SolvePlane,
    solve_together: SolveTogether,
) -> tuple[Array, list[Plane]]:  # fmt: skip
    """The (3, H, W) picture, and the solves of its principal colours."""
    basis, principal = _principal_colours(readings, camera), list[Plane]()
    for colour in basis:
        guide = principal[0].outcome.image if principal and principal[0].problem.scale else None
        principal.append(solve_plane(_mixed(colour, readings), _bounds_of(colour, bounds), guide))
    coupled = []
    if camera.mixes_everything and all(plane.residual is not None for plane in principal):
        clip = _clip_for(basis, [plane.problem for plane in principal], bounds)
        coupled = solve_together(principal, clip)
    separate = [solve_plane(y, bounds, None) for y in readings]
    residuals = [plane.residual for plane in separate if plane.residual is not None]

    pixels = np.zeros((3, *camera.shape))
    for at, colour in enumerate(basis):
        rivals = coupled[at : at + 1]
        if len(residuals) == 3:
            channels = [plane.pixels for plane in separate]
            rivals.append(Estimate(_mixed(colour, channels), _mixed(colour, residuals)))
        blended, principal[at] = _blended(principal[at], rivals)
        for channel, share in zip(pixels, colour, strict=True):
            channel += share * blended
    return pixels, principal
