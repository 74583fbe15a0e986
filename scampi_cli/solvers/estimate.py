"""One plane's estimate, and what a whole solve makes of several."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..sensing.operators.base import Array
from .assessment.quality import Assessment, pooled_quality
from .driver import Outcome
from .problem import Plane
from .result import Solution
from .selection.blending import best_weights


@dataclass(frozen=True, eq=False)
class Candidate:
    """Pixels, and their residual on the held-out rows, in the archive's units."""

    pixels: Array
    residual: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """One plane's picture, with the cross-validation's evidence about it."""

    plane: Plane
    outcome: Outcome
    assessment: Assessment | None = None
    residual: Array | None = None
    """On the held-out rows, in the archive's units."""
    held_out: Array | None = None
    """Those rows, less what the picture's mean explains."""

    @property
    def pixels(self) -> Array:
        """The picture in the archive's units."""
        return self.plane.restore(self.outcome.images[0])

    def blended_with(self, rivals: Sequence[Candidate]) -> Estimate:
        """The mixture that predicts best, with the predicted error lowered to match."""
        if self.residual is None or self.assessment is None or not rivals:
            return self
        plane, candidates = self.plane, [Candidate(self.pixels, self.residual), *rivals]
        residuals = np.array([one.residual for one in candidates]) / plane.scale
        weights = best_weights(residuals)
        residual = np.einsum("i,ik->k", weights, residuals)
        ratio = math.sqrt(np.sum(residual**2) / (np.sum(residuals[0] ** 2) or 1.0))
        pixels = np.einsum("i,ihw->hw", weights, [one.pixels for one in candidates])
        error = self.assessment.error
        return Estimate(
            plane,
            replace(self.outcome, images=[(pixels - plane.offset).ravel() / plane.scale]),
            replace(self.assessment, error=error and error * ratio),
            residual * plane.scale,
            self.held_out,
        )


@dataclass(frozen=True, eq=False)
class Summary:
    """What the report needs of an estimate. A long video cannot keep more."""

    outcome: Outcome
    assessment: Assessment | None = None
    residual: Array | None = None
    held_out: Array | None = None


def summary_of(estimate: Estimate) -> Summary:
    """What the report needs of an estimate, without its large arrays."""
    return Summary(
        replace(estimate.outcome, images=()),
        estimate.assessment,
        estimate.residual,
        estimate.held_out,
    )


def _warning(outcome: Outcome) -> str | None:
    if outcome.stop_reason == "diverged":
        return f"the iteration diverged, and was rolled back to iterate {outcome.iterations}"
    if outcome.stop_reason == "direct":
        return "too few measurements to tune a method; this is the plain inverse"
    return None


def pooled(
    pixels: Array, planes: Sequence[Summary], manner: str, judges: int | None = None
) -> Solution:
    """The first `judges` of the planes decide whether the set-up is wrong."""
    outcomes = [one.outcome for one in planes]
    each = [
        (
            {
                **one.outcome.parameters,
                "iterations": one.outcome.iterations,
                "stop_reason": one.outcome.stop_reason,
            },
            one.assessment.error if one.assessment else None,
        )
        for one in planes
    ]
    reasons = [outcome.stop_reason for outcome in outcomes]
    first, held_out = planes[0], None
    if first.held_out is not None:
        held_out = np.array([first.held_out, first.held_out - first.residual])
    return Solution(
        pixels,
        {**outcomes[0].parameters, "planes": manner},
        max(outcome.iterations for outcome in outcomes),
        "diverged" if "diverged" in reasons else reasons[0],
        pooled_quality([one.assessment for one in planes], judges),
        list(dict.fromkeys(filter(None, map(_warning, outcomes)))),
        [{**row, "plane": at} for at, one in enumerate(outcomes) for row in one.history],
        held_out,
        np.concatenate(
            [one.residual for one in planes if one.residual is not None] or [np.zeros(0)]
        ),
        each if len(each) > 1 else (),
    )
