"""A few neighbouring planes, solved by several strategies on one set of folds, and blended."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.base import Array
from ..assessment.noise_level import NoiseLevel
from ..assessment.quality import assess
from ..driver import Outcome
from ..estimate import Estimate, Summary, summary_of
from ..selection.blending import best_weights
from ..selection.cross_validation import CrossValidation, ValidationRun
from ..selection.data_consistency import finish_image

_CLEARLY = 2.5  # in standard errors: a plane then leaves its window's blend for its own


@dataclass(frozen=True, eq=False)
class Strategy:
    """One way to solve a window, in the archive's units."""

    pixels: Array
    residual: Array
    """(planes, held-out rows)."""
    summaries: Sequence[Summary]


def strategy_of_estimates(estimates: Sequence[Estimate], rows: int) -> Strategy:
    """Of planes that were solved alone, whose first held-out rows are the window's."""
    residuals = [
        np.zeros(rows) if one.residual is None else one.residual[:rows] for one in estimates
    ]
    return Strategy(
        np.array([one.pixels for one in estimates]),
        np.array(residuals),
        list(map(summary_of, estimates)),
    )


def strategy_of_trial(
    validation: CrossValidation, trial: ValidationRun, softening: float, ceiling: float
) -> Strategy:
    """Runs it on all the rows, and then fits and judges each plane."""
    outcome, estimates, unit = trial.finish(), [], validation.lead.scale
    shape = len(validation.stack), validation.held.size
    noise = (
        None
        if validation.lead.noise is None
        else validation.lead.noise * validation.lead.noise_unit
    )
    known = (
        {"noise_variance": noise}
        if validation.noise_is_known
        else {"noise_variance": None, "estimated_noise_variance": noise}
    )
    for at, (plane, image) in enumerate(zip(validation.stack, outcome.images, strict=True)):
        own, pooled = validation.of_plane(at, trial)
        fitted = finish_image(own, pooled, image, softening)
        history = outcome.history if at == 0 else ()
        finished = Outcome(
            [fitted.image],
            {**outcome.parameters, **known},
            outcome.iterations,
            outcome.stop_reason,
            history,
        )
        residual, readings = (
            unit * one.reshape(shape)[at] for one in (trial.residual, validation.readings)
        )
        estimates.append(
            Estimate(
                plane,
                finished,
                assess(own, pooled, fitted, NoiseLevel(None, ceiling)),
                residual,
                readings,
            )
        )
    return strategy_of_estimates(estimates, shape[1])


def shares_of(residuals: Mapping[str, Array]) -> dict[str, Array]:
    """For each way, its share in each plane."""
    stacked = np.array(list(residuals.values()))
    stacked = stacked / (np.sqrt(np.mean(stacked**2, axis=2, keepdims=True)).min(axis=0) + 1e-300)
    common, shares = best_weights(stacked.reshape(len(stacked), -1)), []
    for own in stacked.swapaxes(0, 1):
        best = np.eye(len(own))[np.argmin(np.sum(own**2, axis=1))]
        gains = (common @ own) ** 2 - (best @ own) ** 2
        is_clear = gains.mean() > _CLEARLY * gains.std() / gains.size**0.5
        shares.append(best_weights(own) if is_clear else common)
    return dict(zip(residuals, np.array(shares).T, strict=True))


def blended(
    strategies: Mapping[str, Strategy], shares: Mapping[str, Array]
) -> Iterator[tuple[Array, Summary]]:
    """The strategies' pictures, weighted by their held-out errors."""
    for at in range(len(next(iter(shares.values())))):
        own = {name: float(shares[name][at]) for name in strategies if shares[name][at]}
        leader = strategies[max(own, key=own.__getitem__)]
        residual = np.sum(
            [share * strategies[name].residual[at] for name, share in own.items()], axis=0
        )
        summary, before = leader.summaries[at], np.hypot.reduce(leader.residual[at])
        assessment = summary.assessment
        if assessment and before:
            assessment = replace(
                assessment, error=assessment.error * min(np.hypot.reduce(residual) / before, 1)
            )
        outcome = replace(summary.outcome, parameters={**summary.outcome.parameters, "joined": own})
        held_out = None if summary.held_out is None else summary.held_out[: residual.size]
        pixels = np.sum(
            [share * strategies[name].pixels[at] for name, share in own.items()], axis=0
        )
        yield pixels, Summary(outcome, assessment, residual, held_out)
