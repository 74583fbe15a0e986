"""What the fully sampled centre of k-space shows: a coarse picture, and the coils' maps.

Neighbouring samples of all the coils lie in a subspace. At each pixel, the maps are the direction
that projecting onto it keeps. Uecker and others, "ESPIRiT", Magnetic Resonance in Medicine, 2014.
"""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from .operators.arrays import Array, Shape

_WIDEST_CENTRE, _LEAST_CENTRE = 24, 8  # samples on a side
_WIDEST_KERNEL = 6
_SIGNAL = 0.02  # of the largest singular value: weaker ones are noise
_COARSE_SIDE, _POWER_STEPS = 96, 12  # the maps are so smooth that such a grid holds them


def _window(shape: tuple[int, ...], sides: Shape) -> tuple[slice, ...]:
    firsts = (whole // 2 - side // 2 for whole, side in zip(shape, sides, strict=True))
    return tuple(slice(first, first + side) for first, side in zip(firsts, sides, strict=True))


def centre_of(is_sampled: Array, widest: int) -> Shape:
    """The sides of the rectangle about the centre in which every sample was measured."""
    if not is_sampled[_window(is_sampled.shape, (1, 1))].all():
        return 0, 0
    sides = 1, 1
    for axis in (0, 1) * (widest - 1):
        wider = sides[0] + 1 - axis, sides[1] + axis
        fits = wider[axis] <= is_sampled.shape[axis]
        sides = wider if fits and is_sampled[_window(is_sampled.shape, wider)].all() else sides
    return sides


def low_resolution(spectra: Array, sides: Shape) -> Array:
    """Each coil's picture from a centre of these sides, tapered so that it does not ring."""
    from scipy import fft

    down, across = (
        np.cos(np.pi * np.clip((np.arange(whole) - whole // 2) / (side + 1), -0.5, 0.5)) ** 2
        for whole, side in zip(spectra.shape[1:], sides, strict=True)
    )
    tapered = fft.ifftshift(spectra * np.outer(down, across), (1, 2))
    return fft.fftshift(fft.ifft2(tapered, norm="ortho"), (1, 2))


def _lagged_projector(centre: Array, width: int) -> Array:
    """(C, C, lags down, lags across): the projection onto the subspace, summed along each lag."""
    count = len(centre)
    patches = np.lib.stride_tricks.sliding_window_view(centre, (width, width), (1, 2))
    patches = patches.transpose(0, 3, 4, 1, 2).reshape(count * width**2, -1)
    vectors, values, _ = np.linalg.svd(patches, full_matrices=False)
    kept = vectors[:, values > _SIGNAL * values[0]]
    projector = (kept @ kept.conj().T).reshape(count, width, width, count, width, width)
    lagged = np.zeros((count, count, 2 * width - 1, 2 * width - 1), complex)
    for down, across in np.ndindex(width, width):
        part = projector[:, down, across, :, ::-1, ::-1]
        lagged[:, :, down : down + width, across : across + width] += part
    return lagged


def _enlarged(planes: Array, side: int, axis: int) -> Array:
    """By straight lines between the coarse grid's points, whose ends are the picture's."""
    places = np.linspace(0, planes.shape[axis] - 1, side)
    before = np.minimum(places.astype(int), planes.shape[axis] - 2)
    shares = np.expand_dims(places - before, tuple({0, 1, 2} - {axis})).astype(np.float32)
    return planes.take(before, axis) * (1 - shares) + planes.take(before + 1, axis) * shares


def estimated_maps(spectra: Array, is_sampled: Array) -> Array:
    """(C, H, W), whose squared sizes add up to 1. The coils' strongest mixture has no phase."""
    from ..kernels.runtime.thread_pool import one_blas_thread

    shape, sides = is_sampled.shape, centre_of(is_sampled, _WIDEST_CENTRE)
    if min(sides) < _LEAST_CENTRE:
        raise InputError(
            "its fully sampled centre is {}x{}, and finding the coils' maps needs {side}x{side}; "
            "give --coils, or sample more of the centre".format(*sides, side=_LEAST_CENTRE)
        )
    centre = spectra[(slice(None), *_window(shape, sides))].astype(complex)
    centre /= np.abs(centre).max()
    width = min(_WIDEST_KERNEL, 1 + min(sides) // 3)
    down, across = (
        np.exp(2j * np.pi * np.outer(places / side, np.arange(1 - width, width)))
        for side in shape
        for places in [np.linspace(0, side - 1, min(side, _COARSE_SIDE)) - side // 2]
    )
    with one_blas_thread:  # or the archive would depend on the count of cores
        matrices = (down @ _lagged_projector(centre, width) @ across.T).astype(np.complex64)
        strongest = np.linalg.svd(centre.reshape(len(centre), -1), full_matrices=False)[0][:, 0]
    matrices = np.ascontiguousarray(matrices.transpose(2, 3, 0, 1))
    maps = np.broadcast_to(strongest.astype(np.complex64), matrices.shape[:3])
    for _ in range(_POWER_STEPS):
        maps = np.einsum("ijab,ijb->ija", matrices, maps)
        maps /= np.linalg.norm(maps, axis=-1, keepdims=True) + 1e-30
    maps = _enlarged(_enlarged(np.moveaxis(maps, -1, 0), shape[0], 1), shape[1], 2)
    return np.asarray(maps / (np.linalg.norm(maps, axis=0) + 1e-30), np.complex64)
