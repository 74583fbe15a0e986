"""Red, green and blue, as the picture's own principal colours.

Those are a luminance and two weak chrominances. Solving them removes most of the colour error, and
the chrominances share the luminance's patch matches.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sensing.operators.base import Array
from .fast_operator import FastOperator, inner
from .methods.base import Clip
from .problem import Bounds, Stack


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
    return np.asarray(sum(share * plane for share, plane in zip(colour, planes, strict=True)))


def bounds_of(colour: Array, bounds: Bounds) -> Bounds:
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
