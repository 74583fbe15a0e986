"""Simulated measurement of a picture."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .. import limits
from ..errors import InputError
from .acquisition import Modulation, acquire
from .draws import PHOTONS, check_seed, stream
from .measurements import Measurements
from .noise.model import unit_noise
from .operators import families
from .operators.base import Array, Operator, Shape
from .operators.bayer import BayerOperator
from .operators.convolution import ConvolutionOperator, check_passes_light
from .operators.kspace import KspaceOperator
from .operators.matrix import MatrixOperator
from .operators.own import own_operator
from .operators.projection import ProjectionOperator, check_angles
from .operators.snapshot import SnapshotOperator

DEFAULT_RATE = 0.25
_UNNAMED = (
    "matrix",
    "psf",
    "bayer",
    "masks",
    "kspace",
    "angles",
)  # cameras that show no named order of patterns
_MOST_PHOTONS = 1e15  # NumPy's Poisson draws stop near 1e18


def _cells_for(shape: Shape) -> int:
    """Enough for a picture's corners, and centred on a pixel or between two as its columns are."""
    diagonal = math.ceil(math.hypot(*shape))
    return diagonal + (diagonal - shape[1]) % 2


@dataclass(frozen=True, eq=False)
class Setup:
    """A simulated camera. None means "not given"."""

    rate: float | None = None
    measurements: int | Literal["all"] | None = None
    isnr: float | None = None
    noise_variance: float | None = None
    seed: int = 0
    patterns: str | None = None
    matrix: Any = None
    block: int | None = None
    photons: float | None = None
    steps: int | None = None
    fresh_patterns: bool = False
    psf: Array | None = None
    bayer: str | None = None
    masks: Array | None = None
    """One, or a stack along its first axis or its last."""
    dispersion: int | None = None
    kspace: Array | None = None
    """Not 0 where a sample is kept."""
    angles: Array | None = None

    def __post_init__(self) -> None:
        conflicts = [("rate", "measurements"), ("isnr", "noise_variance")]
        conflicts += [("photons", "isnr"), ("photons", "noise_variance")]
        conflicts += [(name, "matrix") for name in ("rate", "measurements", "patterns", "steps")]
        conflicts += [
            (name, sensor)
            for sensor in _UNNAMED[1:]
            for name in ("rate", "measurements", "patterns", "steps", "matrix", "block")
        ]
        conflicts += [
            pair for pair in itertools.combinations(_UNNAMED[1:], 2) if pair != ("psf", "bayer")
        ]
        conflicts += [("photons", "kspace"), ("photons", "angles")]
        if self.dispersion is not None and (self.masks is None or not self.dispersion >= 1):
            raise InputError("--dispersion is 1 or more, and goes with --masks")
        if self.fresh_patterns and (self.family in _UNNAMED or self.block):
            raise InputError(
                "--fresh-patterns runs on through a named order; drop --matrix, --psf, --bayer, "
                "--masks, --kspace, --angles and --block"
            )
        for pair in conflicts:
            if all(getattr(self, name) is not None for name in pair):
                first, second = ("--" + name.replace("_", "-") for name in pair)
                raise InputError(f"{first} conflicts with {second}; give one of them")
        if self.rate is not None and not 0 < self.rate <= 1:
            raise InputError(f"the rate is {self.rate}; it must lie in (0, 1], as 0.25 does")
        count = self.measurements
        if count not in (None, "all") and not (isinstance(count, int | np.integer) and count > 0):
            raise InputError(f"--measurements is {count}; give a whole number above 0, or 'all'")
        if self.isnr is not None and not self.isnr >= -300:
            raise InputError(f"the ISNR is {self.isnr}; give -300 dB or more, or inf for no noise")
        if self.noise_variance is not None and not 0 <= self.noise_variance < math.inf:
            raise InputError(f"the noise variance is {self.noise_variance}; it must be 0 or more")
        if self.block is not None and not 1 <= self.block <= math.isqrt(limits.MATRIX_ENTRIES):
            raise InputError(f"--block is {self.block}; give the side of a tile in pixels")
        if self.photons is not None and not 0 < self.photons <= _MOST_PHOTONS:
            raise InputError(
                f"--photons is {self.photons}; give more than 0, up to {_MOST_PHOTONS:g}"
            )
        check_seed(self.seed)
        if self.psf is not None:
            check_passes_light(self.psf)
        if self.angles is not None:
            check_angles(self.angles)
        if all(getattr(self, name) is None for name in _UNNAMED):
            families.first_patterns(self.family, (1, 1), 1, 0, self.steps)

    @property
    def family(self) -> str:
        given = (name for name in reversed(_UNNAMED) if getattr(self, name) is not None)
        return next(given, self.patterns or "scrambled")

    def operator(self, shape: Shape) -> Operator:
        limits.check_shape(*shape)
        if self.matrix is not None:
            return own_operator(shape, self.matrix, self.block)
        if self.bayer is not None:
            return BayerOperator.checked(shape, self.bayer, self.psf)
        if self.psf is not None:
            return ConvolutionOperator.checked(shape, self.psf)
        if self.angles is not None:
            return ProjectionOperator.checked(shape, self.angles, _cells_for(shape))
        if self.kspace is not None:
            if self.kspace.shape != shape:
                raise InputError(
                    "the samples to keep have shape {}, and the picture is {}x{}; give a picture "
                    "of that size, or --resize".format(self.kspace.shape, *shape)
                )
            return KspaceOperator.checked(shape, np.flatnonzero(np.nan_to_num(self.kspace)))
        tile = (self.block, self.block) if self.block else shape
        if self.measurements == "all":
            count = families.available(self.family, tile)
        else:
            share = (self.rate or DEFAULT_RATE) * tile[0] * tile[1]
            count = int(self.measurements or max(1, round(share)))
        if self.block is None:
            return families.first_patterns(self.family, shape, count, self.seed, self.steps)
        limits.check_matrix(count, self.block**2)
        one_tile = families.first_patterns(self.family, tile, count, self.seed, self.steps)
        matrix = np.array([one_tile.pattern(index).ravel() for index in range(one_tile.count)])
        if one_tile.pattern_energy != 1:
            matrix = matrix / np.sqrt(one_tile.pattern_energy)
        return MatrixOperator(shape, matrix, self.block)

    def _snapshot(self, sides: tuple[int, ...]) -> Operator:
        assert self.masks is not None
        masks = self.masks[None] if self.masks.ndim == 2 else self.masks
        if masks.shape[1:] != sides[1:] and masks.shape[:2] == sides[1:]:
            masks = np.moveaxis(masks, -1, 0)
        if masks.shape[1:] != sides[1:]:
            raise InputError(
                f"the masks have shape {self.masks.shape}, and the picture is "
                f"{sides[1]}x{sides[2]}; give masks of the picture's size"
            )
        depth = sides[0] if self.dispersion else len(masks)
        if sides[0] % depth:
            raise InputError(
                f"{sides[0]} planes do not fill snapshots of {depth}; give a multiple of {depth}"
            )
        return SnapshotOperator.checked(masks, depth, int(self.dispersion or 0))

    def measure(self, planes: Array) -> Measurements:
        """Of (K, H, W) planes."""
        shape = planes.shape[1], planes.shape[2]
        operator = self.operator(shape) if self.masks is None else self._snapshot(planes.shape)
        if not self.fresh_patterns or len(planes) == 1 or operator.count == 1:
            return self.read(operator, planes)
        kept = int(not operator.informative()[0])  # the all-ones pattern, where the order has one
        fresh = operator.count - kept
        count = min(
            kept + len(planes) * fresh, max(families.available(self.family, shape), operator.count)
        )
        every = families.first_patterns(self.family, shape, count, self.seed, self.steps)
        shown = np.zeros((len(planes), operator.count), np.int32)
        shown[:, kept:] = kept + np.arange(len(planes) * fresh).reshape(-1, fresh) % (
            every.count - kept
        )
        return self.read(every, planes, shown)

    def read(self, operator: Operator, planes: Array, shown: Array | None = None) -> Measurements:
        """The noisy readings of (K, H, W) planes. One plane gives a `y` of one dimension."""
        if operator.differs_by_plane and len(planes) != 3:
            raise InputError(
                "the point-spread function is RGB, and the picture is not; make both grey or both "
                "RGB"
            )
        planes = planes.reshape(-1, *operator.scene_shape)  # one for each exposure
        if self.photons is not None:
            made = self._count_photons(operator, planes, self.photons)
            if shown is None:
                return made
            y, weights, sums = (
                None if one is None else np.take_along_axis(one, shown, 1)
                for one in (made.y, made._weights, made._pair_sums)
            )
            return replace(made, y=np.asarray(y), _weights=weights, _pair_sums=sums, _shown=shown)
        with np.errstate(over="ignore", invalid="ignore"):
            rows: Any = [slice(None)] * len(planes) if shown is None else shown
            y = np.stack(
                [operator.of_plane(at).forward(plane)[rows[at]] for at, plane in enumerate(planes)]
            )
            variance = self.noise_variance or 0.0
            if self.isnr is not None and (signal := y[:, operator.informative()[rows[0]]]).size:
                variance = float(np.mean(signal**2)) * 10 ** (-self.isnr / 10)
            if variance:
                y += math.sqrt(variance) * unit_noise(self.seed, *y.shape)
        if not np.isfinite(y).all():
            raise InputError("the pixel values are so large that readings overflow; use --stretch")
        return Measurements(y if len(y) > 1 else y[0], operator, variance, _shown=shown)

    def _count_photons(self, operator: Operator, planes: Array, photons: float) -> Measurements:
        """Each pattern is shown as light: in its steps, as it stands, or as its two halves."""
        if planes.min() < 0 or not planes.any():
            raise InputError(
                "--photons needs a picture of light, with no negative pixel; use --stretch"
            )
        planes, unit = planes / planes.max(), float(planes.max())
        is_light = operator.steps is not None or operator.is_nonnegative
        if operator.steps:
            light, brightest = np.array([operator.steps.readings(plane) for plane in planes]), 1.0
        else:
            signed = (
                np.array([operator.of_plane(at).forward(one) for at, one in enumerate(planes)])
                * operator.pattern_energy**0.5
            )
            both = np.array([operator.unsigned(plane) for plane in planes])
            halves = np.stack([both + signed, both - signed], axis=-1).reshape(len(planes), -1) / 2
            light, brightest = signed if is_light else halves, operator.brightest
        gain = photons * operator.tiles * len(planes) / (brightest * float(planes.sum()))
        counts = stream(self.seed, PHOTONS).poisson(gain * np.maximum(light, 0).T).T.astype(float)
        made, scale = acquire(counts, operator, Modulation(pairs=not is_light), counts), unit / gain
        sums = None if made._pair_sums is None else made._pair_sums * scale
        variance = (made.noise_variance or 0.0) * scale * scale
        return replace(made, y=made.y * scale, noise_variance=variance, _pair_sums=sums)
