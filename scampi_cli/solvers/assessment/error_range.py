"""The range of the error, from a first estimate of it and from features of the scan.

    log(energy / first estimate) = [z, tanh(z·A)]·B        for standardised features z

Each kind of scan has its A and B, which give the low end, the median and the high end.
`tests/benchmarks/fit_error_range.py` fits them by quantile regression, and writes the JSON file.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...sensing.operators.base import Array

COEFFICIENTS = Path(__file__).with_name("error_range.json")
# On the low end, which is no promise: about a third of a dB keeps the mean width under 6 dB.
_TRIMMED = 1.09


@dataclass(frozen=True)
class Clues:
    """What the readings and the picture show of the error's energy, in a plane's units."""

    kind: str
    inside: float
    """The first estimate's part within the span of the patterns."""
    outside: float
    features: Mapping[str, float]

    @property
    def every_feature(self) -> dict[str, float]:
        """With the balance of the two parts."""
        balance = (self.inside + 1e-9) / (self.inside + self.outside + 2e-9)
        return {**self.features, "inside": logarithm(balance + 1e-3)}


def logarithm(ratio: float) -> float:
    """Of a feature, which may be 0."""
    return math.log(min(max(ratio, 1e-9), 1e9)) if math.isfinite(ratio) else 0.0


def features_of(image: Array) -> dict[str, float]:
    """What sets photographs apart from a lab's targets, which priors recover far better."""
    image = image.astype(np.float64)
    steps = np.r_[np.diff(image, axis=0).ravel(), np.diff(image, axis=1).ravel(), 0.0] ** 2 + 1e-30
    rest, low = image - image.mean(), float(np.quantile(image, 0.05))
    variance = float(rest.var()) + 1e-30
    return {
        "busy": logarithm(float(np.median(steps) / steps.mean()) + 1e-4),
        "spiky": logarithm(float(np.mean(steps**2) / steps.mean() ** 2)),
        "rough": logarithm(float(steps.mean()) / variance),
        "ground": float(np.mean(image < low + 0.1 * variance**0.5)),
        "skew": math.asinh(float(np.mean(rest**3)) / variance**1.5),
        "pixels": math.log(image.size),
    }


@functools.cache
def _fitted() -> Any:
    return json.loads(COEFFICIENTS.read_text("utf-8"))


def energies(clues: Clues) -> tuple[float, float, float]:
    """The low end, the median and the high end."""
    fitted, own = _fitted()[clues.kind], clues.every_feature
    # Beyond the scans that were fitted, a feature counts as at their edge.
    features = [1.0] + [
        (min(max(own[name], low), high) - mean) / deviation
        for name, (low, high, mean, deviation) in fitted["features"].items()
    ]
    logs = np.r_[features, np.tanh(np.dot(features, fitted["A"]))] @ fitted["B"]
    low, middle, high = sorted(((clues.inside + clues.outside) * np.exp(logs)).tolist())
    return min(_TRIMMED * low, middle), middle, high
