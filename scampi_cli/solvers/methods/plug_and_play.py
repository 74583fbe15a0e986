"""Makes a method of a denoiser, with the outer loop that suits the patterns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..driver import Starts
from ..fidelity.plane import Plane, Stack
from ..result import Parameters
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from .admm import Admm, Annealing
from .denoising import Denoiser
from .vamp import Vamp

_HEADROOM = 1.3  # ADMM starts above the error, so that it can still undo what `dct` made up
_VAMP_PATIENCE = 2
_ADMM_PATIENCE, _ADMM_PROGRESS = 14, 3e-3
_STEADY_PATIENCE, _STEADY_PROGRESS = 6, 1.2e-2  # a large picture's held-out error falls smoothly
_HOT_STEPS = 10  # σ is then still so high that a rough denoiser leaves no trace
_REWARMING, _LAST_STEPS = 2.0, 4  # the factor on σ at which the best state takes in the other rows
_HOTTEST, _COOLEST = 1.8, 0.3  # σ over the linear estimate's error, where that sets the schedule
_HASTE = 1.6  # a power on the decay there: with no stop to find, it may fall faster
_HURRY = 2.2  # the same for a plane that `may_hurry`
_LEAST_STEPS, _FINE_STEPS = 4, 2  # there, with a rough denoiser and then with a fine one
_MOST_HALVINGS = 12  # of σ, which is then 72 dB down
_LONGEST_HUMP = 5  # in halvings, for a data step in closed form
_LONGER_HUMP = 6.5  # the same where rows overlap, as their weak directions settle late


@dataclass(frozen=True)
class Effort:
    """How much work a denoiser gets: its Configuration's fields under VAMP, and ADMM's decay."""

    max_iter: int
    progress: float
    probe_every: int
    refit_steps: int
    decay: float


def starting_deviation(validation: CrossValidation, start: ValidationRun) -> float:
    """The σ at which ADMM goes on from an earlier result."""
    return min(_HEADROOM * validation.lead.back_projected_error(start.error), 1.0)


def _scheduled(
    lead: Plane,
    denoiser: Callable[[Stack], Denoiser],
    rough: Callable[[Stack, float], Denoiser],
    effort: Effort,
    first_deviation: float,
    parameters: Parameters,
) -> Configuration:
    """σ falls from above the linear estimate's error to below it, in a fixed number of steps."""
    first, last = min(first_deviation, _HOTTEST * lead.linear_error), _COOLEST * lead.linear_error
    decay = effort.decay**_HASTE
    steps = max(round(math.log(last / first, decay)), _LEAST_STEPS)
    return Configuration(
        lambda stack, starts: Admm(stack, starts, rough(stack, math.inf), Annealing(first, decay)),
        {**parameters, "outer_loop": "admm"}, steps, patience=0, stride=steps,
        refit_steps=_FINE_STEPS,
        refit=lambda stack, starts: Admm(stack, starts, denoiser(stack), Annealing(None, decay)),
    )  # fmt: skip


def configuration(
    lead: Plane,
    denoiser: Callable[[Stack], Denoiser],
    effort: Effort,
    first_deviation: float,
    parameters: Parameters,
    rough: Callable[[Stack, float], Denoiser] | None = None,
    holds_few: bool = False,
) -> Configuration:
    """`first_deviation` is where ADMM starts to anneal; VAMP measures its own.

    A `rough` denoiser is quicker for so many first steps. `holds_few` says that the held-out rows
    are too few to change the path that a run takes.
    """
    rough = rough or (lambda stack, _: denoiser(stack))
    if lead.operator.offers_vamp:
        return Configuration(
            lambda stack, starts: Vamp(stack, starts, rough(stack, math.inf), effort.probe_every),
            {**parameters, "outer_loop": "vamp"},
            effort.max_iter,
            1 if lead.may_hurry else _VAMP_PATIENCE,
            progress=effort.progress,
            refit_steps=effort.refit_steps,
            refit=lambda stack, starts: Vamp(stack, starts, denoiser(stack), effort.probe_every),
        )
    if lead.strength_is_known:
        return _scheduled(lead, denoiser, rough, effort, first_deviation, parameters)
    first_deviation = min(first_deviation, 1.0, _HEADROOM * (lead.linear_error or math.inf))
    hurries = holds_few and lead.may_hurry
    annealing = Annealing(first_deviation, effort.decay ** (_HURRY if hurries else 1))
    halving = round(math.log(0.5) / math.log(annealing.decay))

    def start(stack: Stack, starts: Starts) -> Admm:
        return Admm(stack, starts, denoiser(stack), annealing)

    # While σ is above the noise, the data step fits that noise, and the error has a hump to cross.
    hump = math.log2(2 * first_deviation / math.sqrt(lead.noise)) if lead.noise else 0
    hump = min(hump, _LONGER_HUMP if lead.rows_predict_each_other else _LONGEST_HUMP)
    # The best iterate may be a passing state, so the run is replayed on all the rows.
    replayed = Configuration(
        start,
        {**parameters, "outer_loop": "admm"},
        _MOST_HALVINGS * halving,
        _ADMM_PATIENCE,
        progress=_ADMM_PROGRESS,
        min_iter=round(halving * hump),
    )
    if not holds_few:
        return replayed

    def take_in(stack: Stack, starts: Starts) -> Admm:
        cooling = _REWARMING ** (-1 / (_LAST_STEPS - 1))
        rewarmed = Annealing(_REWARMING * starts[0].deviation, cooling)
        return Admm(stack, starts, denoiser(stack), rewarmed)

    rough_steps = math.inf if hurries else _HOT_STEPS
    return replace(
        replayed,
        start=lambda stack, starts: Admm(stack, starts, rough(stack, rough_steps), annealing),
        patience=_STEADY_PATIENCE // (2 if hurries else 1),
        progress=_STEADY_PROGRESS,
        refit_steps=_LAST_STEPS,
        refit=take_in,
    )
