"""Several runs as one: their mixture, with the weights that the judge gives them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..driver import Outcome, State
from ..fidelity.plane import Stack
from ..monitor import Monitor
from .cross_validation import ValidationRun
from .judge import blend_weights, mixed


def weights_of(runs: Mapping[str, ValidationRun]) -> dict[str, float]:
    """The judge's, by name."""
    residuals = np.array([trial.residual for trial in runs.values()])
    return dict(zip(runs, blend_weights(residuals).tolist(), strict=True))


def blend(
    runs: Mapping[str, ValidationRun],
    noise_unit: float,
    weights: Mapping[str, float] | None = None,
) -> ValidationRun:
    """The blend's parameters are those of its heaviest member, and how each candidate scored.

    `weights` are for where other rows have decided.
    """
    weights = dict.fromkeys(runs, 0.0) | dict(weights or weights_of(runs))
    candidates = dict[str, Any]()
    for name, trial in runs.items():
        whole = {name: {"held_out_error": trial.error * noise_unit, "share": 1.0}}
        own: Any = trial.parameters.get("candidates", whole)  # a member may be a blend itself
        candidates |= {
            part: {**score, "share": score["share"] * weights[name]} for part, score in own.items()
        }
    members = {name: trial for name, trial in runs.items() if weights[name]}
    shares, heaviest = (
        np.array([weights[name] for name in members]),
        max(members, key=weights.__getitem__),
    )
    finishes = [trial.finish for trial in members.values()]
    parameters = {
        # The linear estimate has none of its own.
        **(members[heaviest].parameters or next(iter(runs.values())).parameters),
        "chosen": max(candidates, key=lambda name: candidates[name]["share"]),
        "candidates": candidates,
    }

    def finish() -> Outcome:
        outcomes = [finish_one() for finish_one in finishes]
        images = [mixed(shares, each) for each in zip(*(o.images for o in outcomes), strict=True)]
        leader = outcomes[int(np.argmax(shares))]
        return replace(leader, images=images, parameters={**leader.parameters, **parameters})

    replays = [trial.replay for trial in members.values()]

    def replay(stack: Stack, monitor: Monitor) -> list[State]:
        states = [own(stack, monitor) for own in replays if own]
        return [State(mixed(shares, [o.image for o in each])) for each in zip(*states, strict=True)]

    residual = mixed(shares, [trial.residual for trial in members.values()])
    return ValidationRun(residual, [], finish, parameters=parameters, replay=replay)
