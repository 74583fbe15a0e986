"""Blurred photographs with the effects that cameras add, made without the package's operators."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal

REACH = 10
EFFECTS = ("noise", "noise", "none", "photons", "JPEG", "clipping", "too wide", "rough kernel")


def kernel(random, kind=None, widened=1.0):
    """A lens out of focus, a soft lens, or a shaking hand."""
    kind, size = kind or random.choice(["disc", "soft", "shake"]), random.uniform(1.2, 4) * widened
    radii = np.hypot(*np.indices((2 * REACH + 1,) * 2) - REACH)
    if kind == "shake":
        headings = np.cumsum(random.normal(0, 0.35, 60)) + random.uniform(0, 7)
        path = np.cumsum(np.exp(1j * headings)) * size / 16
        path, edges = path - path.mean(), np.arange(-REACH - 0.5, REACH + 1)
        light = ndimage.gaussian_filter(np.histogram2d(path.real, path.imag, edges)[0], 0.5)
    else:
        light = (
            np.clip(size + 0.5 - radii, 0, 1) if kind == "disc" else np.exp(-((radii / size) ** 2))
        )
    return light / light.sum()


def through(world, psf):
    """What the sensor sees of a world that goes on beyond it, and the part that it frames."""
    kernels = psf[..., None] if world.ndim > psf.ndim else psf
    return signal.fftconvolve(world, kernels, "valid", (0, 1)), world[REACH:-REACH, REACH:-REACH]


def as_jpeg(light, quality):
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.clip(light, 0, 1) * 255 + 0.5)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255


def photograph(random, world, effect, kind=None):
    """The readings, the kernel that the user has, and the truth."""
    seed, deviation = random.randint(1 << 30), 10 ** random.uniform(-2.7, -1.7)
    given = true = kernel(np.random.RandomState(seed), kind)
    noise = random.standard_normal(world[REACH:-REACH, REACH:-REACH].shape)
    if effect == "too wide":
        given = kernel(np.random.RandomState(seed), kind, 1.15)
    elif effect == "rough kernel":  # and noise that demosaicing has smoothed
        true = np.maximum(true * random.normal(1, 0.3, true.shape), 0)
        true, noise = true / true.sum(), 2 * ndimage.gaussian_filter(noise, 0.6, axes=(0, 1))
    light, truth = through(world, true)
    y = light + deviation * noise * {"none": 0, "photons": np.abs(2 * light) ** 0.5}.get(effect, 1)
    if effect == "JPEG":
        y = as_jpeg(y, random.randint(75, 96))
    return np.minimum(y, np.quantile(y, 0.97)) if effect == "clipping" else y, given, truth
