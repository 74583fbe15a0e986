"""The DCT, a small blur, and random pictures whose spectrum follows a power law."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..sensing.operators.base import Array, Shape


def dct_basis(size: int) -> Array:
    """The orthonormal DCT along one axis, with a wave in each row."""
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    basis[0] /= np.sqrt(2)
    return basis * np.sqrt(2 / size)


def dct(image: Array) -> Array:
    """The orthonormal DCT of each whole plane."""
    from scipy import fft  # a solve with orthonormal rows does not load SciPy

    return fft.dctn(image, axes=(-2, -1), norm="ortho")


def inverse_dct(coefficients: Array) -> Array:
    """The picture that has this `dct`."""
    from scipy import fft

    return fft.idctn(coefficients, axes=(-2, -1), norm="ortho")


def binomial_blur(planes: Array, passes: int) -> Array:
    """Along the last two axes. Each pass of (¼, ½, ¼) adds a variance of ½."""
    for _ in range(2 * passes):
        edged = np.concatenate([planes[..., :1, :], planes, planes[..., -1:, :]], axis=-2)
        planes = edged[..., :-1, :] + edged[..., 1:, :]
        planes = planes[..., :-1, :] + planes[..., 1:, :]
        planes = np.multiply(planes, 0.25, out=planes).swapaxes(-2, -1)
    return planes


def dct_frequencies(shape: Shape) -> Array:
    """For each coefficient, the length of its wave's gradient; the mean takes the least."""
    down, across = (2 * np.sin(np.pi * np.arange(side) / side / 2) for side in shape)
    return np.maximum(np.hypot(down[:, None], across), np.pi / max(shape) / 2)


def fourier_frequencies(shape: Shape, rows: int | None = None) -> Array:
    """The same for a torus, by default for the rows that a real picture needs."""
    down = 2 * np.sin(np.pi * np.arange(rows or shape[0] // 2 + 1, dtype=np.float32) / shape[0])
    across = 2 * np.sin(np.pi * np.arange(shape[1], dtype=np.float32) / shape[1])
    return np.maximum(np.hypot(down[:, None], across), np.float32(np.pi / max(shape)))


def power_law_pictures(shape: Shape, exponents: Sequence[float], seed: int) -> Iterator[Array]:
    """One draw of phases under each exponent α: the power at frequency f is f^−α. The mean is 0."""
    down, across = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    frequency = np.hypot(np.sin(np.pi * down), np.sin(np.pi * across)).astype(np.float32)
    frequency[0, 0] = np.inf
    white = np.fft.rfft2(np.random.RandomState(seed).standard_normal(shape).astype(np.float32))
    white /= np.abs(white) + 1e-30
    for exponent in exponents:
        yield np.fft.irfft2(white * np.where(frequency < 2, frequency ** (-exponent / 2), 0), shape)
