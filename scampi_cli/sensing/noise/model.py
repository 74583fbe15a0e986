"""The noise of a detector's readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .. import draws
from ..operators.base import Array


@dataclass(frozen=True)
class NoiseBound:
    """The scatter of what should not change, such as the sums of pairs, which bounds Δ."""

    variance: float
    is_only_noise: bool = True


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent noise, of variance `variance / weights[k, i]` on reading i of plane k."""

    variance: float | None = None
    """Δ. None if nobody knows it."""
    weights: Array | None = None
    """(K, M), in the order of measurement; 0 leaves a reading out. None means that all are 1."""
    bound: NoiseBound | None = None
    source: Literal["given", "measured", "estimated"] = "given"
    """Of Δ. It is measured where no scene can mimic it, as in the sums of pairs."""
    ceiling: float = 0.0
    """The most that an estimated Δ could be, if the finest detail were noise too."""

    def weights_of(self, plane: int) -> Array | None:
        if self.weights is None or (self.weights[plane] == 1).all():
            return None
        return self.weights[plane]

    def shared(self) -> Noise:
        """For planes that will be mixed: each reading gets the mean of its variances."""
        if self.weights is None:
            return self
        with np.errstate(divide="ignore"):
            weights = 1 / np.mean(1 / self.weights, axis=0)
        return replace(self, weights=np.broadcast_to(weights, self.weights.shape))


def unit_noise(seed: int, planes: int, count: int) -> Array:
    return draws.stream(seed, draws.NOISE).standard_normal((count, planes)).T
