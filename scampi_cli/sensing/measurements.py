"""Readings together with the operator that made them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from .noise.model import Noise
from .operators.base import Array, Operator, Shape
from .operators.products import LinearMap

PLANE_KINDS = ("frames", "bands", "rgb")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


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
    _weights: Array | None = None
    """Shaped as `y`, where the readings' noise differs: see `Noise`."""
    _pair_sums: Array | None = None
    """Shaped as `y` and in its units: the sum of the two halves whose difference it is."""
    _shown: Array | None = None
    """Shaped as `y`, where planes differ in their patterns: each reading's row of the operator."""

    def __post_init__(self) -> None:
        if not isinstance(self._operator, Operator):
            raise InputError("Measurements need their patterns; get them from measure() or load()")
        y, count = np.asarray(self.y), self._operator.count
        if self._shown is not None:
            count = self._shown.shape[1]
            if y.shape != self._shown.shape:
                raise InputError(f"'y' must keep the shape {self._shown.shape} of its patterns")
        if y.dtype.kind not in "biuf" or y.ndim not in (1, 2) or y.shape[-1] != count or not y.size:
            raise InputError(
                f"'y' is {y.dtype} of shape {y.shape}; these patterns need real numbers of shape "
                f"({count},) or (K, {count})"
            )
        if self._shown is not None and self._operator.steps:
            list(map(self._operator_of, range(len(y))))  # which checks that each has whole steps
        if self._operator.differs_by_plane and y.shape[:-1] != (3,):
            raise InputError(
                "the point-spread function is RGB, and the picture is not; make both grey or both "
                "RGB"
            )
        if not np.isfinite(y).all():
            raise InputError("'y' holds NaN or infinity; fix or remove those values")
        object.__setattr__(self, "y", y.astype(np.float64, copy=False))
        variance = self.noise_variance
        if variance is not None and not (_is_number(variance) and 0 <= variance < math.inf):
            raise InputError(f"'noise_variance' is {variance}; it must be 0 or more")
        if self.value_range is not None:
            ends = tuple(np.ravel(self.value_range).tolist())
            if not (len(ends) == 2 and all(map(_is_number, ends)) and ends[0] < ends[1]):
                raise InputError(f"'value_range' is {ends}; it must be (low, high)")
            object.__setattr__(self, "value_range", (float(ends[0]), float(ends[1])))
        if not isinstance(self.meta, Mapping):
            raise InputError("'meta' must be a dictionary")
        if self._weights is not None and self._weights.shape != y.shape:
            raise InputError(f"'y' must keep the shape {self._weights.shape} of its variances")
        if self._pair_sums is not None and self._pair_sums.shape != y.shape:
            object.__setattr__(self, "_pair_sums", None)  # they belong to other readings

    @property
    def _noise(self) -> Noise:
        weights = None if self._weights is None else np.atleast_2d(self._weights)
        return Noise(self.noise_variance, weights)

    def _operator_of(self, plane: int) -> Operator:
        if self._shown is None:
            return self._operator.of_plane(plane)
        return self._operator.subset(self._shown[plane])

    @property
    def operator(self) -> LinearMap:
        """The A of `y = A x` for one plane, and for the first where they differ.

        It has `shape`, `dtype`, `matvec` and `rmatvec`, and x is flattened by rows.
        """
        return LinearMap(self._operator_of(0))

    @property
    def shape(self) -> Shape:
        """The picture's height and width."""
        return self._operator.shape

    @property
    def is_color(self) -> bool:
        """Whether the planes are red, green and blue, and not frames."""
        return self.meta.get("planes") == "rgb" and self._plane_count == 3

    @property
    def _is_complex(self) -> bool:
        """Whether the two planes are a scene's real and imaginary parts."""
        is_marked = self.meta.get("planes") == "complex" or self._operator.has_complex_scene
        return is_marked and self._plane_count == 2

    @property
    def _picture_planes(self) -> int:
        """Those of a picture of the scene."""
        return 1 if self._is_complex else self._plane_count

    @property
    def _plane_count(self) -> int:
        return len(np.atleast_2d(self.y)) * self._operator.planes

    @property
    def _steady_sums(self) -> Array | None:
        """(K, M): the sums of pairs, where the scene does not change them."""
        if self._pair_sums is None or self._operator.expected_sums is not None:
            return None
        return np.atleast_2d(self._pair_sums)

    @property
    def _plane_kind(self) -> str:
        return "bands" if self.meta.get("planes") in ("bands", "complex") else "frames"

    @property
    def image_shape(self) -> tuple[int, ...]:
        """(H, W), (H, W, 3) or (frames, H, W)."""
        if self.is_color:
            return (*self.shape, 3)
        is_stack = self.y.ndim == 2 or self._plane_count > 1
        return (self._plane_count, *self.shape) if is_stack and not self._is_complex else self.shape

    @property
    def _finite_range(self) -> tuple[float, float] | None:
        """The value range, if both of its ends are known."""
        bounds = self.value_range
        return bounds if bounds and math.isfinite(bounds[1] - bounds[0]) else None

    def _summary(self) -> str:
        (height, width), count = self.shape, self.y.shape[-1]
        planes = (
            ", colour"
            if self.is_color
            else ", complex"
            if self._is_complex
            else f", {self._plane_count} {self._plane_kind}"
            if len(self.image_shape) == 3
            else ""
        )
        patterns = f"{self.meta.get('patterns', 'its own')} patterns, "
        rate = count / self._operator.size_of_scene
        noise = "unknown" if self.noise_variance is None else f"{self.noise_variance:.3g}"
        return (
            f"{height}x{width}{planes}, {count} measurements (rate {rate:.3g}), "
            f"{patterns * self._operator.is_in_time}noise variance {noise}"
        )
