"""Badly conditioned matrices of the kinds that labs have, and a plain solver to compare with."""

import numpy as np
from scipy import linalg, ndimage, signal


def _of_each_pixel(shape, camera):
    pixels = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return camera(pixels).reshape(len(pixels), -1).T


def blur(random, shape):
    width = random.uniform(0.7, 2.5)
    return _of_each_pixel(shape, lambda x: ndimage.gaussian_filter(x, (0, width, width)))


def streak(random, shape):
    length = random.randint(4, 10)
    return _of_each_pixel(shape, lambda x: ndimage.uniform_filter1d(x, length, mode="nearest"))


def diffuser_psf(random, shape):
    """Caustics: the bright ridges of a smooth random field."""
    field = ndimage.gaussian_filter(random.standard_normal(shape), max(shape[0] / 40, 1.2))
    ridges = np.exp(-((field / (0.15 * field.std())) ** 2))
    rows, columns = np.indices(shape) / np.array(shape)[:, None, None] - 0.5
    ridges *= np.hypot(rows, columns) < random.uniform(0.25, 0.45)
    return ridges / ridges.sum()


def diffuser(random, shape):
    psf = diffuser_psf(random, shape)[None]
    return _of_each_pixel(shape, lambda x: signal.fftconvolve(x, psf, "same", axes=(1, 2)))


def sparse_projections(shape, views, arc=np.pi):
    """Each pixel is shared between the two nearest of parallel rays."""
    from scipy import sparse

    rows, columns = (np.indices(shape).reshape(2, -1).T - (np.array(shape) - 1) / 2).T
    rays, pixels, parts = int(np.hypot(*shape)) + 3, np.arange(rows.size), []
    for angle in np.arange(views) * arc / views:
        ray, part = np.divmod(rows * np.cos(angle) + columns * np.sin(angle) + rays / 2 - 0.5, 1)
        places = np.r_[ray, ray + 1].astype(int), np.r_[pixels, pixels]
        parts.append(sparse.csr_array((np.r_[1 - part, part], places), (rays, pixels.size)))
    return sparse.vstack(parts).tocsr()


def projections(random, shape):
    return sparse_projections(shape, random.randint(6, 30), random.uniform(2, np.pi)).toarray()


def speckle(random, shape):
    grain, count = random.uniform(0.8, 3), round(random.uniform(0.2, 1.5) * shape[0] * shape[1])
    waves = ndimage.gaussian_filter(random.randn(count, 2, *shape), (0, 0, grain, grain))
    return np.sum(waves**2, axis=1).reshape(count, -1)


def defocused_hadamard(random, shape):
    size, width = 1 << (shape[0] * shape[1] - 1).bit_length(), random.uniform(0.5, 1.5)
    patterns = linalg.hadamard(size)[:, : shape[0] * shape[1]].reshape(-1, *shape) * 1.0
    return ndimage.gaussian_filter(patterns, (0, width, width)).reshape(size, -1)


def radial_waves(random, shape):
    """Lines through the centre of the Fourier plane, as in MRI."""
    angles = np.arange(lines := random.randint(6, 24)) * np.pi / lines
    along = np.stack([np.cos(angles), np.sin(angles)], 1) @ np.indices(shape).reshape(2, -1)
    phases = np.multiply.outer(np.arange(1, shape[0] // 2) * 2 * np.pi / shape[0], along)
    waves = np.concatenate([np.cos(phases), np.sin(phases)]).reshape(-1, along.shape[1])
    return np.vstack([np.ones(along.shape[1]), waves])


KINDS = (blur, streak, diffuser, projections, speckle, defocused_hadamard, radial_waves)


def readings(random, matrix, image, isnr):
    signal_power = np.var(matrix @ (image - image.mean()).ravel())
    noise = random.standard_normal(matrix.shape[0]) * (signal_power * 10 ** (-isnr / 10)) ** 0.5
    return matrix @ image.ravel() + noise


def oracle_tikhonov(matrix, y, image):
    """A penalty on squared gradients, whose weight the truth chooses."""
    steps = [_of_each_pixel(image.shape, lambda x, a=axis: np.diff(x, axis=a)) for axis in (1, 2)]
    penalty = sum(step.T @ step for step in steps) + 1e-7 * np.eye(image.size)
    values, vectors = linalg.eigh(matrix.T @ matrix, penalty)
    along, values = y @ matrix @ vectors, values.clip(0)
    pictures = [vectors @ (along / (values + w)) for w in values[-2] * np.logspace(-10, 1, 45)]
    return min(pictures, key=lambda one: np.sum((one - image.ravel()) ** 2)).reshape(image.shape)
