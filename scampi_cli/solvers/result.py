"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict, Union

import numpy as np

from .. import metrics
from ..sensing.operators.base import Array
from ..sensing.suspicions import Doubt

StopReason = Literal["validated", "converged", "max_iter", "diverged", "direct", "exact"]
Parameter = Union[float, str, "Parameters", Sequence["Parameters"], Sequence[int], None]
Parameters = Mapping[str, Parameter]
"""Named values for the report, in the archive's units."""
Figures = Mapping[str, float]


class Corrections(TypedDict, total=False):
    """A key for each fault that was fitted. Offset and drift are in the units of `y`."""

    offset: float
    drift: float
    """Its span, peak to peak."""
    outliers: list[int]
    """Positions in `y`, flattened."""
    gain: float
    """The lamp's lowest over its highest."""
    lag: float
    """The fraction of the last value that each value kept."""
    coupling: float
    """The fraction of a steady level that is lost from one value to the next."""
    saturation: float
    """The fraction that the largest value lost."""
    hum: list[float]
    """Frequencies, in cycles for each value in the order shown."""
    motion: list[list[float]]
    """The scene's shift (down, right) in pixels at evenly spaced times, from that at the middle."""
    axis: float
    """Of rotation, in cells from the detector's middle."""
    rings: float
    """The rms of the cells' own errors."""
    dead: list[int]
    """The cells that were left out, counted from 0."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the page of diagnostics shows, for one plane, in the units of `y`."""

    plane: int
    residual: Array
    """Each reading less its prediction from the others, in the order of measurement."""
    trend: Array
    outliers: Array
    held_out: Array
    """(2, rows): readings that were held out, and their prediction."""
    sums: Array | None
    """Of the pairs, as they were read."""
    calibrated_sums: Array | None
    values_each: float
    """The values shown for each reading."""


@dataclass(frozen=True)
class Quality:
    """What the readings alone say of an estimate."""

    explained: float | None = None
    rms_error: float | None = None
    doubt: Doubt | None = None
    """Why there is no `rms_error`."""
    rough_error: float | None = None
    """The high end of its range, even where none can be promised."""
    error_range: tuple[float, float] | None = None
    """Each end is passed about once in twenty."""

    def times(self, factor: float) -> Quality:
        """With an error and a range so many times as large."""
        if self.rms_error is None or self.error_range is None:
            return self
        low, high = (factor * end for end in self.error_range)
        return replace(self, rms_error=factor * self.rms_error, error_range=(low, high))


@dataclass(frozen=True, eq=False)
class Solution:
    """All the planes, solved."""

    pixels: Array
    """(K, H, W), in the archive's units."""
    parameters: Parameters
    iterations: int
    stop_reason: StopReason
    quality: Quality
    warnings: Sequence[str] = ()
    history: Sequence[Figures] = ()
    held_out: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """As in `Diagnostics`."""
    residual: Array = field(default_factory=lambda: np.zeros(0))
    """On the held-out rows of every plane."""
    each_plane: Sequence[tuple[Parameters, float | None]] = ()
    """Of several: what each chose, and its expected error."""
    bounds: tuple[float, float] | None = None
    """Those that the pixels were kept within."""


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A recovered picture, with how it was made and how good it is expected to be."""

    image: Array
    """float64, in the archive's units: (H, W), (H, W, 3) or (frames, H, W); or complex (H, W)."""
    method: str
    parameters: Mapping[str, Any]
    """Every value that was used, chosen ones included."""
    iterations: int
    stop_reason: str
    peak: float
    """The peak of `predicted_psnr_db`: the span of the value range, or else of the image's bulk."""
    seconds: float = 0.0
    explained: float | None = None
    """The share of the held-out measurements' variance that the estimate predicts."""
    predicted_rms_error: float | None = None
    no_prediction_reason: str | None = None
    warnings: Sequence[str] = ()
    history: Sequence[Figures] = field(default=(), repr=False)
    corrections: Corrections = field(default_factory=lambda: Corrections())
    """The detector's faults that were corrected."""
    _diagnostics: Diagnostics | None = field(default=None, repr=False)
    predicted_rms_error_range: tuple[float, float] | None = None
    """(low, high): it holds the real error about nine times in ten."""
    error_map: Array | None = field(default=None, repr=False)
    """Each pixel's expected rms error, shaped as `image`, if it was asked for and there is a range.
    """

    @property
    def predicted_psnr_db(self) -> float | None:
        """The expected PSNR, or None with a `no_prediction_reason`."""
        if self.predicted_rms_error is None:
            return None
        return metrics.decibels(self.peak, self.predicted_rms_error)

    @property
    def predicted_nsnr_db(self) -> float | None:
        """The expected error over the signal, in dB, or None."""
        if self.predicted_rms_error is None:
            return None
        # A good estimate is about orthogonal to its error, so their energies add up to the truth's.
        signal = math.hypot(
            metrics.root_mean_square(metrics.real_or_size(np.asarray(self.image))),
            self.predicted_rms_error,
        )
        return -metrics.decibels(signal, self.predicted_rms_error)
