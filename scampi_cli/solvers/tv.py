"""Total variation: minimise ‖y − Fx‖² + λ·TV(x) by an augmented Lagrangian.

With z = Dx split off and a penalty β, the directions alternate: shrink the gradients, update the
scaled multipliers u, and step in x. The x step linearises only the penalty, whose curvature is at
most L. Orthonormal rows then make it exact in one forward and one adjoint transform:

    v = x − Dᵀu / L        x′ = v + Fᵀ (y − Fv) / (1 + βL)

β is tied to λ so that the shrinkage threshold λ/2β stays put, and u carries over between weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..kernels import total_variation as kernels
from ..kernels.runtime.tasks import Sums, buffer, chunks_of, in_turn
from ..sensing.operator import Array
from .coupling import Clip, Coupling
from .driver import Monitor, Outcome, Parameters, given_or, relative_change, run
from .options import Options
from .problem import Problem
from .validation import Recipe, Trial, Validation

_MOST_STEPS, _TOL = 5000, 1e-6
_THRESHOLD = 1.0  # in deviations of the error: it sets the pace, not the minimiser
_COLOUR_WEIGHT, _COLOUR_THRESHOLD = 2.0, 0.5


class TvIteration:
    def __init__(
        self,
        problem: Problem,
        weight: float,
        isotropic: bool,
        threshold: float,
        start: Array | None,
    ) -> None:
        camera, lattice = problem.camera, problem.camera.lattice
        self._y, self.change = problem.y, 1.0
        # One array holds x, u and the threshold, so that another run can start from all three.
        split = lattice.padded_size + lattice.guard
        self.state = buffer(split + 2 * lattice.pitch + 1)
        image, multipliers = self.state[: camera.size], self.state[split:-1]
        if start is not None:
            self.state[:] = start
            multipliers *= threshold / start[-1]
        self.state[-1] = threshold
        trial, correction = lattice.pixel_array(), lattice.pixel_array()
        self.predicted, self._pull = buffer(camera.rows), buffer(camera.rows)
        stiffness = weight / (2 * threshold) * kernels.CURVATURE
        self._gain = problem.weights / (problem.weights + np.float32(min(stiffness + 1e-30, 1e30)))

        self._sums = Sums(chunks_of(camera.size))
        grid = (lattice.chunks, lattice.pixels, lattice.width, lattice.pitch)
        self._descend = in_turn(
            kernels.descend.bind(*grid, lattice.pixel_mask, image, multipliers, trial),
            camera.form.transform.plan_forward(trial, self.predicted),
        )
        self._finish_step = in_turn(
            camera.form.transform.plan_adjoint(self._pull, correction),
            kernels.fit_data.bind(
                chunks_of(camera.size), camera.size, lattice.pixel_mask, image, trial, correction,
                self._sums.parts,
            ),
        )  # fmt: skip
        self.shrinkable = correction, multipliers
        self._shrink = kernels.shrink.bind(
            *grid, lattice.edge_mask, *self.shrinkable, isotropic, threshold
        )

    def step(self) -> None:
        self.step_pixels()
        self._shrink()

    def step_pixels(self) -> None:
        self._descend()
        np.subtract(self._y, self.predicted, out=self._pull)
        self._pull *= self._gain
        self.predicted += self._pull
        self._finish_step()
        self.change = relative_change(self._sums.read())

    def statistics(self) -> dict[str, float]:
        return {}


class ColourTvIteration:
    """Vectorial TV: an edge in one plane makes it cheaper in the others."""

    def __init__(
        self, problems: Sequence[Problem], weights: Sequence[float], isotropic: bool,
        threshold: float, starts: Sequence[Array | None],
    ) -> None:  # fmt: skip
        self.planes = [
            TvIteration(problem, weight, isotropic, threshold, start)
            for problem, weight, start in zip(problems, weights, starts, strict=True)
        ]
        lattice = problems[0].camera.lattice
        self._shrink = kernels.shrink_colours.bind(
            lattice.chunks, lattice.pixels, lattice.width, lattice.pitch, lattice.edge_mask,
            *(array for plane in self.planes for array in plane.shrinkable), isotropic, threshold,
        )  # fmt: skip

    def step(self) -> None:
        for plane in self.planes:
            plane.step_pixels()
        self._shrink()


def couple(
    problems: Sequence[Problem], chosen: Sequence[Parameters], options: Options, clip: Clip
) -> Coupling:
    """Each plane keeps the weight that it chose alone."""
    weights = [
        _COLOUR_WEIGHT * parameters["weight"] / _weight_unit(problem)
        for problem, parameters in zip(problems, chosen, strict=True)
    ]
    return Coupling(
        lambda problems, starts: ColourTvIteration(
            problems, weights, options.tv != "aniso", _COLOUR_THRESHOLD, starts
        ),
        stride=16, max_iter=320, progress=3e-3, refit_steps=48,
    )  # fmt: skip


def _recipe(problem: Problem, options: Options, weight: float, threshold: float) -> Recipe:
    kind = options.tv or "iso"

    def start(fold: Problem, state: Array | None) -> TvIteration:
        return TvIteration(fold, weight, kind == "iso", threshold, state)

    parameters = {"weight": given_or(options.weight, weight * _weight_unit(problem)), "tv": kind}
    return Recipe(start, parameters, 200, 8, stride=4, refit=start, refit_steps=48, settle=True)


def _weight_unit(problem: Problem) -> float:
    return problem.scale * problem.camera.typical_gain


def minimise(problem: Problem, options: Options, monitor: Monitor) -> Outcome:
    """The minimiser for the weight that was given."""
    weight = (options.weight or 0.0) / _weight_unit(problem)
    recipe = _recipe(problem, options, weight, _THRESHOLD * min(max(3 * weight, 0.05) ** 0.5, 10))
    max_iter, tol = options.max_iter or _MOST_STEPS, given_or(options.tol, _TOL)
    parameters = {**recipe.parameters, "max_iter": max_iter, "tol": tol}
    return run(problem, lambda: recipe.start(problem, None), parameters, monitor, max_iter, tol)


def search(validation: Validation) -> Trial:
    """Walk along a ladder of weights, each run starting from the best, while the error falls."""
    problem, options, camera = validation.problem, validation.options, validation.problem.camera
    if options.weight is not None:
        recipe = _recipe(problem, options, options.weight / _weight_unit(problem), _THRESHOLD)
        trial = validation.attempt(recipe)
        return replace(trial, finish=lambda: minimise(problem, options, validation.monitor))

    def step_to(weight: float, after: Trial) -> Trial:
        threshold = _THRESHOLD * max(math.sqrt(after.error), weight)
        return validation.attempt(_recipe(problem, options, weight, threshold), after)

    deviation = math.sqrt(given_or(problem.noise, 0.01))
    weight = max(0.4 * deviation * camera.rows / camera.size, 1e-4)
    best = validation.attempt(_recipe(problem, options, weight, _THRESHOLD / 2))
    best = step_to(weight, best)
    for factors in ((2, 1 / 2), (2**0.5, 2**-0.5)):
        first = weight
        for factor in factors:
            probe, last = weight, best
            for _ in range(16):
                probe *= factor
                last = step_to(probe, last)
                if last.risk < (1 - 2e-3) * best.risk:
                    best, weight = last, probe
                # A weight too small to matter is a plateau, which the way up must cross.
                elif factor != 2 or not last.risk < (1 + 2e-3) * best.risk:
                    break
            if weight != first:
                break
    return best
