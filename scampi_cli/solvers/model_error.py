"""How much a kernel's error adds to Δ.

A spectrum shows only the part of that error that fills the kernel's dips, and a lone pixel that is
held out shares it with its neighbours. A square of pixels does not, as it must be predicted from
further away. So Δ is raised while the picture that follows from it predicts such squares better.
"""

from __future__ import annotations

from dataclasses import replace

from .fidelity.plane import Plane
from .methods import tv
from .monitor import Monitor
from .options import Options
from .selection.cross_validation import CrossValidation
from .selection.folds import USUAL_ROWS

_RAISE, _MOST_RAISES = 2.5, 3  # a factor on Δ: a smaller one hardly changes the picture
_PILOT_STEPS = 20


def with_model_error(plane: Plane, monitor: Monitor) -> float:
    """Δ, of a plane under a small kernel that has its prior."""
    noise, held = plane.noise or 0.0, plane.operator.held_out_blocks()
    if held.size < USUAL_ROWS or plane.may_be_points:  # TV is no pilot for those
        return noise

    def error(variance: float) -> float:
        stack = [replace(plane, noise=variance)]
        validation = CrossValidation(stack, [held], Options(), monitor)
        return validation.attempt(tv.scheduled(stack, Options(), _PILOT_STEPS)).error

    least = error(noise)
    for _ in range(_MOST_RAISES):
        if not (raised := error(_RAISE * noise)) < least:
            break
        noise, least = _RAISE * noise, raised
    return noise
