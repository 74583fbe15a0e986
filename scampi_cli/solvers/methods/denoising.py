"""What the outer loops ask of a denoiser."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ...sensing.operators.base import Array
from ..fidelity.plane import Plane, Stack

THRESHOLD = 2.7  # of a DCT coefficient, in deviations of the noise


class Denoiser(Protocol):
    """Works on a stack. Each array is one plane's pixels, flat."""

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Called once before each step, with the latest estimates."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Write each plane, less white noise of its σ, to `out`."""


def plane_count(stack: Stack) -> int:
    """An exposure of a camera that mixes planes has several."""
    return sum(plane.operator.planes for plane in stack)


def levels_of(stack: Stack) -> Array:
    """(planes, 1): what normalising took from each, less their mean. They must share one scale."""
    offsets = np.array([[plane.offset] for plane in stack for _ in range(plane.operator.planes)])
    return ((offsets - offsets.mean()) / stack[0].scale).astype(np.float32)


def deliver(images: Sequence[Array] | Array, out: Sequence[Array]) -> None:
    """out ← images"""
    for image, target in zip(images, out, strict=True):
        target[:] = image


class PlaneDenoiser:
    """A denoiser for one plane at a time."""

    def prepare(self, estimate: Array) -> None:
        """For one that adapts to the picture."""

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """Write the plane, less white noise of this σ, to `out`."""
        raise NotImplementedError


class EachPlane:
    """Denoises the planes one by one."""

    def __init__(self, stack: Stack, make: Callable[[Plane], PlaneDenoiser]) -> None:
        self._denoisers = [make(plane) for plane in stack for _ in range(plane.operator.planes)]

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Let each adapt to its own plane."""
        for denoiser, estimate in zip(self._denoisers, estimates, strict=True):
            denoiser.prepare(estimate)

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Each plane by its own denoiser."""
        for at, denoiser in enumerate(self._denoisers):
            denoiser.denoise(noisy[at], deviations[at], out[at])
