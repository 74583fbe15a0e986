"""Tells a fault from the scene, by the artefact that it leaves in the picture.

A fault is unrelated to the scene, so it adds to the picture's total variation. Under a Laplace law
for the gradients, with M readings, the evidence for it is M·log(TV with it / TV without it) nats.
Removing a part of the scene also lowers TV, so a fault must not look like one.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...sensing.operators.base import Array
from ..robust import variation
from ..spectra import dct, dct_basis

_DENSER = 1.5  # nats that the DCT may lose: fringes are sparser with their own strong readings
_DARKER = 0.02  # of the artefact's energy, that removing it may put below 0
UNLIT = 0.07  # the same that it puts there itself, which no scene of light can
_UNLIT_BY_NOISE = 0.75  # beside a dark target, half of the noise goes below 0
_PLAINEST = 3.1  # edges across the picture: scenes often have a central edge, bar or quadrant
_DOMINANT = 10.0  # times the energy of all the rest: then the pattern may be what was imaged
_MINOR = 0.25  # of the picture's variance
_WIDE = 0.3  # of the picture: the area that such a pattern covers
_POINT, _SMALL_PATTERN = 2.5, 8  # pixels: an artefact in fewer may be a star
_EXTENDED = 1.3  # the scene's spread over its steps: a field of stars has 0.7
_NEIGHBOURHOOD = 2  # pixels to each side
_FLAT = 0.01  # of the picture's standard deviation: no step counts as smaller
_LONGEST_BASIS = 600  # pixels: up to it, a product with the basis is quicker than loading SciPy
_WHITE = 0.3  # the median power in the DCT over the mean: noise has 0.45, and textures 0.1


@functools.lru_cache(maxsize=2)
def _basis(side: int) -> Array:
    return dct_basis(side).astype(np.float32)


class Pictures:
    """The joint fit's picture and the plain inverse, both with the artefacts still in them."""

    def __init__(self, fitted: Array, plain: Array, readings: int) -> None:
        self._fitted, self._plain, self._readings = fitted, plain, readings
        self._bases = list(map(_basis, plain.shape)) if max(plain.shape) <= _LONGEST_BASIS else []
        self._spectrum, self.level = self._dct(plain), abs(float(fitted.mean()))

    def _dct(self, image: Array) -> Array:
        image = (image - image.mean()).astype(np.float32)
        return self._bases[0] @ image @ self._bases[1].T if self._bases else dct(image)

    def remove(self, artefact: Array) -> None:
        """Once it is proven, so that it hides no other."""
        self._fitted, self._plain = self._fitted - artefact, self._plain - artefact
        self._spectrum = self._dct(self._plain)

    def evidence(self, artefact: Array) -> float:
        """In nats."""
        ratio = variation(self._fitted) / variation(self._fitted - artefact)
        return self._readings * math.log(ratio)

    def amount_of(self, pattern: Array) -> float:
        """The multiple of it whose removal leaves the least absolute steps: a weighted median."""
        steps, own = (
            np.r_[np.diff(one, axis=0).ravel(), np.diff(one).ravel()]
            for one in (self._fitted, pattern)
        )
        if not (is_edge := np.abs(own) > _FLAT * np.abs(own).max()).any():
            return 0.0
        order = np.argsort(ratios := steps[is_edge] / own[is_edge])
        weights = np.cumsum(np.abs(own[is_edge])[order])
        return float(ratios[order[np.searchsorted(weights, weights[-1] / 2)]])

    def is_minor(self, artefact: Array) -> bool:
        """Whether it is too small a part of the picture to be what was imaged."""
        return bool(np.mean(artefact**2) < _MINOR * self._plain.var())

    def darkening(self, artefact: Array) -> float:
        """The energy that it puts below 0, over the lesser of its own and the rest's."""
        rest = self._plain - artefact
        below = np.mean(np.minimum(self._plain, 0) ** 2) - np.mean(np.minimum(rest, 0) ** 2)
        return float(below / (min(np.mean(artefact**2), rest.var()) + 1e-300)) * (rest.mean() > 0)

    def own_darkening(self, artefact: Array) -> float:
        """The same over its own energy alone."""
        rest = self._plain - artefact
        return self.darkening(artefact) * min(rest.var() / (np.mean(artefact**2) + 1e-300), 1)

    def is_needed(self, artefact: Array, is_run: bool = False) -> bool:
        """Whether the picture is a better scene with it: sparser in the DCT, or less negative.

        A run of zeros makes any picture sparser, so only the second holds for that.
        """
        without = self._spectrum - self._dct(artefact)
        faint = np.median(np.abs(without)) ** 2 + 1e-4 * np.mean(self._spectrum**2) + 1e-30
        nats = float(np.sum(np.log((faint + self._spectrum**2) / (faint + without**2)))) / 2
        return (nats < -_DENSER and not is_run) or self.own_darkening(artefact) < -_DARKER

    def could_be_target(self, artefact: Array, readings: int = 0, is_rare: bool = True) -> bool:
        """Whether it is like what labs image: a star among stars, an edge, or one bare pattern.

        It comes from so many faulty `readings`; 0 means a fault that is spread over all.
        """
        rest, squares = self._plain - artefact, artefact**2
        area = squares.sum() ** 2 / (np.sum(squares**2) + 1e-300)
        is_dominant, is_plain = squares.mean() > _DOMINANT * rest.var(), False
        if area < (_SMALL_PATTERN if readings == 1 else _POINT):
            spread, steps = (np.median(np.abs(o)) for o in (rest - np.median(rest), np.diff(rest)))
            is_target = spread < _EXTENDED * steps + 1e-3 * np.ptp(rest)
        else:
            edges = variation(artefact) / (2 * squares.max() ** 0.5 * max(artefact.shape))
            is_plain = edges < _PLAINEST and area > _WIDE * squares.size
            is_target = readings > 0 and is_rare and (is_plain or (readings == 1 and is_dominant))
        if not is_target or (darkening := self.darkening(artefact)) < UNLIT:
            return bool(is_target)
        # Beside a plain edge that dominates, even a rest with some structure is only its noise.
        is_white = np.median(self._dct(rest) ** 2) > _WHITE * rest.var()
        is_noise = is_white or (is_plain and is_dominant)
        return bool(is_noise and darkening < _UNLIT_BY_NOISE)

    def prominence(self, artefact: Array) -> float:
        """χ² of the artefact's steps, against those that the rest of the picture has nearby."""
        squares, rest = np.zeros((2, *artefact.shape)), self._fitted - artefact
        for own, image in zip(squares, (artefact, rest), strict=True):
            own[1:] += np.diff(image, axis=0) ** 2
            own[:, 1:] += np.diff(image, axis=1) ** 2
        steps, usual = squares
        for _ in range(2):
            edged = np.pad(usual, ((_NEIGHBOURHOOD,) * 2, (0, 0)), mode="symmetric")
            shifts = range(2 * _NEIGHBOURHOOD + 1)
            usual = np.mean([edged[at : at + len(usual)] for at in shifts], 0).T
        return float(np.sum(steps / (usual + _FLAT**2 * rest.var() + 1e-300)))
