"""One exposure's estimate, the blend of several, and what a whole solve makes of them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..sensing.operators.base import Array
from .assessment.quality import Assessment, pooled_quality
from .driver import Outcome
from .result import Solution
from .selection.judge import mixed


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A picture, with the cross-validation's evidence about it. All is in the archive's units."""

    pixels: Array
    outcome: Outcome
    """Without its images."""
    assessment: Assessment | None = None
    residual: Array = field(default_factory=_nothing)
    """On the held-out rows."""
    held_out: Array = field(default_factory=_nothing)
    """Those rows, less what the picture's mean explains."""

    def moved_to(self, target: Array) -> Estimate:
        """With its pixels in the stack, since a long video cannot keep them twice."""
        target[:] = self.pixels
        return replace(self, pixels=target)


def blended(estimates: Sequence[Estimate], weights: Array) -> Estimate:
    """It reports as its heaviest member that was assessed, whose error it lowers to match."""
    heaviest = np.argsort(-weights, kind="stable")
    leader = next((estimates[at] for at in heaviest if estimates[at].assessment), estimates[0])
    residual, assessment = mixed(weights, [one.residual for one in estimates]), leader.assessment
    if assessment and (before := np.hypot.reduce(leader.residual)):
        assessment = assessment.times(min(np.hypot.reduce(residual) / before, 1))
    pixels = mixed(weights, [one.pixels for one in estimates])
    return replace(leader, pixels=pixels, residual=residual, assessment=assessment)


def _warning(outcome: Outcome) -> str | None:
    if outcome.stop_reason == "diverged":
        return (
            f"the iteration diverged, and was rolled back to iterate {outcome.iterations}; "
            "another --method may do better"
        )
    if outcome.stop_reason == "direct":
        return "too few measurements to tune a method; this is the plain inverse"
    return None


def pooled(
    pixels: Array, planes: Sequence[Estimate], manner: str, judges: int | None = None
) -> Solution:
    """The first `judges` of the planes decide whether the set-up is wrong."""
    outcomes = [one.outcome for one in planes]
    each = [
        (
            {**own.parameters, "iterations": own.iterations, "stop_reason": own.stop_reason},
            one.assessment.error if one.assessment else None,
        )
        for one, own in zip(planes, outcomes, strict=True)
    ]
    reasons, first = [outcome.stop_reason for outcome in outcomes], planes[0]
    held_out = first.held_out[: first.residual.size]
    return Solution(
        pixels,
        {**outcomes[0].parameters, "planes": manner},
        max(outcome.iterations for outcome in outcomes),
        "diverged" if "diverged" in reasons else reasons[0],
        pooled_quality([one.assessment for one in planes], judges),
        list(dict.fromkeys(filter(None, map(_warning, outcomes)))),
        [{**row, "plane": at} for at, one in enumerate(outcomes) for row in one.history],
        np.array([held_out, held_out - first.residual]),
        np.concatenate([one.residual for one in planes]),
        each if len(each) > 1 else (),
    )
