"""From a detector's stream of values to one reading for each pattern shown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import limits
from ..errors import InputError
from .operators.base import Array


@dataclass(frozen=True)
class Sampling:
    skip: int = 0
    count: int | None = None
    samples: float = 1
    settle: int = 0
    group: int = 1
    """The patterns that belong together."""

    @property
    def averaged(self) -> float:
        """How many values make one reading."""
        return self.samples - self.settle

    def window(self, values: int) -> slice:
        """Those that are used."""
        start = max(self.skip, 0)
        if start >= values:
            raise InputError(f"it has {values} values, and --skip {start} leaves none; skip fewer")
        if self.count is not None and start + self.count > values:
            raise InputError(
                f"it has {values - start} values to use, but --count is {self.count}; lower it"
            )
        return slice(start, None if self.count is None else start + self.count)

    def edges(self, size: int) -> Array:
        """Where each pattern starts among so many values, and where the last ends."""
        patterns = int((size + 1) / self.samples) if self.samples % 1 else int(size // self.samples)
        edges = np.rint(np.arange(patterns + 1) * self.samples).astype(np.int64)
        if not patterns or size - edges[-1] > (self.samples % 1 > 0):
            whole = edges[patterns - patterns % self.group]
            if not whole:
                raise InputError(
                    f"its {size} values are too few for --samples {self.samples:g}, which is the "
                    "count for each pattern; lower it, or give --samples auto"
                )
            raise InputError(
                f"its {size} values are {patterns} patterns of --samples {self.samples:g} and "
                f"{size - edges[-1]} more; check --samples and --skip, or give --count {whole}"
            )
        return edges

    def readings(self, values: Array) -> Array:
        """Of the window, along the last axis."""
        if self.samples == 1:
            return values
        edges = self.edges(size := values.shape[-1])
        starts, stops = edges[:-1] + self.settle, np.minimum(edges[1:], size)
        if (stops <= starts).any():
            raise InputError("--settle leaves a pattern with no sample; lower it")
        cuts = np.stack([starts, stops], axis=1).ravel()
        sums = np.add.reduceat(values, cuts[cuts < size], axis=-1)[..., 0::2]
        return sums / (stops - starts)

    def with_gaps(self, readings: Array) -> Array:
        """NaN stands first for each pattern that has no reading."""
        limits.check_memory(-16 * self.skip * len(readings), "this --skip", "check it")
        return np.pad(readings, ((0, 0), (max(-self.skip, 0), 0)), constant_values=np.nan)
