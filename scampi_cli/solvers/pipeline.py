"""The whole solve, from top to bottom: Measurements in, Reconstruction out."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import limits, metrics
from ..errors import InputError, SolverError
from ..kernels.runtime.thread_pool import threads as thread_pool
from ..sensing.measurements import Measurements
from ..sensing.noise.model import Noise, Witness
from ..sensing.operators.base import Array, Operator
from . import colour
from .driver import Outcome
from .estimate import Candidate, Estimate, pooled
from .evidence import evidence
from .fast_operator import FastOperator
from .faults.mending import Mended, mend
from .methods.base import Clip, Inverse, Method
from .methods.table import METHODS
from .monitor import Monitor
from .options import Options
from .plausibility import is_scattered
from .problem import Bounds, Plane
from .result import Corrections, Quality, Reconstruction, Solution
from .tuning import positivity
from .tuning.folds import USUAL_ROWS, choose_folds
from .tuning.last_fit import Fitted, finish_image, fit_readings
from .tuning.noise_level import estimate_noise, scatter_between_frames
from .tuning.quality import assess
from .tuning.validation import Validation
from .verdict import verdict

# Below these, waking a thread costs more than it saves.
_PIXELS_WORTH_THREADS, _BYTES_WORTH_THREADS = 1 << 15, 1 << 22


def solve(
    measurements: Measurements, options: Options, threads: int | None, monitor: Monitor
) -> Reconstruction:
    operator, method = measurements._operator, METHODS[options.method].load()
    noise = _noise_told(measurements, options)
    _refuse_what_cannot_work(measurements, options, method, noise, threads)
    started, solver = time.perf_counter(), _Solver(operator, options, monitor)
    is_tuned = isinstance(method, Method) and not options.names_one_result
    mended = Mended(np.atleast_2d(measurements.y), noise, Corrections())
    # A run that overflows is noticed, and rolled back.
    with (
        np.errstate(all="ignore"),
        thread_pool(threads if _is_worth_threads(operator, method) else 1),
    ):
        if kinds := options.faults(is_tuned):
            with monitor.stage("looking for faults", 0.1):
                mended = mend(
                    measurements,
                    noise,
                    solver.fast(None),
                    kinds,
                    bool(options.asked_faults),
                    monitor,
                )
        if is_tuned and not measurements._is_simulated:
            mended = replace(mended, is_scattered=is_scattered(solver.fast(None), mended.y[0]))
        if isinstance(method, Inverse):
            quality = Quality(reason=f"{options.method} holds no measurements out")
            solution = Solution(method.invert(operator, mended.y), {}, 0, "direct", quality)
        else:
            solution = _solve_with_light_positive(solver, method, measurements, mended)
        if not np.isfinite(solution.pixels).all():
            raise SolverError("the estimate overflowed; rescale the readings toward 1")
        shown = None
        if monitor.keep_evidence:
            shown = evidence(operator, solver.fast(None), mended, solution, Monitor())
        warnings, quality = verdict(measurements, mended, solution)
    pixels = np.moveaxis(solution.pixels, 0, -1) if measurements.is_color else solution.pixels
    image = np.ascontiguousarray(pixels).reshape(measurements.image_shape)
    return Reconstruction(
        image=image,
        method=options.method,
        parameters=solution.parameters,
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        peak=metrics.span(measurements._finite_range or image),
        seconds=time.perf_counter() - started,
        explained=quality.explained,
        predicted_rms_error=quality.rms_error,
        no_prediction_reason=quality.reason,
        warnings=warnings,
        history=solution.history,
        corrections=mended.corrections,
        _evidence=shown,
    )


def _solve_with_light_positive(
    solver: _Solver, method: Method, measurements: Measurements, mended: Mended
) -> Solution:
    """With no value range, a free solve shows whether the scene may be kept at or above 0."""
    bounds, monitor = measurements.value_range, solver.monitor
    solve_within = functools.partial(solver.solve, method, mended, measurements.is_color)
    if (
        bounds is not None
        or solver.options.names_one_result
        or not measurements._operator.sees_mean()
    ):
        solution = solve_within(bounds)
        is_kept = bounds is not None and bounds[0] >= 0 and not solver.options.names_one_result
    else:
        with monitor.stage("", 0.7):
            solution = solve_within(None)
        is_kept = positivity.is_plausible(solution)
        if is_kept and method.keeps_bounds and positivity.matters(solution):
            with monitor.stage("at or above 0", 1):
                bounded = solve_within(positivity.LIGHT)
            is_kept = positivity.is_confirmed(bounded, solution)
            solution = bounded if is_kept else solution
        elif is_kept:
            np.maximum(solution.pixels, 0, out=solution.pixels)
    totals = {
        "paper": solver.options.paper,
        "nonnegative": is_kept,
        "total_iterations": monitor.steps,
    }
    return replace(solution, parameters={**solution.parameters, **totals})


def _noise_told(measurements: Measurements, options: Options) -> Noise:
    noise, told = measurements._noise, options.noise_variance
    return noise if told is None else replace(noise, variance=None if told == "auto" else told)


def _refuse_what_cannot_work(
    measurements: Measurements,
    options: Options,
    method: Method | Inverse,
    noise: Noise,
    threads: int | None,
) -> None:
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; it must be 1 or more")
    if "gain" in options.asked_faults and measurements._pair_sums is None:
        raise InputError(
            "--correct gain needs the sums of pairs, and these readings have none; drop it, or "
            "import them with --pairs"
        )
    if measurements._operator.reads_pixels and (slow := options.asked_faults & {"offset", "drift"}):
        raise InputError(
            f"in a raster scan any {min(slow)} is also a possible scene, so --correct cannot fit "
            "it; "
            "drop it, or import with --dark"
        )
    if noise.variance is None and isinstance(method, Method):
        if options.paper and not method.learns_noise:
            raise InputError(
                f"{options.method} --paper needs a noise variance; give --noise-variance V"
            )
        if not options.learn_noise and not options.paper:
            raise InputError("--no-learn-noise needs a noise variance; give --noise-variance V")
    height, width = measurements.shape
    needed = height * width * method.bytes_per_pixel
    needed += 8 * math.prod(measurements.image_shape) + measurements._operator.solver_bytes()
    limits.check_memory(
        needed, f"{options.method} at {height}x{width}", "use a smaller picture or a larger machine"
    )


def _is_worth_threads(operator: Operator, method: Method | Inverse) -> bool:
    is_large = 2 * math.prod(operator.shape) > _PIXELS_WORTH_THREADS
    return (
        (isinstance(method, Method) and method.is_heavy)
        or is_large
        or operator.solver_bytes() > _BYTES_WORTH_THREADS
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """An operator under one weighting of its readings, and the rows that are held out of it."""

    operator: FastOperator
    folds: Sequence[Array]


class _Solver:
    method: Method

    def __init__(self, operator: Operator, options: Options, monitor: Monitor) -> None:
        self.operator, self.options, self.monitor = operator, options, monitor
        self._last: tuple[bytes | None, FastOperator] | None = None

    def fast(self, weights: Array | None) -> FastOperator:
        """Planes that are weighted alike share it, since a matrix takes long to factorise."""
        key = None if weights is None else weights.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last = key, FastOperator(self.operator.shape, self.operator.orthonormal(weights))
        return self._last[1]

    def _rows(self, weights: Array | None) -> _Rows:
        if self.options.paper:
            return _Rows(self._literal, [])
        operator = self.fast(weights)
        return _Rows(operator, choose_folds(operator, self.method.held_out_rows or USUAL_ROWS))

    @functools.cached_property
    def _literal(self) -> FastOperator:
        return FastOperator(self.operator.shape, self.operator.literal())

    def solve(self, method: Method, mended: Mended, is_color: bool, bounds: Bounds) -> Solution:
        self.method, y, noise, asked = method, mended.y, mended.noise, self.options.planes
        is_tuned = not self.options.names_one_result
        joint = is_color and is_tuned and asked != "separate"
        if is_tuned and not is_color and noise.variance is None and noise.witness is None:
            noise = replace(
                noise, witness=scatter_between_frames(self.fast(noise.weights_of(0)), y)
            )
        if joint:
            pixels, estimates = self._solve_colour(y, noise.shared(), bounds)
        else:
            estimates = self._solve_each(y, noise, bounds)
            pixels = np.empty((len(y), *self.operator.shape))
            for target, estimate in zip(pixels, estimates, strict=True):
                target[:] = estimate.pixels
        if bounds and is_tuned and estimates[0].plane.operator.sees_mean:
            np.clip(pixels, *bounds, out=pixels)
        solution = pooled(pixels, estimates, joint)
        if asked == "joint" and not joint and len(y) > 1:
            ignored = "--planes joint applies to colour; these frames were solved one by one"
            solution = replace(solution, warnings=[*solution.warnings, ignored])
        return solution

    def _solve_each(self, y: Array, noise: Noise, bounds: Bounds) -> list[Estimate]:
        estimates = []
        for at, readings in enumerate(y):
            title = f"plane {at + 1} of {len(y)}" if len(y) > 1 else ""
            with self.monitor.stage(title, 1 / (len(y) - at)):
                rows = self._rows(noise.weights_of(at))
                converted = rows.operator.form.convert(readings)
                estimates.append(self._solve_plane(rows, converted, noise, bounds))
        return estimates

    def _solve_colour(self, y: Array, noise: Noise, bounds: Bounds) -> tuple[Array, list[Estimate]]:
        """The principal colours alone and under one prior, and then red, green and blue.

        Those have sharper edges and tighter bounds than the luminance, and often give a better one.
        Held-out rows weigh these three estimates of each principal colour.
        """
        rows, principal = self._rows(noise.weights_of(0)), list[Estimate]()
        readings = [rows.operator.form.convert(plane) for plane in y]
        basis = colour.principal_colours(readings, rows.operator)
        for at, axis in enumerate(basis):
            guide = principal[0].outcome.images[0] if at and principal[0].plane.scale else None
            mixture, limits = colour.mixed(axis, readings), colour.bounds_of(axis, bounds)
            with self.monitor.stage(f"principal colour {at + 1}", 1 / (7 - at)):
                principal.append(self._solve_plane(rows, mixture, noise, limits, guide))
        rivals: list[list[Candidate]] = [[] for _ in basis]
        if (
            rows.operator.mixes_everything
            and rows.operator.suits_message_passing
            and all(one.residual is not None for one in principal)
        ):
            clip = colour.clip_for(basis, [one.plane for one in principal], bounds)
            with self.monitor.stage("colours together", 1 / 4, self.method.usual_steps):
                for own, candidate in zip(
                    rivals, self._couple(rows, principal, clip), strict=False
                ):
                    own.append(candidate)
        separate = self._solve_each(y, noise, bounds)
        if len(residuals := [one.residual for one in separate if one.residual is not None]) == 3:
            channels = [one.pixels for one in separate]
            for own, axis in zip(rivals, basis, strict=True):
                own.append(Candidate(colour.mixed(axis, channels), colour.mixed(axis, residuals)))
        principal = list(map(Estimate.blended_with, principal, rivals))
        return np.einsum("kc,khw->chw", basis, [one.pixels for one in principal]), principal

    def _couple(self, rows: _Rows, alone: Sequence[Estimate], clip: Clip) -> list[Candidate]:
        """Each plane under a prior that ties them together; none if there is none, or it fails."""
        if self.method.couple is None:
            return []
        stack, chosen = [one.plane for one in alone], [one.outcome.parameters for one in alone]
        validation = Validation(stack, rows.folds, self.options, self.monitor, noise_is_told=True)
        trial = validation.attempt(self.method.couple(stack, chosen, self.options, clip))
        outcome, candidates = trial.finish(), []
        residuals = trial.residual.reshape(len(stack), -1) * stack[0].scale
        for plane, image, residual in zip(stack, outcome.images, residuals, strict=True):
            if plane.noise is not None:
                error = float(np.mean((residual / plane.scale) ** 2))
                image = fit_readings(plane, image, plane.noise, error)
            candidates.append(Candidate(plane.restore(image), residual))
        return [] if outcome.stop_reason == "diverged" else candidates

    def _solve_plane(
        self, rows: _Rows, y: Array, noise: Noise, bounds: Bounds, guide: Array | None = None
    ) -> Estimate:
        if self.options.paper:
            return self._run_as_given(Plane.literal(rows.operator, y, noise.variance))
        plane = replace(Plane.normalised(rows.operator, y, noise.variance, bounds), guide=guide)
        blank = np.zeros(rows.operator.pixels, np.float32)
        if plane.scale == 0:
            return Estimate(plane, Outcome([blank], {}, 0, "exact"))
        if rows.folds:
            return self._tune(plane, rows.folds, noise.witness)
        if self.options.names_one_result:
            return self._run_as_given(plane)
        return Estimate(plane, Outcome([fit_readings(plane, blank, 0.0, 1.0)], {}, 0, "direct"))

    def _run_as_given(self, plane: Plane) -> Estimate:
        assert self.method.run_as_given is not None  # `Options` has checked that it applies
        with self.monitor.stage(self.options.method, 1, self.options.max_iter or 300):
            outcome = self.method.run_as_given([plane], self.options, self.monitor)
        if outcome.stop_reason == "diverged" and outcome.iterations == 0 and self.options.paper:
            raise SolverError(
                "the published iteration diverged at its first step; drop --paper, and the data "
                "will be rescaled"
            )
        return Estimate(plane, outcome)

    def _tune(self, plane: Plane, folds: Sequence[Array], witness: Witness | None) -> Estimate:
        """Find Δ, search with rows held out, run the winner on all of them, and judge it."""
        options, monitor, steps = self.options, self.monitor, self.method.usual_steps
        told, ceiling = plane.noise is not None, 0.0
        if not told:
            with monitor.stage("noise level", 0.15, 6):
                level = estimate_noise(plane, witness, monitor)
                plane, ceiling = replace(plane, noise=level.estimate), level.ceiling
        validation = Validation([plane], folds, options, monitor, noise_is_told=told)
        with monitor.stage(options.method, 0.75, steps * len(folds)):
            trial = replace(
                self.method.search(validation), states=[]
            )  # the last run needs the room
        with monitor.stage("last run", 1, steps // 3):
            outcome = trial.finish()
        fitted = Fitted(outcome.images[0])
        if not options.names_one_result:
            fitted = finish_image(validation, trial, fitted.image, self.method.softening)
        if not math.isfinite(float(fitted.image.sum(dtype=np.float64))):
            raise SolverError(f"{options.method} found no finite estimate; try another --method")
        noise = None if plane.noise is None else plane.noise * plane.noise_unit
        known = {"noise_variance": noise}
        if not told:
            known = {"noise_variance": None, "estimated_noise_variance": noise}
        outcome = replace(
            outcome, images=[fitted.image], parameters={**outcome.parameters, **known}
        )
        return Estimate(
            plane,
            outcome,
            assess(validation, trial, fitted, ceiling),
            trial.residual * plane.scale,
            validation.readings * plane.scale,
        )
