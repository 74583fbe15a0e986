"""Measurements in, Reconstruction out: planes, colour and units, around `plane.py`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import limits, metrics
from ..errors import InputError, SolverError
from ..sensing.measurements import Measurements
from ..sensing.operator import Array
from .options import METHODS, Options
from .result import Reconstruction

if TYPE_CHECKING:
    from .plane import Plane

_WORTH_THREADS = 1 << 15  # pixels; the patch methods do enough work on fewer
_MOST_DOUBT = 0.3  # the largest standard error of a predicted squared error, as a share of it
_UNSEEN_MEAN = "the all-ones pattern was not measured, so the picture's mean is unknown"


def noise_told(measurements: Measurements, options: Options) -> float | None:
    told = options.noise_variance
    return measurements.noise_variance if told is None else None if told == "auto" else float(told)


def check(measurements: Measurements, options: Options) -> None:
    """Refuse what cannot work, before any solving."""
    if noise_told(measurements, options) is None:
        if options.paper and options.method == "grampa":
            raise InputError("grampa --paper needs a noise variance; give --noise-variance V")
        if not options.learn_noise and not options.paper:
            raise InputError("--no-learn-noise needs a noise variance; give --noise-variance V")
    height, width = measurements.shape
    needed = height * width * METHODS[options.method].bytes_per_pixel
    needed += 8 * math.prod(measurements.image_shape) + measurements._operator.solver_bytes()
    limits.check_memory(
        needed, f"{options.method} at {height}x{width}", "use a smaller picture or a larger machine"
    )


def solve(
    measurements: Measurements,
    options: Options,
    threads: int | None = None,
    history: bool = False,
    on_step: Callable[[], object] | None = None,
) -> Reconstruction:
    check(measurements, options)
    started = time.perf_counter()
    with np.errstate(all="ignore"):  # a run that overflows is noticed, and rolled back
        if options.method == "direct":
            result = _direct(measurements)
        else:
            result = _iterate(measurements, options, threads, history, on_step)
    if not np.isfinite(result.image).all():
        raise SolverError("the estimate overflowed; rescale the readings toward 1")
    return replace(result, seconds=time.perf_counter() - started)


def _assemble(measurements: Measurements, planes: Array, **fields: Any) -> Reconstruction:
    image = np.moveaxis(planes, 0, -1) if measurements.is_color else planes
    image = np.ascontiguousarray(image).reshape(measurements.image_shape)
    return Reconstruction(image, peak=metrics.span(measurements.value_range or image), **fields)


def _direct(measurements: Measurements) -> Reconstruction:
    operator = measurements._operator
    return _assemble(
        measurements,
        operator.least_norm(np.atleast_2d(measurements.y)),
        method="direct",
        parameters={},
        iterations=0,
        stop_reason="direct",
        no_prediction_reason="direct holds no measurements out",
        warnings=[] if operator.sees_mean() else [_UNSEEN_MEAN],
    )


def _iterate(
    measurements: Measurements,
    options: Options,
    threads: int | None,
    history: bool,
    on_step: Callable[[], object] | None,
) -> Reconstruction:
    from ..kernels.runtime import crew
    from .colour import Mixing
    from .driver import Monitor
    from .plane import solve_published, solve_tuned
    from .problem import Camera, Problem
    from .validation import choose_folds

    operator, noise = measurements._operator, noise_told(measurements, options)
    form = operator.literal() if options.paper else operator.orthonormal()
    readings = [form.convert(y) for y in np.atleast_2d(measurements.y)]
    joint = measurements.is_color and not options.paper and options.planes != "separate"
    joint = joint and options.weight is None  # which names the minimiser of each plane's own TV
    monitor, planes = Monitor(on_step, history), list["Plane"]()
    heavy = options.method in ("nonlocal", "auto") or operator.solver_bytes() > 1 << 22
    with crew.threads(threads if heavy or form.size >= _WORTH_THREADS else 1):
        camera = Camera(operator.shape, form)
        if options.paper:
            for y in readings:
                planes.append(solve_published(Problem.literal(camera, y, noise), options, monitor))
            pixels = np.stack([plane.pixels for plane in planes])
        else:
            mixing = Mixing.of(readings, camera, joint)
            folds = choose_folds(camera)
            for index, y in enumerate(mixing.apply(readings)):
                bounds = mixing.bounds(index, measurements.value_range)
                problem = Problem.normalised(camera, y, noise, bounds)
                if joint and planes and planes[0].problem.scale:
                    problem = replace(problem, guide=planes[0].outcome.image)
                planes.append(solve_tuned(problem, folds, options, monitor))
            pixels = mixing.undo([plane.pixels for plane in planes])
            if measurements.value_range and camera.sees_mean and options.weight is None:
                np.clip(pixels, *measurements.value_range, out=pixels)

    each = [
        {
            **p.outcome.parameters,
            "iterations": p.outcome.iterations,
            "stop_reason": p.outcome.stop_reason,
        }
        for p in planes
    ]
    parameters = {**planes[0].outcome.parameters, "paper": options.paper}
    parameters |= {"planes": "joint" if joint else "separate", "total_iterations": monitor.steps}
    if len(planes) > 1:
        parameters["each_plane"] = each
    reasons = [plane.outcome.stop_reason for plane in planes]
    warnings = [] if operator.sees_mean() else [_UNSEEN_MEAN]
    warnings += dict.fromkeys(warning for plane in planes for warning in plane.warnings)
    result = _assemble(
        measurements,
        pixels,
        method=options.method,
        parameters=parameters,
        iterations=max(plane.outcome.iterations for plane in planes),
        stop_reason="diverged" if "diverged" in reasons else reasons[0],
        warnings=warnings,
        history=[
            {**entry, "plane": index}
            for index, plane in enumerate(planes)
            for entry in plane.outcome.history
        ],
    )
    return _with_validation(result, planes[:1] if joint else planes, planes, operator.sees_mean())


def _with_validation(
    result: Reconstruction, judges: Sequence[Plane], planes: Sequence[Plane], sees_mean: bool
) -> Reconstruction:
    """Pool the planes' assessments. `judges` decide on a mismatch: chrominance may be all noise."""
    from .assessment import MISMATCH

    assessed = [plane.assessment for plane in planes if plane.assessment]
    if not assessed:
        return replace(result, no_prediction_reason="no measurements were held out")
    missed = math.hypot(*(one.held_out_error for one in assessed))
    spread = math.hypot(*(one.held_out_spread for one in assessed))
    result = replace(result, explained=1 - (missed / spread) ** 2 if spread else None)
    verdicts = [plane.assessment.mismatch for plane in judges if plane.assessment]
    if sum(verdicts) > len(verdicts) / 2:
        warnings = [*result.warnings, MISMATCH]
        return replace(result, warnings=warnings, no_prediction_reason="the set-up seems wrong")
    error = math.hypot(*(one.error or 0.0 for one in assessed))
    doubt = math.sqrt(math.hypot(*((one.uncertainty / (error or 1)) ** 2 for one in assessed)))
    reason = next((one.caveat for one in assessed if one.caveat), None)
    if not sees_mean:
        reason = "the picture's mean is unknown"
    elif reason is None and doubt**2 > _MOST_DOUBT:
        reason = "the error is too small beside the noise for the held-out readings to measure it"
    if reason:
        return replace(result, no_prediction_reason=reason)
    return replace(result, predicted_rms_error=error / math.sqrt(len(planes)))
