"""Tells a fault from the scene by the mark that it stamps on the picture, for ordered patterns.

Their readings differ too widely for size alone to accuse one. The thresholds here separate the two
in `make bench PARTS=faults`, whose scenes include fringes, codes, stars and edges.
"""

from __future__ import annotations

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..spectra import dct_basis

_STRONG, _VERY_STEEP = 3.5, 9.0  # in deviations: of readings like it, and of the slope of TV
_SPARSER, _FAR_SPARSER = 6.0, 40.0  # in nats
_WEIGHTY = 0.02  # of the all-ones reading
_LEAST_SHARE, _FULL_SHARE = 0.12, 0.5  # of its own TV, that a spike adds to the picture's
_MANY, _LIKE_THEM = 2, 0.3  # once so many are proven, one of this share of their size needs less
_PLAINEST = 3.1  # edges across the picture: scenes often have a central edge, bar or quadrant
_DOMINANT = 10.0  # times the energy of all the rest: then the pattern may be what was imaged
_NEGATIVE = 0.05  # of the rest's variance: light cannot have put more than this below 0
_WHITE = 0.05  # the median power in the DCT over the mean: noise has 0.45, and pictures 0.01
_NEIGHBOURHOOD = 2  # pixels to each side
_FLAT = 0.01  # of the picture's deviation: no step counts as smaller


def stamp_of(operator: FastOperator, readings: Array) -> Array:
    return operator.adjoint(operator.form.convert(readings)).reshape(operator.shape)


def _stamp_size(operator: FastOperator, count: int) -> float:
    """The length of the stamp of an error of 1."""
    return float(np.linalg.norm(stamp_of(operator, np.eye(1, count, count // 2)[0]))) or 1.0


def _variation(image: Array) -> float:
    return float(sum(np.abs(np.diff(image, axis=axis)).sum() for axis in (0, 1)))


def _could_be_the_scene(stamp: Array, rest: Array, faint: float) -> bool:
    """A knife edge or a checkerboard is a picture that light could have made."""
    is_plain = _variation(stamp) < _PLAINEST * 2 * np.abs(stamp).max() * max(stamp.shape)
    if not is_plain and np.mean(stamp**2) < _DOMINANT * rest.var():
        return False
    below = np.mean(np.minimum(rest + stamp, 0) ** 2) - np.mean(np.minimum(rest, 0) ** 2)
    is_noise = faint > _WHITE * rest.var()
    return bool(below < (0.5 if is_noise or is_plain else _NEGATIVE) * rest.var())


def spikes_among(
    operator: FastOperator, y: Array, errors: Array, strengths: Array, steepness: Array
) -> Array:
    """Which of the readings with an error are spikes.

    Fringes are sparser in the DCT with their strong readings than without, and a spike never is.
    The largest go first, since a fringe's lesser readings fit only beside its strongest.
    """
    down, across = (dct_basis(side).astype(np.float32) for side in operator.shape)
    rest, spikes = stamp_of(operator, y - errors), np.zeros(y.size, bool)
    spectrum = down @ stamp_of(operator, y) @ across.T
    weighty = _WEIGHTY * abs(float(rest.mean())) * rest.size**0.5 / _stamp_size(operator, y.size)
    faint = float(np.median(np.abs(down @ rest @ across.T))) ** 2 + 1e-20
    order = np.flatnonzero(errors)
    order, sizes = order[np.argsort(-np.abs(errors[order]), kind="stable")], np.abs(errors)
    nats, shares, possible = np.zeros(y.size), np.zeros(y.size), np.zeros(y.size, bool)
    is_strong, largest_own = strengths > _STRONG, 0.0
    for at in order:
        stamp = stamp_of(operator, errors * (np.arange(y.size) == at))
        without = spectrum - down @ stamp @ across.T
        nats[at] = np.sum(np.log((faint + spectrum**2) / (faint + without**2))) / 2
        shares[at] = (_variation(rest + stamp) - _variation(rest)) / (_variation(stamp) + 1e-30)
        possible[at] = shares[at] > 0 and not _could_be_the_scene(stamp, rest, faint)
        if sizes[at] < largest_own:
            is_proven = is_strong[at] and nats[at] > _FAR_SPARSER
        elif is_strong[at]:
            is_proven = nats[at] > _SPARSER
        else:
            is_proven = steepness[at] > _VERY_STEEP and nats[at] > -_SPARSER and sizes[at] > weighty
        spikes[at] = is_proven and possible[at] and shares[at] > _LEAST_SHARE
        if spikes[at]:
            spectrum = without
        else:
            rest = rest + stamp
            largest_own = max(largest_own, sizes[at] * (is_strong[at] and nats[at] < 0))
    proven, own = (
        np.count_nonzero(spikes),
        np.count_nonzero(is_strong & ~spikes & (sizes > weighty)),
    )
    if own > max(proven / 2, _MANY):  # such readings are this scene's way
        return spikes & (nats > _FAR_SPARSER) & (shares > _FULL_SHARE)
    if proven >= _MANY:
        like_them = sizes > _LIKE_THEM * np.quantile(sizes[spikes], 0.2)
        spikes |= like_them & possible & (nats > -_SPARSER / 2) & (shares > _LEAST_SHARE / 2)
    return spikes


def prominence(stamp: Array, picture: Array) -> float:
    """χ² of the stamp's steps, against those that the picture itself has nearby."""
    squares = np.zeros((2, *picture.shape))
    for own, image in zip(squares, (stamp, picture), strict=True):
        own[1:] += np.diff(image, axis=0) ** 2
        own[:, 1:] += np.diff(image, axis=1) ** 2
    steps, usual = squares
    for _ in range(2):
        edged = np.pad(usual, ((_NEIGHBOURHOOD,) * 2, (0, 0)), mode="symmetric")
        usual = np.mean([edged[at : at + len(usual)] for at in range(2 * _NEIGHBOURHOOD + 1)], 0).T
    return float(np.sum(steps / (usual + _FLAT**2 * picture.var() + 1e-300)))
