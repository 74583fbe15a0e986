"""The whole solve, from top to bottom: Measurements in, Reconstruction out.

What one grey plane does not need is imported where it is used, to keep the command's start short.
"""

from __future__ import annotations

import functools
import math
import time
from dataclasses import replace

import numpy as np

from .. import limits, metrics
from ..errors import InputError, SolverError
from ..kernels.runtime.thread_pool import one_blas_thread
from ..kernels.runtime.thread_pool import threads as thread_pool
from ..sensing.measurements import Measurements
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from .assessment.concerns import verdict
from .assessment.noise_level import scatter_between_frames
from .assessment.plausibility import likeness
from .corrections.planes import Corrected, correct
from .error_map import error_map
from .estimate import pooled, summary_of
from .fast_operator import Operators
from .methods.base import Inverse, Method, load_method
from .monitor import Monitor
from .options import FAULTS_OF_SUMS, Options, flag
from .plane_solver import PlaneSolver
from .problem import Bounds
from .result import Corrections, Parameters, Quality, Reconstruction, Solution
from .selection import positivity
from .stacks.means import borrowed_means
from .surroundings import with_surroundings

# Below these, waking a thread costs more than it saves.
_PIXELS_WORTH_THREADS, _BYTES_WORTH_THREADS = 1 << 15, 1 << 22
_STAND_IN = "tv"  # the nearest prior to Scampi's and GrAMPA's that runs on any operator
_OF_MESSAGE_PASSING = frozenset({"omega", "temperature", "damping"})


def solve(
    measurements: Measurements, options: Options, threads: int | None, monitor: Monitor
) -> Reconstruction:
    """Correct the readings, solve each plane, and assess the result."""
    method = load_method(options.name)
    noise = _known_noise(measurements, options)
    _refuse_what_cannot_work(measurements, options, method, noise, threads)
    started, given, frame = time.perf_counter(), measurements, (slice(None), slice(None))
    is_tuned = isinstance(method, Method) and not options.names_one_result
    corrected = Corrected(np.atleast_2d(measurements.y), noise, Corrections())
    # A run that overflows is noticed, and rolled back.
    with (
        np.errstate(all="ignore"),
        thread_pool(threads if _is_worth_threads(measurements, method) else 1),
        one_blas_thread,
    ):
        if isinstance(method, Method) and not options.paper:
            measurements, frame = with_surroundings(given, monitor)
        operators = Operators(measurements, monitor)
        if measurements._operator.is_in_time and (kinds := options.faults(is_tuned)):
            with monitor.stage("looking for faults", 0.1):
                is_stream = not measurements.is_color and options.planes != "separate"
                corrected = correct(
                    measurements,
                    noise,
                    operators,
                    kinds,
                    bool(options.asked_faults),
                    is_stream,
                    monitor,
                )
        if is_tuned:
            corrected = replace(
                corrected, likeness=likeness(operators(), corrected.y[0], corrected.noise)
            )
        stands_in = isinstance(method, Method) and method.needs_orthonormal_rows
        if stands_in := stands_in and not options.paper and not operators().is_orthonormal:
            method = load_method(_STAND_IN)
        if isinstance(method, Inverse):
            quality = Quality(reason=f"{options.name} holds no measurements out")
            invert = functools.partial(_inverted, method, measurements, corrected.y)
            pixels = monitor.during("inverting", given._operator.factorising_seconds, invert)
            solution = Solution(pixels, {}, 0, "direct", quality)
        else:
            own = Operators(measurements, is_literal=True) if options.paper else operators
            solver = PlaneSolver(method, own, options, monitor, bool(noise.variance))
            with monitor.stage("", 1 / 3 if monitor.keep_error_map else 1):
                solution = _solve_with_light_positive(solver, measurements, corrected)
        if not np.isfinite(solution.pixels).all():
            raise SolverError("the estimate overflowed; rescale the readings toward 1")
        shown = None
        if monitor.keep_diagnostics:
            from .assessment.diagnostics import evidence

            shown = evidence(measurements, operators, corrected, solution, Monitor())
        warnings, quality = verdict(measurements, corrected, solution)
        if stands_in and (unused := sorted(options.given().keys() & _OF_MESSAGE_PASSING)):
            warnings.append(
                f"{flag(unused[0])} was not used, as {_STAND_IN} stood in for {options.name} on "
                "these patterns; drop it"
            )
        errors = None
        if monitor.keep_error_map and quality.error_range is None:
            warnings.append(
                f"there is no error map, as there is no predicted range: {quality.reason}"
            )
        elif monitor.keep_error_map:
            again = functools.partial(
                _solve_again, solver, measurements, corrected, solution, quality
            )
            errors = error_map(
                measurements, solution.pixels, corrected.noise.weights, quality, frame, again
            )
    image = _as_image(solution.pixels[:, frame[0], frame[1]], given)
    peak = metrics.span(measurements._finite_range or image)
    return Reconstruction(
        image=image,
        method=options.name,
        parameters={
            **_with_each_prediction(solution, quality, peak),
            **({"solver": _STAND_IN} if stands_in else {}),
            **(
                {}
                if given._operator.is_in_time
                else {"surroundings": "dark" if measurements is given else "lit"}
            ),
        },
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        peak=peak,
        seconds=time.perf_counter() - started,
        explained=quality.explained,
        predicted_rms_error=quality.rms_error,
        predicted_rms_error_range=quality.error_range,
        no_prediction_reason=quality.reason,
        warnings=warnings,
        history=solution.history,
        corrections=corrected.corrections,
        _diagnostics=shown,
        error_map=None if errors is None else _as_image(errors, given),
    )


def _as_image(planes: Array, measurements: Measurements) -> Array:
    planes = np.moveaxis(planes, 0, -1) if measurements.is_color else planes
    return np.ascontiguousarray(planes).reshape(measurements.image_shape)


def _solve_again(
    solver: PlaneSolver,
    measurements: Measurements,
    corrected: Corrected,
    solution: Solution,
    quality: Quality,
    y: Array,
) -> Array:
    """Other readings, with the noise and the bounds that the first solve found."""
    noise = Noise(quality.noise, corrected.noise.weights)
    bounds = measurements.value_range or (positivity.LIGHT if solution.is_light else None)
    with solver.monitor.stage("error map", 1 / 2):
        return _solve_planes(
            solver, measurements, Corrected(y, noise, Corrections()), bounds
        ).pixels


def _inverted(method: Inverse, measurements: Measurements, y: Array) -> Array:
    if not measurements._planes_differ:
        return method.invert(measurements._operator, y)
    return np.concatenate(
        [method.invert(measurements._operator_of(at), y[at : at + 1]) for at in range(len(y))]
    )


def _solve_planes(
    solver: PlaneSolver, measurements: Measurements, corrected: Corrected, bounds: Bounds
) -> Solution:
    """Colours, frames and bands are solved together, where that is allowed and helps."""
    y, noise, options = corrected.y, corrected.noise, solver.options
    is_tuned, pixels = not options.names_one_result, np.empty((len(y), *measurements.shape))
    together = is_tuned and len(y) > 1 and options.planes != "separate"
    together &= not measurements._operator.differs_by_plane
    is_repeated = is_tuned and not measurements.is_color and measurements._shown is None
    if is_repeated and noise.variance is None and noise.bound is None:
        noise = replace(
            noise, bound=scatter_between_frames(solver.operators(0, noise.weights_of(0)), y)
        )
    means = borrowed_means(measurements, y)
    if together and measurements.is_color:
        from .stacks.colour import solve_colours

        pixels, estimates = solve_colours(solver, y, noise.shared(), bounds)
        # A chrominance may be all noise, so it is no judge of the set-up.
        solution = pooled(pixels, list(map(summary_of, estimates)), "joint", judges=1)
    elif together:
        from .stacks.solver import StackSolver

        solution = StackSolver(solver, measurements, y, noise, bounds, means).solve(pixels)
    else:
        summaries = []
        for target, estimate in zip(
            pixels, solver.solve_each(y, noise, bounds, means), strict=True
        ):
            target[:] = estimate.pixels
            summaries.append(summary_of(estimate))
        solution = pooled(pixels, summaries, "separate")
    if bounds and is_tuned and measurements._operator.sees_mean():
        np.clip(pixels, *bounds, out=pixels)
    return solution


def _solve_with_light_positive(
    solver: PlaneSolver, measurements: Measurements, corrected: Corrected
) -> Solution:
    """With no value range, a free solve shows whether the scene may be kept at or above 0."""
    bounds, monitor, method = measurements.value_range, solver.monitor, solver.method
    solve_within = functools.partial(_solve_planes, solver, measurements, corrected)
    if bounds is None and positivity.is_picture_of_light(measurements):
        bounds = positivity.LIGHT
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
    return replace(solution, parameters={**solution.parameters, **totals}, is_light=is_kept)


def _with_each_prediction(solution: Solution, quality: Quality, peak: float) -> Parameters:
    if not solution.each_plane:
        return solution.parameters
    is_promised = quality.rms_error is not None
    each = [
        {
            **own,
            "predicted_psnr_db": metrics.decibels(peak, error)
            if is_promised and error is not None
            else None,
        }
        for own, error in solution.each_plane
    ]
    return {**solution.parameters, "each_plane": each}


def _known_noise(measurements: Measurements, options: Options) -> Noise:
    noise, given = measurements._noise, options.noise_variance
    return noise if given is None else replace(noise, variance=None if given == "auto" else given)


def _refuse_what_cannot_work(
    measurements: Measurements,
    options: Options,
    method: Method | Inverse,
    noise: Noise,
    threads: int | None,
) -> None:
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; it must be 1 or more")
    if (asked := options.asked_faults & FAULTS_OF_SUMS) and measurements._pair_sums is None:
        raise InputError(
            f"--correct {min(asked)} needs the sums of pairs, and these readings have none; drop "
            "it, or import them with --pairs"
        )
    if options.asked_faults and not measurements._operator.is_in_time:
        raise InputError(
            "a sensor reads its pixels at once, so --correct has nothing to follow; drop it"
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
                f"{options.name} --paper needs a noise variance; give --noise-variance V"
            )
        if not options.learn_noise and not options.paper:
            raise InputError("--no-learn-noise needs a noise variance; give --noise-variance V")
    height, width = measurements.shape
    needed = height * width * method.bytes_per_pixel
    needed += 8 * math.prod(measurements.image_shape) + measurements._operator.solver_bytes()
    limits.check_memory(
        needed, f"{options.name} at {height}x{width}", "use a smaller picture or a larger machine"
    )


def _is_worth_threads(measurements: Measurements, method: Method | Inverse) -> bool:
    operator, in_one_call = (
        measurements._operator,
        isinstance(method, Method) and bool(method.follow),
    )
    is_large = (
        2 * math.prod(measurements.image_shape if in_one_call else operator.shape)
        > _PIXELS_WORTH_THREADS
    )
    return (
        (isinstance(method, Method) and method.is_heavy)
        or is_large
        or operator.solver_bytes() > _BYTES_WORTH_THREADS
    )
