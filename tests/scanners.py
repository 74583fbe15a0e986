"""K-space and sinograms, made without the package's operators."""

import numpy as np
from scipy import ndimage


def disc(side, radius=0.43):
    return np.hypot(*np.indices((side, side)) - (side - 1) / 2) < radius * side


def centred(transform, values):
    shifted = np.fft.ifftshift(values, (-2, -1))
    return np.fft.fftshift(transform(shifted, norm="ortho"), (-2, -1))


def coil_maps(random, count, shape):
    """Loops around the picture, each brightest near itself, with a slope of phase."""
    places = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - 0.5
    maps = []
    for turn in 2 * np.pi * (np.arange(count) + random.rand()) / count:
        near = np.hypot(places[0] - 0.7 * np.cos(turn), places[1] - 0.7 * np.sin(turn))
        maps.append(
            np.exp(1j * (turn + np.tensordot(random.normal(0, 1.5, 2), places, 1))) / near**2
        )
    return np.array(maps) / np.linalg.norm(maps, axis=0)


def kspace(random, sizes, coils, noise, rate=0.3):
    """The (coils, H, W) samples with 0 for none, the complex scene, and the maps."""
    phase = ndimage.gaussian_filter(random.normal(size=sizes.shape), len(sizes) / 6)
    scene = sizes * np.exp(1j * random.uniform(0.2, 1) * phase / phase.std())
    maps = coil_maps(random, coils, sizes.shape)
    down, across = (np.abs(np.arange(side) - side // 2) for side in sizes.shape)
    is_kept = (random.rand(len(down), 1) < rate) | (down[:, None] < 6)
    if random.rand() < 0.5:
        is_kept = (random.rand(*sizes.shape) < rate) | np.outer(down < 6, across < 6)
    spectra = centred(np.fft.fft2, maps * scene)
    spectra += noise * (random.normal(size=maps.shape) + 1j * random.normal(size=maps.shape))
    return spectra * is_kept, scene, maps


def sinogram(fine, angles, factor, axis=0.0):
    """Of a scene that is `factor` times finer than the cells; and its pixels' means."""
    side = len(fine) // factor
    down, across = (np.indices(fine.shape).reshape(2, -1) - (len(fine) - 1) / 2) / factor
    views = []
    for angle in np.radians(angles):
        places = (side - 1) / 2 + axis + across * np.cos(angle) - down * np.sin(angle)
        # Each small pixel is shared between the two cells that its width overlaps.
        left = np.floor(places + 0.5 - 0.5 / factor).astype(int)
        beyond = np.clip((places - left - 0.5) * factor + 0.5, 0, 1)
        cells = np.clip(np.r_[left, left + 1] + 1, 0, side + 1)
        shares = np.r_[1 - beyond, beyond] * np.tile(fine.ravel(), 2)
        views.append(np.bincount(cells, shares, side + 2)[1:-1] / factor**2)
    return np.array(views), fine.reshape(side, factor, side, factor).mean(axis=(1, 3))
