"""Solves red, green and blue jointly.

The picture's own principal colours are a luminance and two weak chrominances. Solving those
removes most of the colour error, and the chrominances share the luminance's patch matches. But
red, green and blue each have sharper edges and tighter bounds than the luminance, and often give
a better one. So both bases are solved, and held-out readings weigh them in each principal colour.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..sensing.operator import Array
from .plane import Plane
from .problem import Camera, inner

Bounds = tuple[float, float] | None
SolvePlane = Callable[[Array, Bounds, Array | None], Plane]
"""Takes readings, the pixels' bounds and a guide."""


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


def _share_of(plane: Plane, colour: Array, separate: Sequence[Plane]) -> float:
    """How much of the estimate along `colour` should come from `plane`."""
    residuals = [one.residual for one in separate if one.residual is not None]
    if plane.residual is None or len(residuals) < len(separate):
        return 1.0
    rival = _mixed(colour, residuals) / plane.problem.scale
    gap = rival - plane.residual / plane.problem.scale
    return min(max(inner(rival, gap) / (inner(gap, gap) or 1.0), 0.0), 1.0)


def solve_colour(
    readings: Sequence[Array], camera: Camera, bounds: Bounds, solve_plane: SolvePlane
) -> tuple[Array, list[Plane]]:
    """The (3, H, W) picture, and the solves of its principal colours."""
    separate = [solve_plane(y, bounds, None) for y in readings]
    pixels = np.stack([plane.pixels for plane in separate])
    principal: list[Plane] = []
    for colour in _principal_colours(readings, camera):
        guide = principal[0].outcome.image if principal and principal[0].problem.scale else None
        plane = solve_plane(_mixed(colour, readings), _bounds_of(colour, bounds), guide)
        principal.append(plane)
        change = _share_of(plane, colour, separate) * (plane.pixels - _mixed(colour, list(pixels)))
        for channel, share in zip(pixels, colour, strict=True):
            channel += share * change
    return pixels, principal
