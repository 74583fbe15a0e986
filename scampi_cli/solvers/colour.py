"""Turns red, green and blue into a luminance and two weak chrominances, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..sensing.operator import Array
from .problem import Camera, inner


@dataclass(frozen=True)
class Mixing:
    """An orthonormal basis for the planes, so their noise stays white. None keeps them."""

    basis: Array | None

    @classmethod
    def of(cls, readings: Sequence[Array], camera: Camera, joint: bool) -> Mixing:
        """The picture's own principal colours. The planes share an operator, so y shows them."""
        if not joint:
            return cls(None)
        flat, trust = (
            camera.flat_response.astype(np.float64),
            np.sqrt(np.minimum(camera.weights, 1)),
        )
        varying = np.array(readings) / (np.abs(readings).max() or 1.0)
        if camera.sees_mean:
            varying -= np.outer([inner(flat, y) / inner(flat, flat) for y in varying], flat)
        varying *= trust
        basis = np.linalg.eigh(np.einsum("ik,jk->ij", varying, varying))[1].T[::-1]
        return cls(basis * np.where(basis.sum(axis=1) < 0, -1, 1)[:, None])

    def apply(self, readings: Sequence[Array]) -> Sequence[Array]:
        return (
            readings if self.basis is None else list(np.einsum("ij,jk->ik", self.basis, readings))
        )

    def undo(self, planes: Sequence[Array]) -> Array:
        stack = np.stack(planes) if len(planes) > 1 else planes[0][None]
        return stack if self.basis is None else np.einsum("ij,ihw->jhw", self.basis, stack)

    def bounds(self, index: int, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if self.basis is None or limits is None:
            return limits
        corners = np.outer(self.basis[index], limits)
        return float(corners.min(axis=1).sum()), float(corners.max(axis=1).sum())
