"""`tv`: minimise ‖y − Fx‖² + λ·TV(x) by an augmented Lagrangian.

With z = Dx split off and a penalty β, the directions alternate: shrink the gradients, update the
scaled multipliers u, and step in x. The x step linearises only the penalty, whose curvature is at
most L. It is then one data step:

    v = x − Dᵀu / L        x′ = argmin ‖y − Fx‖² + βL‖x − v‖²

β is tied to λ so that the shrinkage threshold λ/2β stays put, and u carries over between weights.
Li, Yin, Jiang and Zhang, "An efficient augmented Lagrangian method with applications to total
variation minimization" (TVAL3), 2013. Several planes share one vectorial TV.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kernels import total_variation as kernels
from ...kernels.runtime.tasks import Sums, buffer, chunks_of
from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import inner
from ..driver import Iteration, Outcome, Starts, State, given_or, relative_change, run
from ..fidelity.linear import smooth_estimate
from ..fidelity.plane import Plane, Stack
from ..fidelity.steps import data_step
from ..monitor import Monitor
from ..options import Options
from ..result import Figures, Parameters
from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun
from .base import Clip, Method

_BOUND_PENALTY = 0.25  # of βL
_WORTH_BOUNDS = 0.03  # of the threshold, which is about the error: the rms of what lies beyond them
_MOST_STEPS, _TOL = 5000, 1e-6
_THRESHOLD = 1.0  # in deviations of the error: it sets the pace, not the minimiser
_COLOUR_WEIGHT, _COLOUR_THRESHOLD = 2.0, 0.5  # three planes' gradients make a longer vector
_COLD = 0.5, 0.05  # the first run's threshold and least progress: it only has to come near
_FIRST_WEIGHT, _LEAST_FIRST_WEIGHT = 1.6, 1e-4  # of rate·√Δ, near where most pictures end up
_UNKNOWN_NOISE = 0.01  # ISNR 20 dB
_MOST_GRID_POINTS, _PATIENCE, _REFIT_STEPS = 16, 4, 24
# A plane that may hurry: a gain under 0.03 dB is within the held-out error's own uncertainty.
_HASTY_COLD, _HASTY_PROGRESS, _HASTY_REFIT = (1.0, 0.1), 7e-3, 8
# Where the plane's strength is known: factors in `scheduled`, and its steps before and after.
_SCHEDULED_WEIGHT, _SCHEDULED_THRESHOLD, _SCHEDULED_STEPS, _SCHEDULED_REFIT = 0.85, 0.7, 36, 6
_LEVEL = 2e-3  # of the risk: two weights closer than this are as good
_PLATEAU = 1.0  # in standard errors: a smaller rise in the risk may be chance
_MOSTLY_NOISE = 0.4  # of the held-out error: what is left of it then matters more, and takes longer


@dataclass(eq=False)
class TvState(State):
    """x and the multipliers."""

    multipliers: Array
    """u, in units of which `threshold` is the largest."""
    threshold: float
    bound_multipliers: Array | None = None
    """The bounds' multipliers, over `penalty`."""
    penalty: float = 1.0


def _breaks_bounds(plane: Plane, start: TvState) -> bool:
    """Keeping them within the iteration takes time, so it waits until clipping would matter."""
    if start.bound_multipliers is not None or not plane.bounds:
        return bool(plane.bounds)
    image = start.image[: plane.operator.pixels]
    beyond = image - plane.clip(image.copy())
    return inner(beyond, beyond) > (_WORTH_BOUNDS * start.threshold) ** 2 * image.size


class TvPlane:
    """The step in x. It leaves 2x′ − x in `extrapolated`, for the shrinkage."""

    def __init__(
        self,
        plane: Plane,
        weight: float,
        state: TvState,
        extrapolated: Array,
        start: TvState | None,
    ) -> None:
        operator, lattice = plane.operator, plane.operator.lattice
        self.state, self.change = state, 1.0
        if start is not None:
            state.image[:] = start.image
            state.multipliers[:] = start.multipliers * (
                state.threshold / np.float32(start.threshold)
            )
        trial = lattice.pixel_array()
        self.predicted = buffer(operator.rows)
        self.penalty = weight / (2 * state.threshold) * kernels.CURVATURE
        self.data_step = data_step(plane, trial, extrapolated, self.predicted)
        self.correction = extrapolated
        self._sums = Sums(chunks_of(operator.size))
        self._clip = plane.clip
        self._pixels = [one[: operator.pixels] for one in (state.image, trial, extrapolated)]
        if start is not None and _breaks_bounds(plane, start):
            state.bound_multipliers = np.zeros(operator.pixels, np.float32)
            if start.bound_multipliers is not None:
                state.bound_multipliers[:] = start.bound_multipliers * (
                    start.penalty / self.penalty
                )
            state.penalty = self.penalty
        both = {"mask": lattice.pixel_mask, "image": state.image, "trial": trial}
        self._descend = kernels.descend.bind(
            lattice.chunks, **lattice.grid, **both, multipliers=state.multipliers
        )
        self._fit_data = kernels.fit_data.bind(
            chunks_of(operator.size), size=operator.size, **both, correction=extrapolated,
            sums=self._sums.parts,
        )  # fmt: skip

    def step_pixels(self) -> None:
        """v, the data step from it, and the relaxation."""
        self._descend()
        if (bound_multipliers := self.state.bound_multipliers) is None:
            self.data_step(self.penalty)
            self._fit_data()
        else:
            image, trial, extrapolated = self._pixels
            trial[:] = image + (trial - image - bound_multipliers) / (1 + _BOUND_PENALTY)
            self.data_step(self.penalty * (1 + _BOUND_PENALTY))
            self._fit_data()
            pushed = extrapolated + bound_multipliers / _BOUND_PENALTY
            bound_multipliers[:] = _BOUND_PENALTY * (pushed - self._clip(pushed.copy()))
        self.change = relative_change(self._sums.read())

    def statistics(self) -> Figures:
        """It adds nothing to the history."""
        return {}


class TvIteration:
    """An edge in one plane makes it cheaper in the others."""

    def __init__(
        self,
        stack: Stack,
        starts: Starts,
        weights: Sequence[float],
        isotropic: bool,
        threshold: float,
    ) -> None:
        lattice, planes = stack[0].operator.lattice, len(stack)
        extrapolated = lattice.stack(planes, lattice.size)
        multipliers = lattice.stack(planes, 2 * lattice.pitch)
        states = [TvState(lattice.pixel_array(), own, threshold) for own in multipliers]
        self.planes = list(map(TvPlane, stack, weights, states, extrapolated, starts))
        arguments = {
            **lattice.grid, "mask": lattice.edge_mask, "extrapolated": extrapolated,
            "multipliers": multipliers, "isotropic": isotropic, "threshold": threshold,
        }  # fmt: skip
        if planes == 1:
            self._shrink = kernels.shrink.bind(lattice.chunks, **arguments)
        else:
            self._shrink = kernels.shrink_jointly.bind(
                lattice.chunks, **arguments, planes=planes, image_step=extrapolated.shape[1],
                edge_step=multipliers.shape[1],
            )  # fmt: skip

    def step(self) -> None:
        """Step in x, and then shrink the gradients and update u."""
        for plane in self.planes:
            plane.step_pixels()
        self._shrink()


def _weight_unit(plane: Plane) -> float:
    return plane.scale * plane.operator.typical_precision


def _configuration(
    stack: Stack, options: Options, weights: Sequence[float], threshold: float
) -> Configuration:
    kind, weight = options.tv or "iso", weights[0] * _weight_unit(stack[0])
    return Configuration(
        lambda fold, starts: TvIteration(fold, starts, weights, kind == "iso", threshold),
        {"weight": given_or(options.weight, weight), "tv": kind},
        max_iter=200, patience=_PATIENCE, stride=4, refit_steps=_REFIT_STEPS, settle=True,
    )  # fmt: skip


def couple(
    stack: Stack, chosen: Sequence[Parameters], options: Options, clip: Clip
) -> Configuration:
    """Each plane keeps the weight that it chose alone."""
    alone = np.array([parameters["weight"] for parameters in chosen], float)
    weights = _COLOUR_WEIGHT * alone / [_weight_unit(plane) for plane in stack]
    configuration = _configuration(stack, options, weights.tolist(), _COLOUR_THRESHOLD)
    return replace(
        configuration,
        max_iter=320,
        patience=32,
        stride=16,
        progress=3e-3,
        refit_steps=2 * _REFIT_STEPS,
    )


def _given_weights(stack: Stack, options: Options) -> list[float]:
    return [(options.weight or 0.0) / _weight_unit(plane) for plane in stack]


def minimise(stack: Stack, options: Options, monitor: Monitor) -> Outcome:
    """The minimiser for the weight that was given."""
    weights = _given_weights(stack, options)
    error = min(max(3 * weights[0], 0.05), 100)  # about what such a weight leaves
    configuration = _configuration(stack, options, weights, _THRESHOLD * error**0.5)
    max_iter, tol = options.max_iter or _MOST_STEPS, given_or(options.tol, _TOL)
    parameters = {**configuration.parameters, "max_iter": max_iter, "tol": tol}
    afresh = [None] * len(stack)
    return run(
        stack, lambda: configuration.start(stack, afresh), parameters, monitor, max_iter, tol
    )


def _from_linear_estimate(plane: Plane, threshold: float) -> TvState:
    lattice, pixels = plane.operator.lattice, plane.operator.pixels
    image = lattice.pixel_array()
    image[:pixels] = smooth_estimate(plane)
    bounded = None if plane.bounds is None else np.zeros(pixels, np.float32)
    return TvState(image, lattice.stack(1, 2 * lattice.pitch)[0], threshold, bounded)


def scheduled(stack: Stack, options: Options, steps: int = _SCHEDULED_STEPS) -> Configuration:
    """λ is about Δ over the linear estimate's error, the size of the gradients that it misses."""
    threshold = _SCHEDULED_THRESHOLD * stack[0].linear_error
    weights = [_SCHEDULED_WEIGHT * (plane.noise or 0.0) / plane.linear_error for plane in stack]
    own = _configuration(stack, options, weights, threshold)

    def start(fold: Stack, starts: Starts) -> Iteration:
        pairs = zip(fold, starts, strict=True)
        return own.start(fold, [one or _from_linear_estimate(p, threshold) for p, one in pairs])

    return replace(
        own, start=start, max_iter=steps, stride=steps, patience=0, settle=False,
        refit_steps=_SCHEDULED_REFIT,
    )  # fmt: skip


def search(validation: CrossValidation) -> ValidationRun:
    """Walk along a ladder of weights, each run starting from the best, while the error falls."""
    stack, options, lead = validation.stack, validation.options, validation.lead
    if options.weight is not None:
        configuration = _configuration(stack, options, _given_weights(stack, options), _THRESHOLD)
        trial = validation.attempt(configuration)
        return replace(trial, finish=lambda: minimise(stack, options, validation.monitor))

    if lead.strength_is_known:
        return validation.attempt(scheduled(stack, options))

    hurries = validation.holds_few and lead.may_hurry
    level = _HASTY_PROGRESS if hurries else _LEVEL

    def care(trial: ValidationRun) -> int:
        is_clean = (lead.noise or 0.0) * validation.noise_gain < _MOSTLY_NOISE * trial.error
        return 1 if hurries or (validation.holds_few and is_clean) else 2

    def step_to(point: float, after: ValidationRun) -> ValidationRun:
        weight = first * 2**point
        threshold = _THRESHOLD * max(lead.pixel_error(after.error), weight)
        configuration = _configuration(stack, options, [weight] * len(stack), threshold)
        patience, refit_steps = _PATIENCE * care(after), _REFIT_STEPS * care(after)
        configuration = replace(configuration, patience=patience, refit_steps=refit_steps)
        if hurries:
            configuration = replace(configuration, progress=level, refit_steps=_HASTY_REFIT)
        return validation.attempt(configuration, after)

    deviation = math.sqrt(given_or(lead.noise, _UNKNOWN_NOISE))
    first = max(_FIRST_WEIGHT * deviation * lead.operator.rate, _LEAST_FIRST_WEIGHT)
    threshold, progress = _HASTY_COLD if hurries else _COLD
    cold = replace(
        _configuration(stack, options, [first] * len(stack), threshold), progress=progress
    )
    best = step_to(0, validation.before or validation.attempt(cold))
    risks, at = {0: best.risk}, 0
    for direction in (1, -1):
        last = best
        for point in range(direction, direction * _MOST_GRID_POINTS, direction):
            last = step_to(point, last)
            risks[point] = last.risk
            if last.risk < (1 - level) * best.risk:
                best, at = last, point
            # A weight too small to matter is a plateau, which the way up must cross.
            elif direction < 0 or not last.advantage_over(best) > -_PLATEAU:
                break
        if at:
            break
    shift, gain = _vertex(*(risks.get(at + side, best.risk) - best.risk for side in (-1, 1)))
    if not gain > level * best.risk:
        if care(best) == 1:
            return best
        shift = -0.5  # the run above was cut short, which hides how steep that side is
    del last  # the next run needs its room
    return min(best, step_to(at + shift, best), key=lambda trial: trial.risk)


def _vertex(below: float, above: float) -> tuple[float, float]:
    """Where the parabola through (−1, below), (0, 0) and (1, above) is least, and by how much."""
    if not below + above > 0:
        return 0.0, 0.0
    shift = min(max((below - above) / (2 * (below + above)), -0.5), 0.5)
    return shift, shift * (below - above) / 4


METHOD = Method(
    "tv",
    search,
    bytes_per_pixel=88,
    run_as_given=minimise,
    couple=couple,
    keeps_bounds=True,
    drafts=True,
    usual_steps=120,
)
