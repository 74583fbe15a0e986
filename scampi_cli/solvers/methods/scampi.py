"""`scampi`: AMP on the pixels, and on a sparse dual variable d for each pair of neighbours.

    y = F x + N(0, Δ)        xᵢ − xⱼ = dᵢⱼ + N(0, T)        dᵢⱼ ~ SNIPE(ω)

Barbier, Tramel and Krzakala, "Scampi: a robust approximate message-passing framework for
compressive imaging", arXiv:1511.05860. This file runs it as published, and lets it tune itself.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..driver import (
    PUBLISHED_STEPS,
    PUBLISHED_TOL,
    Iteration,
    Outcome,
    SideBySide,
    Starts,
    given_or,
    run,
)
from ..fidelity.plane import LARGEST_VARIANCE, Plane, Stack
from ..monitor import Monitor
from ..options import Options
from ..result import Parameters
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from .base import Method
from .scampi_iteration import ScampiPlane, ScampiSettings

_PUBLISHED_START = 0.1  # of Δ and T, for pixels in [0, 1]
_PUBLISHED_DAMPING = 0.1
_START = 0.5  # the same, for pixels of variance 1
_HURRIED: Any = {"patience": 8, "progress": 6e-3}  # its error falls smoothly
_ROOM_TO_RESUME = 1 << 21  # pixels: keeping the best run alive takes half as much memory again

# ω, T, Δ, the variance and the damping of each restart: for a noisy photograph, then for cartoons.
_RESTARTS = (
    (0.0, 0.0, 1.0, 0.1, 0.15),
    (0.5, 0.0, 0.3, 1.0, 0.4),
    (1.0, 0.0, 1.0, 0.2, 0.4),
    (2.0, 0.0, 3.0, 0.3, 0.6),
)


def _parameters(plane: Plane, settings: ScampiSettings) -> Parameters:
    return {
        "omega": settings.omega,
        "temperature": settings.temperature * plane.scale * plane.scale,
        "learn_temperature": settings.learn_temperature,
        "model_noise": settings.noise * plane.noise_unit,
        "learn_noise": settings.learn_noise,
        "damping": settings.damping,
    }


def _start(settings: ScampiSettings, stack: Stack, starts: Starts) -> SideBySide:
    return SideBySide(list(map(ScampiPlane, stack, [settings] * len(stack), starts)))


def _resume(iteration: Any, stack: Stack) -> Iteration:
    for own, plane in zip(iteration.planes, stack, strict=True):
        own.read(plane)
    return SideBySide(iteration.planes)


def published(stack: Stack, options: Options, monitor: Monitor) -> Outcome:
    """The published iteration, with no self-tuning."""
    plane, noise = stack[0], _PUBLISHED_START
    if options.noise_variance is not None or not options.learn_noise:
        noise = given_or(plane.noise, noise)
    temperature = given_or(options.temperature, _PUBLISHED_START)
    settings = ScampiSettings(
        omega=given_or(options.omega, 0.0),
        noise=noise,
        temperature=temperature,
        learn_noise=options.learn_noise,
        learn_temperature=options.temperature is None,
        damping=given_or(options.damping, _PUBLISHED_DAMPING),
        pixel_variance=noise,
        edge_variance=temperature or _PUBLISHED_START,
    )
    max_iter, tol = options.max_iter or PUBLISHED_STEPS, given_or(options.tol, PUBLISHED_TOL)
    parameters = {
        **_parameters(plane, settings),
        "noise_variance": noise,
        "max_iter": max_iter,
        "tol": tol,
    }
    start = functools.partial(_start, settings, stack, [None] * len(stack))
    return run(stack, start, parameters, monitor, max_iter, tol)


def search(validation: CrossValidation, start: ValidationRun | None = None) -> ValidationRun:
    """Run the published annealing to its best iterate, then restart from there at fixed Δ and T.

    A restart takes its variances from the held-out error, so each one anneals a little further.
    Another method's `start` takes the place of the first run.
    """
    plane, options = validation.lead, validation.options
    fixed_noise = None if options.learn_noise else plane.noise
    fixed_temperature = None
    if options.temperature is not None:
        fixed_temperature = min(options.temperature / plane.scale / plane.scale, LARGEST_VARIANCE)

    def configuration(settings: ScampiSettings, max_iter: int, patience: int) -> Configuration:
        own = Configuration(
            functools.partial(_start, settings),
            _parameters(plane, settings), max_iter, patience, stride=4,
            resume=_resume if plane.operator.size <= _ROOM_TO_RESUME else None,
        )  # fmt: skip
        return replace(own, **_HURRIED) if plane.may_hurry else own

    def restart(
        omega: float, temperature: float, noise: float, variance: float, damping: float
    ) -> Callable[[ValidationRun], Configuration]:
        """T, Δ and the variances are in units of the held-out error."""

        def move(trial: ValidationRun) -> Configuration:
            error = trial.error
            settings = ScampiSettings(
                omega=given_or(options.omega, omega),
                noise=given_or(fixed_noise, noise * error),
                temperature=given_or(fixed_temperature, temperature * error),
                learn_noise=False,
                learn_temperature=False,
                damping=given_or(options.damping, damping),
                pixel_variance=variance * error,
                edge_variance=variance * error,
            )
            return configuration(settings, max_iter=120, patience=12)

        return move

    annealing = ScampiSettings(
        omega=given_or(options.omega, 0.0),
        noise=given_or(fixed_noise, _START),
        temperature=given_or(fixed_temperature, _START),
        learn_noise=fixed_noise is None,
        learn_temperature=fixed_temperature is None,
        damping=given_or(options.damping, _PUBLISHED_DAMPING),
        pixel_variance=_START,
        edge_variance=_START,
    )
    first = configuration(annealing, max_iter=500, patience=16)
    return validation.improve(start or first, [restart(*move) for move in _RESTARTS], repeats=6)


METHOD = Method(
    "scampi",
    search,
    bytes_per_pixel=92,
    softening=0.12,
    run_as_given=published,
    learns_noise=True,
    needs_amp=True,
    usual_steps=300,
)
