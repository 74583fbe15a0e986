"""Measurements in, Reconstruction out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import limits, metrics
from ..errors import InputError, SolverError
from ..sensing.measurements import Measurements
from .options import METHODS, Options
from .result import Reconstruction

_UNSEEN_MEAN = "the all-ones pattern was not measured, so the picture's mean is unknown"


def _noise_told(measurements: Measurements, options: Options) -> float | None:
    told = options.noise_variance
    return measurements.noise_variance if told is None else None if told == "auto" else float(told)


def _check(measurements: Measurements, options: Options) -> None:
    """Refuse what cannot work, before any solving."""
    if _noise_told(measurements, options) is None:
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
    _check(measurements, options)
    operator, started = measurements._operator, time.perf_counter()
    noise, fields = _noise_told(measurements, options), dict[str, Any]()
    with np.errstate(all="ignore"):  # a run that overflows is noticed, and rolled back
        if options.method == "direct":
            planes = operator.least_norm(np.atleast_2d(measurements.y))
            fields = {"parameters": {}, "iterations": 0, "stop_reason": "direct", "warnings": []}
            fields["no_prediction_reason"] = "direct holds no measurements out"
        else:
            from .driver import Monitor
            from .planes import solve_planes

            planes, fields = solve_planes(
                measurements, options, noise, threads, Monitor(on_step, history)
            )
    if not np.isfinite(planes).all():
        raise SolverError("the estimate overflowed; rescale the readings toward 1")
    if not operator.sees_mean():
        fields["warnings"].insert(0, _UNSEEN_MEAN)
        fields |= {"predicted_rms_error": None, "no_prediction_reason": "the mean is unknown"}
    image = np.ascontiguousarray(np.moveaxis(planes, 0, -1) if measurements.is_color else planes)
    return Reconstruction(
        image.reshape(measurements.image_shape),
        options.method,
        peak=metrics.span(measurements.value_range or image),
        seconds=time.perf_counter() - started,
        **fields,
    )
