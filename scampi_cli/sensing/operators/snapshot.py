"""A snapshot camera, which adds K masked planes on one sensor.

    y[r, c] = Σₖ maskₖ[r, c − k·step]·xₖ[r, c − k·step]

Video has a mask for each frame and a step of 0. A spectral camera has one mask, and a prism that
moves each band by the step. No two readings share a pixel, so AAᵀ is diagonal.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ... import limits
from ...errors import InputError
from .base import Array, FastForm, Operator, PlainTransform, Reordering, Shape
from .matrix import check_entries
from .stored import Stored, check_count

_SMOOTHING = 1.5  # pixels: enough to average the masks' grain out of the first picture
_CLOSED = 1e-6  # of the largest Σ mask²: a pixel with less sees nothing
_GRAINY = 0.01  # of the masks' sum: with less grain in it, the readings cannot show the masks
_BELONGS = 0.5  # of the grain that the masks predict, which the readings must have
_MISMATCH = (
    "the masks probably do not belong to these readings; check that they are the right ones, "
    "and not turned or shifted"
)


@dataclass(frozen=True, eq=False)
class SnapshotOperator(Operator):
    masks: Array
    """(K, H, W), or (1, H, W) for every plane."""
    depth: int
    """K"""
    step: int = 0
    places: Array | None = None
    """The sensor's pixels that were measured, if not all."""

    names, format_version, is_in_time = ("snapshot",), 4, False
    warnings: ClassVar[Mapping[str, str]] = {
        "the set-up seems wrong": _MISMATCH,
        "nothing stands out of the noise": (
            "the pixels that were held out are predicted no better than by a flat scene, so its "
            "detail may be noise; check the masks, or use more light"
        ),
        "the picture is negative": "the picture is negative: check --dark and --invert",
    }

    @classmethod
    def checked(
        cls, masks: Array, depth: int, step: int = 0, places: Array | None = None
    ) -> SnapshotOperator:
        if masks.dtype.kind not in "biuf" or masks.ndim != 3 or not masks.size:
            raise InputError(
                f"the masks are {masks.dtype} of shape {masks.shape}; they must be K pictures of "
                "real numbers"
            )
        if step < 0 or depth < 1 or len(masks) != (1 if step else depth):
            raise InputError(
                f"{len(masks)} masks do not fit {depth} planes at a step of {step}; give a mask "
                "for each plane, or one mask and a step above 0"
            )
        limits.check_planes(depth)
        limits.check_shape(masks.shape[1], masks.shape[2] + (depth - 1) * step)
        check_entries(masks.reshape(len(masks), -1), "the stack of masks")
        return cls(np.ascontiguousarray(masks), depth, step, places)

    @classmethod
    def load(cls, stored: Stored, shape: Shape, count: int) -> Operator:
        limits.check_memory(8 * stored.size("masks"), "these masks", "use smaller ones")
        masks, step = stored.real("masks"), stored.number("step") if "step" in stored else 0
        masks = masks[None] if masks.ndim == 2 else masks
        if masks.shape[1:] != shape:
            raise InputError(
                f"'masks' has shape {masks.shape}; it must be (K, {shape[0]}, {shape[1]})"
            )
        operator = cls.checked(masks, stored.number("bands") if step else len(masks), step)
        if "places" in stored:
            places = stored.distinct_indices("places", operator.count)
            operator = cls(operator.masks, operator.depth, step, places)
        check_count(count, operator.count, "'masks', 'step' and 'places' give")
        return operator

    def arrays(self) -> dict[str, ArrayLike]:
        own: dict[str, Any] = {"masks": self.masks}
        own |= {"step": self.step, "bands": self.depth} if self.step else {}
        return own | ({} if self.places is None else {"places": self.places})

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", self.masks.shape[1:])

    @property
    def planes(self) -> int:
        return self.depth

    @property
    def sensor(self) -> Shape:
        return self.shape[0], self.shape[1] + (self.depth - 1) * self.step

    @property
    def count(self) -> int:
        return self.sensor[0] * self.sensor[1] if self.places is None else self.places.size

    @property
    def is_nonnegative(self) -> bool:
        return bool(self.masks.min() >= 0)

    @property
    def brightest(self) -> float:
        return float(self.masks.max())

    def sees_mean(self) -> bool:
        return bool(self._flat.any())

    def solver_bytes(self) -> int:
        return 4 * self.masks.size + 64 * self.count

    def _under(self, sensor: Array) -> list[Array]:
        """For each plane, a view of the part of the sensor that it falls on."""
        return [sensor[:, k * self.step :][:, : self.shape[1]] for k in range(self.depth)]

    def _added(self, masks: Array, planes: Array) -> Array:
        sensor = np.zeros(self.sensor, planes.dtype)
        for k, part in enumerate(self._under(sensor)):
            part += masks[k % len(masks)] * planes[k]
        return sensor

    def _spread(self, masks: Array, sensor: Array, out: Array) -> Array:
        for k, part in enumerate(self._under(sensor)):
            np.multiply(masks[k % len(masks)], part, out=out[k])
        return out

    def _read(self, sensor: Array) -> Array:
        return sensor.ravel() if self.places is None else sensor.ravel()[self.places]

    def _laid_out(self, values: Array) -> Array:
        sensor = np.zeros(self.sensor, values.dtype)
        sensor.ravel()[slice(None) if self.places is None else self.places] = values
        return sensor

    def forward(self, image: Array) -> Array:
        planes = image.astype(np.float64, copy=False).reshape(-1, *self.shape)
        return self._read(self._added(self.masks, planes))

    def adjoint(self, values: Array) -> Array:
        sensor, planes = self._laid_out(values.astype(np.float64)), (self.depth, *self.shape)
        return self._spread(self.masks, sensor, np.empty(planes)).reshape(self.scene_shape)

    @cached_property
    def _flat(self) -> Array:
        return self._read(self._added(self.masks, np.ones((self.depth, 1, 1))))

    @cached_property
    def _unit(self) -> float:
        return max(float(self.masks.max()), -float(self.masks.min()))

    @cached_property
    def _energies(self) -> Array:
        """The diagonal of AAᵀ, in units of the largest entry."""
        squares = np.square(self.masks / self._unit, dtype=np.float32)
        energies = self._read(self._added(squares, np.ones((self.depth, 1, 1))))
        return energies * (energies > _CLOSED * energies.max())

    def _smoothed_ratio(self, readings: Array, used: Array) -> Array:
        """On the sensor: the level of a smooth scene that is alike in every plane."""
        from scipy.ndimage import gaussian_filter

        flat = self._flat / self._unit * used
        above, below = (
            gaussian_filter(self._laid_out(one * np.sign(flat)), _SMOOTHING)
            for one in (readings, flat)
        )
        return above / (below + 1e-3 * below.mean() + 1e-30) / self._unit

    def smooth_scene(self, readings: Array, used: Array) -> Array:
        """Each plane's own mean, plus one smooth picture. Only the `used` readings count."""
        means: Array = np.zeros(self.depth)
        if self.step:  # bands differ far more in their means than frames do
            columns = np.zeros((self.depth, *self.sensor), np.float32)
            for k, column in enumerate(columns):
                self._under(column)[k][:] = self.masks[0] / self._unit
            table = np.array([self._read(column) * used for column in columns], np.float32)
            gram = (table @ table.T).astype(np.float64)
            means = np.linalg.lstsq(gram, table @ readings, 1e-6)[0]
            readings, means = readings - means @ table, means / self._unit
        level = self._smoothed_ratio(readings, used)
        scene = self._spread(
            np.ones((1, 1, 1)), level, np.empty((self.depth, *self.shape), np.float32)
        )
        scene += means[:, None, None]
        return scene.ravel()

    def least_norm(self, y: Array) -> Array:
        """The nearest to a smooth scene, since the smallest would be the masks' own grain."""
        scenes, is_open = [], self._energies > 0
        gains = is_open / np.maximum(self._energies, 1e-30) / self._unit / self._unit
        for readings in y:
            unit = float(np.abs(readings).max()) / self._unit or 1.0
            scene = unit * self.smooth_scene(readings / unit, is_open).astype(np.float64)
            scenes.append(scene + self.adjoint(gains * (readings - self.forward(scene))).ravel())
        return np.array(scenes)

    def mismatch(self, readings: Array) -> str | None:
        """The sum of the masks leaves its grain in the readings of any lit scene."""
        level = self._read(self._smoothed_ratio(readings, used := np.ones(self.count)))
        flat = self._laid_out(self._flat * level)
        seen, expected = (np.diff(np.diff(one, axis=0)) for one in (self._laid_out(readings), flat))
        is_whole = np.diff(np.diff(self._laid_out(used), axis=0)) == 0
        grain = np.diff(np.diff(self._laid_out(self._flat), axis=0))[is_whole]
        if not np.sum(grain**2) > _GRAINY**2 * np.sum(self._flat**2) or not self.is_nonnegative:
            return None
        seen, expected = (one[is_whole] / (np.abs(flat).max() or 1.0) for one in (seen, expected))
        return _MISMATCH if seen @ expected < _BELONGS * (expected @ expected) else None

    def fast_form(self, weights: Array | None = None) -> FastForm:
        masks, is_open = (self.masks / self._unit).astype(np.float32), self._energies > 0
        scales = (is_open / np.sqrt(np.maximum(self._energies, 1e-30))).astype(np.float32)

        def forward(image: Array, out: Array) -> None:
            planes = image.reshape(-1, *self.shape)
            np.multiply(self._read(self._added(masks, planes)), scales, out=out)

        def adjoint(values: Array, out: Array) -> None:
            self._spread(masks, self._laid_out(values * scales), out.reshape(-1, *self.shape))

        lengths = np.sqrt(self._energies) * self._unit
        return FastForm(
            PlainTransform(self.size_of_scene, self.count, forward, adjoint),
            self.size_of_scene,
            Reordering(np.arange(self.count), 1 / np.where(is_open, lengths, self._unit)),
            lengths**2 * (1.0 if weights is None else weights),
            is_random=True,
            roughness=lambda: np.full((2, self.count), 2.0),
            is_local=True,
            planes=self.depth,
            smooth_scene=lambda rows, used: self.smooth_scene(rows * lengths, used),
        )
