"""The DCT, and random pictures whose spectrum follows a power law."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..sensing.operators.base import Array, Shape


def dct_basis(size: int) -> Array:
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    basis[0] /= np.sqrt(2)
    return basis * np.sqrt(2 / size)


def power_law_pictures(shape: Shape, exponents: Sequence[float], seed: int) -> Iterator[Array]:
    """One draw of phases under each exponent α: the power at frequency f is f^−α. The mean is 0."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    frequency = np.hypot(np.sin(np.pi * down), np.sin(np.pi * across)).astype(np.float32)
    frequency[0, 0] = np.inf
    white = np.fft.rfft2(np.random.RandomState(seed).standard_normal(shape).astype(np.float32))
    white /= np.abs(white) + 1e-30
    for exponent in exponents:
        yield np.fft.irfft2(white * np.where(frequency < 2, frequency ** (-exponent / 2), 0), shape)
