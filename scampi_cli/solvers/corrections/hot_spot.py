"""With Hadamard patterns one pixel is lit by all, so an offset looks just like light in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..fast_operator import FastOperator

_BLUR = 0.5  # of its peak: the pixels that ordered patterns can hardly tell from it
_ALIKE = 0.5  # the squared cosine between that pixel's readings and an offset
_RING, _SURROUNDINGS = 1, 2  # in pixels beyond the spot


def _grown(mask: Array, by: int) -> Array:
    for _ in range(2):
        padded = np.pad(mask, ((by, by), (0, 0)))
        mask = np.any([padded[at : at + len(mask)] for at in range(2 * by + 1)], axis=0).T
    return mask


@dataclass(frozen=True, eq=False)
class HotSpot:
    """The few pixels onto which an offset or a drift back-projects."""

    spot: Array
    ring: Array
    surroundings: Array
    brightness: float
    """For an offset of 1."""

    @classmethod
    def of(cls, operator: FastOperator, constant: Array) -> HotSpot | None:
        """None if no pixel mimics an offset of 1, which is `constant` on the rows."""
        varying = ~operator.mean_rows
        image = np.abs(operator.adjoint(constant))
        alone = np.zeros(operator.pixels, np.float32)
        alone[peak := int(np.argmax(image))] = 1
        response, wanted = operator.forward(alone) * varying, constant * varying
        if inner(response, wanted) ** 2 <= _ALIKE * inner(response, response) * inner(
            wanted, wanted
        ):
            return None
        spot = (alone > 0 if operator.is_random else image > _BLUR * image[peak]).reshape(
            operator.shape
        )
        ring, surroundings = (_grown(spot, by) & ~spot for by in (_RING, _SURROUNDINGS))
        brightness = float(image[peak]) * (operator.size / operator.measured) ** operator.is_random
        return cls(spot, ring, surroundings, brightness) if ring.any() else None

    def paint_over(self, picture: Array) -> None:
        """Fill them in from the pixels around."""
        picture[self.spot] = np.median(picture[self.ring])

    def prominence(self, offset: float, picture: Array) -> float:
        """How far such an offset would stand out, in deviations of the scene around it."""
        around = picture[self.surroundings] - np.median(picture[self.ring])
        return abs(offset) * self.brightness / (float(np.sqrt(np.mean(around**2))) + 1e-300)
