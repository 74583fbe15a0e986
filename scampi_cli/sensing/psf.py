"""What a measured point-spread function needs before it is used."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .operators.base import Array
from .picture import Picture

_LEAST_SIDE, _CORNER = 12, 8  # pixels; and a side over its corner's
_FLAT, _GROUND, _PEAK = 0.35, 0.2, 3.0  # scatter over level; fraction of pixels; peak over level
_LEAST_GROUND, _SMOOTHING = (
    24,
    3,
)  # pixels on a side: of a picture, and of the mean that finds light
_LIT, _FAINT = 4.0, 0.01  # in deviations of that mean; and of the main spot's light, for another
_ROUNDING = 1e-7  # of the peak: a quieter ground was computed, and not measured
_SMALL = 0.25  # of the picture: a larger spot is a lensless camera's, whose faint light counts
_MIRRORED = 0.1  # of the ground's scatter
_LEAST_CLIPPED = 5  # pixels: a symmetric function has four alike


def as_psf(values: ArrayLike) -> Array:
    """(h, w) or (3, h, w), from a picture's array."""
    psf = np.asarray(values)
    if psf.dtype.kind == "u" and psf.ndim in (2, 3):
        planes = Picture.from_array(psf).planes
        return planes[0] if len(planes) == 1 else planes
    return np.moveaxis(psf, -1, 0) if psf.shape[2:] == (3,) else psf


def dark_level(psf: Array) -> float:
    """Of one plane: the level of a flat ground that reaches its darkest corner; or 0."""
    if min(psf.shape) < _LEAST_SIDE:
        return 0.0
    down, across = (max(side // _CORNER, 2) for side in psf.shape)
    corners = [psf[::a, ::b][:down, :across] for a in (1, -1) for b in (1, -1)]
    corner = min(corners, key=lambda one: float(np.median(one)))
    level, scatter = (
        float(np.median(corner)),
        1.4826 * float(np.median(np.abs(corner - np.median(corner)))),
    )
    is_ground = np.abs(psf - level) <= 3 * scatter + 0.05 * level
    is_flat = scatter < _FLAT * level and is_ground.mean() > _GROUND
    # The tail of an exact function is no dark level. Rings may pass for noise, but they mirror.
    is_exact = psf.max() > 1e6 * level or (scatter > 0 and _mirrors(psf, scatter))
    return level if is_flat and _PEAK * level < psf.max() and not is_exact else 0.0


def _mirrors(psf: Array, scatter: float) -> bool:
    """About its middle pixel, far more closely than noise of this size would."""
    odd = psf[1 - len(psf) % 2 :, 1 - psf.shape[1] % 2 :]
    return any(np.abs(one - one[::-1, ::-1]).max() < _MIRRORED * scatter for one in (psf, odd))


def without_empty_ground(planes: Array) -> Array:
    """0 away from a small spot on a noisy ground, whose noise would outweigh the spot's light."""
    if min(planes.shape[1:]) < _LEAST_GROUND:
        return planes
    from scipy.ndimage import label, uniform_filter

    smoothed = uniform_filter(planes.mean(axis=0), _SMOOTHING)
    smoothed -= (ground := np.median(smoothed))
    scatter = 1.4826 * float(np.median(np.abs(smoothed)))
    is_lit = smoothed > _LIT * scatter
    is_spot = scatter > _ROUNDING * smoothed.max() and _PEAK * ground < smoothed.max()
    if not (is_spot and is_lit.any()) or _mirrors(planes[0], scatter):
        return planes
    spots = label(is_lit)[0]
    lights = np.bincount(spots.ravel(), (smoothed * is_lit).ravel())
    places = np.nonzero(lights[spots] > _FAINT * lights.max())
    box = tuple(slice(max(own.min() - _SMOOTHING, 0), own.max() + _SMOOTHING + 1) for own in places)
    if planes[0][box].size > _SMALL * planes[0].size:
        return planes
    is_kept = np.zeros(smoothed.shape, bool)
    is_kept[box] = True
    return is_kept * (planes - planes[:, ~is_kept].mean(axis=1)[:, None, None])


def is_saturated(psf: Array) -> bool:
    """Whether a graded function has a flat top. A disc or a streak is all top."""
    top = np.count_nonzero(psf == psf.max())
    return bool(
        top >= _LEAST_CLIPPED
        and np.count_nonzero(psf > 0.2 * psf.max()) > 2.5 * top
        and np.unique(psf).size > 2 * _LEAST_CLIPPED
    )
