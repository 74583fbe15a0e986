"""The judge's choices about a blur's model: its surroundings, and the width of its kernel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.scan import Scan
from ..fidelity.gaussian_prior import with_gaussian_prior
from ..fidelity.operator import Operators
from ..fidelity.plane import Plane
from ..fidelity.surroundings import border_residual
from ..monitor import Monitor
from ..options import Options
from ..selection import judge
from ..selection.cross_validation import CrossValidation
from ..selection.folds import choose_folds
from ..selection.positivity import LIGHT
from .corrected import Corrected

_DARK_ERROR = 1 / 3  # of the lit model's error, which a needed margin may itself double
_NARROWER, _MOST_NARROWINGS = 0.9, 3  # a factor on the width: less hardly shows
_HELD_OUT_ROWS, _PILOT_STEPS = 1600, 20
_EASING = 3  # the factor by which a rival's weight of TV is smaller


def correct_optics(before: Corrected, options: Options, monitor: Monitor) -> Corrected:
    """`direct` and the published iterations take a blur's model as it stands."""
    if options.name == "direct" or options.paper:
        return before
    scan, width = _with_surroundings(before.scan), 1.0
    is_exact = scan.noise.variance is not None or options.noise_variance not in (None, "auto")
    if options.faults and not options.asked_faults and not is_exact:
        with monitor.stage("the kernel's width", 0.1, 30):
            scan, width = _with_best_width(scan, monitor)
    if scan is before.scan:
        return before
    narrowed = {"kernel_width": width} if width != 1 else {}
    return replace(before.under(scan, monitor), parameters=narrowed)


def _with_surroundings(scan: Scan) -> Scan:
    """A margin that is not needed costs little, and one that is lacking costs much."""
    if (lit := scan.with_margin()) is None:
        return scan
    residuals = border_residual(scan), border_residual(lit)
    dark, lighted = (float(one @ one) for one in residuals)
    is_dark = dark < _DARK_ERROR * lighted and judge.advantage(*residuals) > judge.SURELY_BETTER
    return scan if is_dark else lit


def _held_out_residual(scan: Scan, monitor: Monitor, easing: float = 1.0) -> tuple[Array, bool]:
    """That of TV on the first exposure, in units of the largest reading; and if noise is shared.

    TV favours sharp edges and so wide kernels, which makes it slow to accept a narrower one.
    """
    from ..methods import tv

    operator = Operators(scan, monitor)(0, scan.noise.weights_of(0))
    rows = operator.convert(scan.y[0] / (np.abs(scan.y[0]).max() or 1.0))
    plane = Plane.normalised(operator, rows, bounds=LIGHT if scan.shows_light else None)
    if not (plane.scale and (folds := choose_folds(operator, _HELD_OUT_ROWS, _HELD_OUT_ROWS))):
        return np.zeros(1), True
    plane = with_gaussian_prior(plane, monitor)
    if plane.may_be_points or not plane.linear_error:  # TV would prefer any narrower kernel
        return np.zeros(1), True
    plane = replace(plane, noise=(plane.noise or 0.0) / easing)
    validation = CrossValidation([plane], folds, Options(), monitor)
    trial = validation.attempt(tv.scheduled([plane], Options(), _PILOT_STEPS))
    return plane.scale * trial.residual, validation.shares_noise(trial)


def _with_best_width(scan: Scan, monitor: Monitor) -> tuple[Scan, float]:
    """And the factor on its kernel's width.

    A kernel that is too wide makes every edge ring. One that is too narrow only leaves some blur,
    so no wider one is tried. Where pixels share their noise, as in a JPEG, a narrower kernel
    predicts better by fitting it, and that shows as a held-out error below Δ. Where TV suits the
    scene badly, as it does fringes, it wins by being smoothed less, and so would a smaller weight.
    """
    if scan.narrowed(_NARROWER) is None:
        return scan, 1.0
    sample = (scan.sample(scan.y, scan.noise) or [scan])[0]
    width, (least, _) = 1.0, _held_out_residual(sample, monitor)
    for _ in range(_MOST_NARROWINGS):
        residual, is_shared = _held_out_residual(
            sample.narrowed(width * _NARROWER) or sample, monitor
        )
        if is_shared or not (
            least.any() and judge.advantage(residual, least) > judge.CLEARLY_BETTER
        ):
            break
        if width == 1:
            eased = _held_out_residual(sample, monitor, _EASING)[0]
            if not judge.advantage(residual, eased) > judge.BETTER:
                break
        width, least = width * _NARROWER, residual
    return (width < 1 and scan.narrowed(width)) or scan, width
