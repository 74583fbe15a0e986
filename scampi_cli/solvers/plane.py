"""Solves one plane with one method."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from ..errors import SolverError
from ..sensing.operator import Array
from .assessment import Assessment, assess
from .driver import Monitor, Outcome
from .finishing import finish_image, fit_readings
from .noise_level import estimate_noise
from .options import METHODS, Options
from .problem import Problem
from .validation import Validation


@dataclass(frozen=True, eq=False)
class Plane:
    """`outcome.image` is in the problem's units, and `pixels` in the archive's."""

    outcome: Outcome
    problem: Problem
    assessment: Assessment | None = None
    warnings: tuple[str, ...] = ()
    residual: Array | None = None
    """On the held-out rows, in the archive's units."""

    @property
    def pixels(self) -> Array:
        return self.problem.restore(self.outcome.image)


def module_of(options: Options) -> ModuleType:
    return importlib.import_module(f".{METHODS[options.method].module}", __package__)


def solve_published(problem: Problem, options: Options, monitor: Monitor) -> Plane:
    outcome = module_of(options).published(problem, options, monitor)
    if outcome.stop_reason == "diverged" and outcome.iterations == 0:
        raise SolverError(
            "the published iteration diverged at its first step; drop --paper, "
            "which rescales the data"
        )
    return Plane(outcome, problem, warnings=_divergence_warning(outcome))


def solve_tuned(problem: Problem, folds: list[Array], options: Options, monitor: Monitor) -> Plane:
    if problem.scale == 0:
        return Plane(Outcome(np.zeros(problem.camera.pixels), {}, 0, "exact"), problem)
    if not folds and options.weight is None:
        image = fit_readings(problem, np.zeros(problem.camera.pixels, np.float32), 0.0, 1.0)
        warning = "too few measurements to tune a method; this is the plain inverse"
        return Plane(Outcome(image, {}, 0, "direct"), problem, warnings=(warning,))

    told = problem.noise is not None
    if not told and options.learn_noise:
        problem = replace(problem, noise=estimate_noise(problem, monitor))
    if not folds:
        return Plane(module_of(options).minimise(problem, options, monitor), problem)
    validation = Validation(problem, folds, options, monitor, noise_is_told=told)
    trial = module_of(options).search(validation)
    trial = replace(trial, states=[])  # the final run needs their memory
    outcome = trial.finish()
    if options.weight is None:  # a given weight names one minimiser, which is left as it is
        outcome = replace(outcome, image=finish_image(validation, trial, outcome.image))
    if not math.isfinite(float(outcome.image.sum(dtype=np.float64))):
        raise SolverError(f"{options.method} found no finite estimate; try another --method")
    noise = None if problem.noise is None else problem.noise * problem.noise_unit
    known = {"noise_variance": noise if told else None}
    if not told:
        known["estimated_noise_variance"] = noise
    outcome = replace(outcome, parameters={**outcome.parameters, **known})
    assessment, warnings = assess(validation, trial), _divergence_warning(outcome)
    return Plane(outcome, problem, assessment, warnings, trial.residual * problem.scale)


def _divergence_warning(outcome: Outcome) -> tuple[str, ...]:
    if outcome.stop_reason != "diverged":
        return ()
    return (f"the iteration diverged, and was rolled back to iterate {outcome.iterations}",)
