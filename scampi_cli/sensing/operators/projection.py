"""A parallel beam, which reads line integrals in units of a pixel.

With x to the right and y upward from the picture's centre, a point falls on the cell

    (cells − 1)/2 + axis + x·cos θ + y·sin θ
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import Array, Mended, Operator, Shape, Transform
from .stored import Stored, check_count

_LEAST_VIEWS = 12  # with fewer, a whole view is too much to hold out
_WIDEST_GAP = 3  # times the mean one: a view beside a missing wedge does not stand for it
# Of the readings' power from cell to cell. Detail within the pixels leaves an error of a third of
# this, but that follows the scene, and so costs more than noise would.
_WITHIN_PIXELS = 0.1
_UNFITTED = 0.06  # of the power of the views' changes: a hardened beam may leave a third of this
_MISMATCH = (
    "no picture fits these views: the angles probably do not match them, or the object is far "
    "wider than the detector; check --angles (half a turn or a whole one) and --flat"
)
_SMOOTHING = 2.0  # pixels: it takes the streaks and the noise out of a back-projection


def check_angles(angles: Array) -> None:
    if angles.dtype.kind not in "iuf" or angles.ndim != 1 or not angles.size:
        raise InputError("the angles must be one list of numbers, in degrees; check --angles")
    if not np.isfinite(angles).all():
        raise InputError("the angles hold NaN or infinity; give a number for each view")


@dataclass(frozen=True, eq=False)
class ProjectionOperator(Operator):
    """Its readings are the views, one after the other."""

    shape: Shape
    angles: Array
    """In degrees."""
    cells: int
    axis: float = 0.0
    """In cells, from the detector's middle."""

    names, format_version, is_in_time, may_clip = ("projections",), 4, False, False
    own_faults = frozenset({"axis", "dead", "rings", "offset"})
    warnings: ClassVar[Mapping[str, str]] = {
        "the set-up seems wrong": _MISMATCH,
        "nothing stands out of the noise": (
            "the views that were held out are predicted no better than by a flat picture, so its "
            "detail may be noise; check --angles, or use more light"
        ),
        "fine detail cannot be told from noise": (
            "the views that were held out can hardly be predicted; check --angles and --flat, or "
            "take more views"
        ),
        "the picture is negative": "the picture is negative: check --flat, --dark and --invert",
    }

    @classmethod
    def checked(cls, shape: Shape, angles: Array, cells: int) -> ProjectionOperator:
        check_angles(angles)
        limits.check_shape(*shape)
        limits.check_shape(angles.size, cells)
        return cls(shape, angles.astype(np.float64), cells)

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        cells = stored.number("cells")
        check_count(count, stored.size("angles") * cells, "'angles' and 'cells' give")
        return cls.checked(shape, stored.real("angles").ravel(), cells)

    def arrays(self) -> dict[str, ArrayLike]:
        return {"angles": self.angles, "cells": self.cells}

    @property
    def count(self) -> int:
        return self.angles.size * self.cells

    def sees_mean(self) -> bool:
        return True

    def _scaled_products(self, factor: float, is_exact: bool = True) -> Transform:
        from ...kernels.projection import Projector

        centre = (self.cells - 1) / 2 + self.axis
        return Projector(self.shape, np.radians(self.angles), self.cells, centre, factor, is_exact)

    def _product(self, plan: Any, values: Array, size: int) -> Array:
        """The kernel works in float32, so it gets values of about 1."""
        unit, out = float(np.abs(values).max()) or 1.0, np.empty(size, np.float32)
        plan((values / unit).astype(np.float32).ravel(), out)()
        return out * np.float64(unit)

    def forward(self, image: Array) -> Array:
        return self._product(self._scaled_products(1.0).plan_forward, image, self.count)

    def adjoint(self, values: Array) -> Array:
        plan = self._scaled_products(1.0).plan_adjoint
        return self._product(plan, values, self.size_of_scene).reshape(self.shape)

    @property
    def _disjoint_energies(self) -> None:
        """Rays cross."""

    @property
    def groups(self) -> Array | None:
        """A ray shares its model's error with its neighbours, so whole views are held out."""
        views = np.arange(self.angles.size)
        return np.repeat(views, self.cells) if views.size >= _LEAST_VIEWS else None

    def _angular_widths(self) -> Array:
        """The part of a half turn that each view stands for, in radians."""
        order = np.argsort(folded := np.radians(self.angles) % np.pi, kind="stable")
        gaps = np.diff(folded[order], append=folded[order[0]] + np.pi)
        gaps, widths = np.minimum(gaps, _WIDEST_GAP * np.pi / gaps.size), np.empty(gaps.size)
        widths[order] = (gaps + np.roll(gaps, 1)) / 2
        return widths * np.pi / widths.sum()

    def _back_projection(self, readings: Array, smoothing: float = 0.0) -> Array:
        """With Ramachandran and Lakshminarayanan's filter; and 0 where some views do not reach."""
        from scipy import fft

        length = fft.next_fast_len(2 * self.cells, True)
        lags = np.minimum(np.arange(length), length - np.arange(length))
        ramp = fft.rfft(np.where(lags, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2, 0.25))
        ramp *= np.exp(-2 * (np.pi * smoothing * fft.rfftfreq(length)) ** 2)
        views = fft.irfft(fft.rfft(readings.reshape(-1, self.cells), length) * ramp, length)
        views = views[:, : self.cells] * self._angular_widths()[:, None]
        plan = self._scaled_products(1.0, is_exact=False).plan_adjoint
        picture = self._product(plan, views, self.size_of_scene).reshape(self.shape)
        down, across = (np.arange(side) - (side - 1) / 2 for side in self.shape)
        return picture * (np.hypot(down[:, None], across) <= self.cells / 2 - abs(self.axis))

    def least_norm(self, y: Array) -> Array:
        """Filtered back-projection, to which it tends as the views grow many."""
        return np.array(list(map(self._back_projection, y)))

    def unseen_error(self, y: Array, variance: float) -> float:
        """Every view shares it, so a picture fits most of it."""
        if self.cells < 3:
            return 0.0
        bends = np.diff(y.reshape(-1, self.cells), 2)
        return _WITHIN_PIXELS * max(float(np.mean(bends**2)) / 6 - variance, 0.0)

    def as_light(self, y: Array) -> Array:
        return np.array([self._back_projection(one, _SMOOTHING) for one in y])

    def misfit(self, readings: Array, scene: Array) -> str | None:
        """Under wrong angles no scene fits even the views' coarse shape."""
        from scipy.ndimage import gaussian_filter1d

        unit = float(np.abs(readings).max()) or 1.0
        views, left = (
            one.reshape(-1, self.cells) / unit for one in (readings, readings - self.forward(scene))
        )
        width = max(_SMOOTHING, self.cells / len(views))
        changes, coarse = (
            gaussian_filter1d(one - one.mean(axis=0), width) for one in (views, left)
        )
        by_noise = float(np.mean(np.diff(left, prepend=left[:, :1]) ** 2))
        is_wrong = np.mean(coarse**2) > _UNFITTED * np.mean(changes**2) + by_noise / width
        return _MISMATCH if is_wrong and len(views) >= _LEAST_VIEWS else None

    def mended(self, y: Array, weights: Array | None, names: frozenset[str]) -> Mended:
        from ..sinograms.mending import mend

        mended = mend(y.reshape(len(y), -1, self.cells), weights, self.angles, names)
        return replace(mended, operator=replace(self, axis=mended.sizes.get("axis", 0.0)))
