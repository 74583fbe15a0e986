"""Solves every plane of an archive, and pools what the solves found. Importing it loads kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.runtime import crew
from ..sensing.measurements import Measurements
from ..sensing.operator import Array
from .assessment import MISMATCH
from .colour import Bounds, solve_colour
from .coupling import Clip, Estimate, solve_coupled
from .driver import Monitor
from .options import Options
from .plane import Plane, module_of, solve_published, solve_tuned
from .problem import Camera, Problem
from .validation import choose_folds

_WORTH_THREADS = 1 << 15  # pixels; patch groups and large matrices do enough work on fewer
_MOST_DOUBT = 0.3  # the largest standard error of a predicted squared error, as a share of it


def solve_planes(
    measurements: Measurements,
    options: Options,
    noise: float | None,
    threads: int | None,
    monitor: Monitor,
) -> tuple[Array, dict[str, Any]]:
    """The (K, H, W) estimate, and the other fields of its Reconstruction."""
    operator, bounds = measurements._operator, measurements.value_range
    form = operator.literal() if options.paper else operator.orthonormal()
    readings = [form.convert(y) for y in np.atleast_2d(measurements.y)]
    # The published iterations and a given TV weight each name one result, which is left as it is.
    literal = options.paper or options.weight is not None
    joint = measurements.is_color and not literal and options.planes != "separate"
    heavy = options.method in ("nonlocal", "auto") or operator.solver_bytes() > 1 << 22
    with crew.threads(threads if heavy or form.size >= _WORTH_THREADS else 1):
        camera = Camera(operator.shape, form)
        folds = [] if options.paper else choose_folds(camera, options.method)

        def solve_plane(y: Array, bounds: Bounds, guide: Array | None) -> Plane:
            if options.paper:
                return solve_published(Problem.literal(camera, y, noise), options, monitor)
            problem = replace(Problem.normalised(camera, y, noise, bounds), guide=guide)
            return solve_tuned(problem, folds, options, monitor)

        def solve_together(planes: Sequence[Plane], clip: Clip) -> list[Estimate]:
            if not (couple := getattr(module_of(options), "couple", None)):
                return []
            problems = [plane.problem for plane in planes]
            coupling = couple(
                problems, [plane.outcome.parameters for plane in planes], options, clip
            )
            coupling = replace(coupling, max_iter=options.max_iter or coupling.max_iter)
            return solve_coupled(coupling, problems, folds, monitor)

        if joint:
            pixels, planes = solve_colour(readings, camera, bounds, solve_plane, solve_together)
        else:
            planes = [solve_plane(y, bounds, None) for y in readings]
            pixels = np.empty((len(planes), *operator.shape))
            for target, plane in zip(pixels, planes, strict=True):
                target[:] = plane.pixels
        if bounds and not literal and camera.sees_mean:
            np.clip(pixels, *bounds, out=pixels)

    fields = _pooled_outcomes(planes)
    fields["parameters"] |= {
        "paper": options.paper,
        "planes": "joint" if joint else "separate",
        "total_iterations": monitor.steps,
    }
    # A chrominance may be all noise, so it is no judge of the set-up.
    verdicts = [
        plane.assessment.mismatch for plane in planes[: 1 if joint else None] if plane.assessment
    ]
    fields |= _pooled_assessments(planes)
    if sum(verdicts) > len(verdicts) / 2:
        fields["warnings"].append(MISMATCH)
        fields |= {"predicted_rms_error": None, "no_prediction_reason": "the set-up seems wrong"}
    return pixels, fields


def _pooled_outcomes(planes: Sequence[Plane]) -> dict[str, Any]:
    outcomes = [plane.outcome for plane in planes]
    parameters, reasons = dict(outcomes[0].parameters), [one.stop_reason for one in outcomes]
    if len(planes) > 1:
        parameters["each_plane"] = [
            {**one.parameters, "iterations": one.iterations, "stop_reason": one.stop_reason}
            for one in outcomes
        ]
    return {
        "parameters": parameters,
        "iterations": max(one.iterations for one in outcomes),
        "stop_reason": "diverged" if "diverged" in reasons else reasons[0],
        "warnings": list(dict.fromkeys(warning for plane in planes for warning in plane.warnings)),
        "history": [
            {**entry, "plane": index} for index, one in enumerate(outcomes) for entry in one.history
        ],
    }


def _pooled_assessments(planes: Sequence[Plane]) -> dict[str, Any]:
    assessed = [plane.assessment for plane in planes if plane.assessment]
    if not assessed:
        return {"no_prediction_reason": "no measurements were held out"}
    missed = math.hypot(*(one.held_out_error for one in assessed))
    spread = math.hypot(*(one.held_out_spread for one in assessed))
    error = math.hypot(*(one.error or 0.0 for one in assessed))
    doubt = math.hypot(*((one.uncertainty / (error or 1)) ** 2 for one in assessed))
    reason = next((one.caveat for one in assessed if one.caveat), None)
    if reason is None and doubt > _MOST_DOUBT:
        reason = "the error is too small beside the noise for the held-out readings to measure it"
    return {
        "explained": 1 - (missed / spread) ** 2 if spread else None,
        "predicted_rms_error": None if reason else error / math.sqrt(len(planes)),
        "no_prediction_reason": reason,
    }
