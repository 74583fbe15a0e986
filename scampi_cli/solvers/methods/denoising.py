"""What the outer loops ask of a denoiser."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from ...sensing.operators.base import Array
from ..problem import Plane, Stack


class Denoiser(Protocol):
    """Works on a stack. Each array is one plane's pixels, flat."""

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Called once before each step, with the latest estimates."""

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Write each plane, less white noise of its σ, to `out`."""


def deliver(stack: Stack, images: Sequence[Array] | Array, out: Sequence[Array]) -> None:
    """out ← images, each within its plane's bounds."""
    for plane, image, target in zip(stack, images, out, strict=True):
        if plane.bounds:
            image.clip(*plane.bounds, out=target)
        elif image is not target:
            target[:] = image


class PlaneDenoiser:
    """A denoiser for one plane at a time."""

    def prepare(self, estimate: Array) -> None:
        """For one that adapts to the picture."""

    def denoise(self, noisy: Array, deviation: float, out: Array) -> None:
        """Write the plane, less white noise of this σ, to `out`."""
        raise NotImplementedError


class EachPlane:
    """Denoises the planes one by one, and keeps each within its bounds."""

    def __init__(self, stack: Stack, make: Callable[[Plane], PlaneDenoiser]) -> None:
        self._stack, self._denoisers = stack, list(map(make, stack))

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
        deliver(self._stack, out, out)
