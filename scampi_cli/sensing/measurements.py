"""Readings together with the operator that made them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .operator import Array, Operator, Shape


@dataclass(frozen=True, eq=False)
class Measurements:
    """What an archive holds. Get one from `measure` or `load`."""

    y: Array
    """The readings: (M,), or (K, M) for K colour planes or frames."""
    _operator: Operator
    noise_variance: float | None = None
    """The variance of one reading's noise, where it is known."""
    value_range: tuple[float, float] | None = None
    """The least and the greatest value that a pixel can have, where they are known."""
    meta: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        """The picture's height and width."""
        return self._operator.shape

    @property
    def is_color(self) -> bool:
        """Whether the planes are red, green and blue, and not frames."""
        return self.meta.get("planes") == "rgb" and self.y.ndim == 2 and len(self.y) == 3

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(H, W), (H, W, 3) or (frames, H, W)."""
        return (*self.shape, 3) if self.is_color else (*self.y.shape[:-1], *self.shape)

    def _summary(self) -> str:
        (height, width), count = self.shape, self.y.shape[-1]
        planes = (
            ", colour" if self.is_color else f", {len(self.y)} frames" if self.y.ndim == 2 else ""
        )
        noise = "unknown" if self.noise_variance is None else f"{self.noise_variance:.3g}"
        return (
            f"{height}x{width}{planes}, {count} measurements (rate {count / height / width:.3g}), "
            f"{self.meta.get('patterns', 'its own')} patterns, noise variance {noise}"
        )
