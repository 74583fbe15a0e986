"""Tells a fault from the scene by the artefact that it leaves in the picture, for ordered patterns.

Their readings differ too widely for size alone to flag one. The thresholds here separate the two
in `make bench PARTS=faults`, whose scenes include fringes, codes, stars and edges.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from ..fast_operator import FastOperator
from ..spectra import dct_basis

# In deviations: of readings like it, and of the slope of TV.
_BEYOND_CHANCE, _STRONG, _STEEP, _VERY_STEEP = 1.2, 3.5, 6.5, 10.0
_SPARSER, _FAR_SPARSER = 6.0, 40.0  # in nats
_WEIGHTY = 0.02  # of the all-ones reading
_LEAST_SHARE = 0.12  # of its own TV, that a spike adds to the picture's
_MANY, _LIKE_THEM = 2, 0.3  # once so many are proven, one of this share of their size needs less
_CROWD = 3  # where one reading in a hundred is a spike, so many rarely meet
_PLAINEST = 3.1  # edges across the picture: scenes often have a central edge, bar or quadrant
_DOMINANT = 10.0  # times the energy of all the rest: then the pattern may be what was imaged
_NEGATIVE = 0.08  # light cannot have put more than this below 0
_SLIGHTLY = 0.04  # of an artefact's energy
_WHITE = 0.3  # the median power in the DCT over the mean: noise has 0.45, and textures 0.1
_NEIGHBOURHOOD = 2  # pixels to each side
_FLAT = 0.01  # of the picture's deviation: no step counts as smaller


def back_projection(operator: FastOperator, readings: Array) -> Array:
    """The (H, W) picture Fᵀ·readings."""
    return operator.adjoint(operator.form.convert(readings)).reshape(operator.shape)


def variation(image: Array) -> float:
    """Anisotropic total variation."""
    return (
        float(sum(np.abs(np.diff(image, axis=axis)).sum(dtype=np.float64) for axis in (0, 1)))
        + 1e-30
    )


def amount_in(picture: Array, artefact: Array) -> float:
    """The multiple of the artefact whose removal leaves the least TV: a weighted median."""
    own, seen = (np.r_[np.diff(one, axis=0).flat, np.diff(one).flat] for one in (artefact, picture))
    edges = np.abs(own) > _FLAT * np.abs(own).max()
    if not edges.any():
        return 0.0
    ratios = seen[edges] / own[edges]
    order = np.argsort(ratios)
    weights = np.cumsum(np.abs(own[edges])[order])
    return float(ratios[order][np.searchsorted(weights, weights[-1] / 2)])


def _below_zero(artefact: Array, rest: Array) -> float:
    """The energy that the artefact puts below 0, over the lesser of its own and the rest's."""
    below = np.mean(np.minimum(rest + artefact, 0) ** 2) - np.mean(np.minimum(rest, 0) ** 2)
    return float(below / (min(np.mean(artefact**2), rest.var()) + 1e-300))


def _is_plain(artefact: Array) -> bool:
    return variation(artefact) < _PLAINEST * 2 * float(np.abs(artefact).max()) * max(artefact.shape)


@dataclass(frozen=True)
class _Marks:
    nats: float
    """By which the DCT is sparser without the artefact. Fringes are sparser with theirs."""
    share: float
    """Of the artefact's own TV, what it adds to the picture's."""
    is_unlit: bool
    """Whether it makes the picture negative."""
    is_target: bool
    """Whether it could be what was imaged: a knife edge, or a checkerboard and nothing else."""


class Suspects:
    """Suspect readings, each with the error that would make the picture smoothest."""

    def __init__(self, operator: FastOperator, y: Array, errors: Array) -> None:
        self._operator, self._errors = operator, errors
        self._down, self._across = (dct_basis(side).astype(np.float32) for side in operator.shape)
        self._rest = back_projection(operator, y - errors)
        self._picture = back_projection(operator, y)
        self._spectrum = self._dct(self._picture)
        self._faint = float(np.median(np.abs(self._dct(self._rest)))) ** 2 + 1e-20
        self._length = float(np.linalg.norm(self._artefact(y.size // 2, 1.0))) or 1.0
        self._weighty = (
            _WEIGHTY * abs(float(self._rest.sum())) / self._rest.size**0.5 / self._length
        )

    def _dct(self, image: Array) -> Array:
        return self._down @ image @ self._across.T

    def _artefact(self, at: int, error: float) -> Array:
        return back_projection(self._operator, error * (np.arange(self._errors.size) == at))

    def _marks(self, artefact: Array) -> _Marks:
        rest, faint, without = self._rest, self._faint, self._spectrum - self._dct(artefact)
        nats = float(np.sum(np.log((faint + self._spectrum**2) / (faint + without**2)))) / 2
        share = (variation(rest + artefact) - variation(rest)) / (variation(artefact) + 1e-30)
        is_target = _is_plain(artefact) or np.mean(artefact**2) > _DOMINANT * rest.var()
        # Where the rest is only noise, it goes below 0 beside any dark target.
        is_noise = is_target and faint > _WHITE * rest.var()
        is_unlit = not is_noise and rest.mean() > 0 and _below_zero(artefact, rest) > _NEGATIVE
        return _Marks(nats, share, bool(is_unlit), bool(is_target and not is_unlit))

    def _darkening(self, artefact: Array) -> float:
        """The share of the artefact's energy that lies below 0. Negative if the light needs it."""
        below = [
            np.sum(np.minimum(one, 0) ** 2) for one in (self._picture, self._picture - artefact)
        ]
        return float((below[0] - below[1]) / (np.sum(artefact**2) + 1e-300))

    def _crowded(self, strong: Array) -> Array:
        """Which have strong neighbours in frequency: fringes leak into those, and spikes do not."""
        operator, convert = self._operator, self._operator.form.convert
        if not convert.keeps_rows or operator.form.squared is not None:
            return np.zeros(strong.size, bool)
        down, across = operator.frequency_ranks
        counts = np.zeros((down.max() + 3, across.max() + 3))
        np.add.at(counts, (down + 1, across + 1), convert(strong.astype(float)) != 0)
        near = sum(counts[down + i, across + j] for i in range(3) for j in range(3))
        return convert.adjoint(np.greater(near, _CROWD).astype(float)) != 0

    def spikes(self, strengths: Array, steepness: Array) -> tuple[Array, float]:
        """Which suspects are spikes; and the energy of those that were nearly proven.

        The largest go first, since a fringe's lesser readings fit only beside its strongest.
        """
        sizes, spikes = np.abs(self._errors), np.zeros(self._errors.size, bool)
        suspects = sorted(np.flatnonzero(sizes).tolist(), key=lambda at: -sizes[at])
        plain = []
        for at in list(suspects):
            artefact = self._artefact(at, self._errors[at])
            if _is_plain(artefact) and self._marks(artefact).is_target:
                self._rest = self._rest + artefact
                suspects.remove(at)
                plain.append(at)
        # A pattern that sees a small patch is like a star, unless it leaves that patch below 0.
        least_darkening = -_SLIGHTLY if self._operator.form.squared is None else _SLIGHTLY
        crowded = self._crowded((strengths > _STRONG) | (sizes > self._weighty))
        largest_own, like_them, unproven = 0.0, np.inf, 0.0
        for _ in range(2):
            own, unproven = 0, 0.0
            for at in suspects:
                artefact, size = self._artefact(at, self._errors[at]), sizes[at]
                marks, is_strong = self._marks(artefact), strengths[at] > _STRONG
                is_crowded = crowded[at] and not marks.is_unlit and size <= like_them
                if (
                    marks.is_target
                    or marks.share < 0
                    or is_crowded
                    or self._darkening(artefact) < least_darkening
                ):
                    is_spike = False
                elif size > like_them:
                    is_spike = marks.nats > -_SPARSER / 2
                elif size < largest_own:
                    is_spike = (
                        is_strong
                        and marks.nats > _FAR_SPARSER
                        and (marks.share > _LEAST_SHARE or marks.is_unlit)
                    )
                elif is_strong:
                    is_spike = marks.nats > _SPARSER and (
                        marks.share > _LEAST_SHARE or marks.is_unlit
                    )
                else:
                    is_steep = steepness[at] > (
                        _STEEP if marks.is_unlit and marks.nats > _SPARSER else _VERY_STEEP
                    )
                    is_spike = (
                        is_steep
                        # The ringing of a partial inverse is no proof of an error within chance.
                        and (strengths[at] > _BEYOND_CHANCE or self._operator.is_complete)
                        and marks.nats > -_SPARSER
                        and size > self._weighty
                        and marks.share > _LEAST_SHARE
                    )
                if is_spike:
                    spikes[at], self._spectrum = True, self._spectrum - self._dct(artefact)
                    self._picture = self._picture - artefact
                elif is_strong and marks.nats < 0:
                    largest_own, own = max(largest_own, size), own + 1
                elif (
                    marks.share > 2 * _LEAST_SHARE
                    and marks.nats > _SPARSER
                    and size > self._weighty
                ):
                    unproven += (size * self._length) ** 2
            suspects = [at for at in suspects if not spikes[at]]
            if np.count_nonzero(spikes) < max(_MANY, 2 * own):
                break
            like_them, largest_own = _LIKE_THEM * float(np.quantile(sizes[spikes], 0.2)), 0.0
        # Among many spikes, one may well have hit a plain pattern. A real edge leaves all light.
        for at in [at for at in plain if sizes[at] > like_them]:
            spikes[at] = self._darkening(self._artefact(at, self._errors[at])) > _SLIGHTLY / 4
            unproven += (sizes[at] * self._length) ** 2 * (not spikes[at])
        return spikes, unproven


def prominence(artefact: Array, picture: Array) -> float:
    """χ² of the artefact's steps, against those that the picture itself has nearby."""
    squares = np.zeros((2, *picture.shape))
    for own, image in zip(squares, (artefact, picture), strict=True):
        own[1:] += np.diff(image, axis=0) ** 2
        own[:, 1:] += np.diff(image, axis=1) ** 2
    steps, usual = squares
    for _ in range(2):
        edged = np.pad(usual, ((_NEIGHBOURHOOD,) * 2, (0, 0)), mode="symmetric")
        usual = np.mean([edged[at : at + len(usual)] for at in range(2 * _NEIGHBOURHOOD + 1)], 0).T
    return float(np.sum(steps / (usual + _FLAT**2 * picture.var() + 1e-300)))
