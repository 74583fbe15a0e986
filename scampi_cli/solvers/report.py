"""Puts what a solve found into the public `Reconstruction`."""

from __future__ import annotations

import math

from .. import metrics
from ..sensing.operators.base import Array
from .corrections.corrected import Corrected
from .monitor import Monitor
from .options import Options
from .preparation import Setting
from .result import Parameter, Parameters, Quality, Reconstruction, Solution

_SPAN_OF_ERROR = 6.0  # in its standard deviations
_MOST_OF_SPAN = 0.95  # a picture that is all error still needs a peak


def reconstruction(
    setting: Setting, corrected: Corrected, solution: Solution, options: Options, monitor: Monitor
) -> Reconstruction:
    """With the page of diagnostics, if the monitor wants it."""
    scan = corrected.scan
    quality = solution.quality.times(math.sqrt(scan.parts))  # the errors of two parts add
    image = scan.as_image(solution.pixels)
    peak = scan.white or _peak(metrics.real_or_size(image), quality)
    parameters: dict[str, Parameter] = {**solution.parameters, **scan.parameters}
    if setting.solver:
        parameters |= {
            "paper": options.paper,
            "nonnegative": solution.bounds is not None and solution.bounds[0] >= 0,
            "total_iterations": monitor.steps,
            **corrected.parameters,
        }
        if setting.solver.method.name != options.name:
            parameters["solver"] = setting.solver.method.name
    # Planes that one exposure sees together share their choices.
    each_plane = solution.each_plane or [(_own(solution), quality.rms_error)]
    if setting.solver and len(each_plane) * scan.planes_each > scan.parts:
        has_range = quality.rms_error is not None
        parameters["each_plane"] = [
            {
                **own,
                "predicted_psnr_db": metrics.decibels(peak, error)
                if has_range and error is not None
                else None,
            }
            for own, error in each_plane
            for _ in range(scan.planes_each)
        ]
    diagnostics = None
    if monitor.keep_diagnostics:
        from .assessment.diagnostics import evidence

        diagnostics = evidence(corrected, solution)
    return Reconstruction(
        image=image,
        method=options.name,
        parameters=parameters,
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        peak=peak,
        explained=quality.explained,
        predicted_rms_error=quality.rms_error,
        predicted_rms_error_range=quality.error_range,
        no_prediction_reason=quality.doubt.reason if quality.doubt else None,
        warnings=[*solution.warnings, *setting.warnings],
        history=solution.history,
        corrections=corrected.corrections,
        _diagnostics=diagnostics,
    )


def _own(solution: Solution) -> Parameters:
    run = {"iterations": solution.iterations, "stop_reason": solution.stop_reason}
    return {**solution.parameters, **run}


def _peak(image: Array, quality: Quality) -> float:
    """The span of the scene, without what the picture's errors add to it.

    Lone wild pixels are left out. The error then widens what remains, as independent parts add.
    """
    span = metrics.span(metrics.bulk_range(image))
    of_error = min(_SPAN_OF_ERROR * (quality.rms_error or 0.0) / span, _MOST_OF_SPAN)
    return span * math.sqrt(1 - of_error**2)
