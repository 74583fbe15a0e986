"""The whole solve, from top to bottom: a `Scan` in, a `Reconstruction` out."""

from __future__ import annotations

import functools
import time
from dataclasses import replace

import numpy as np

from ..errors import SolverError
from ..kernels.runtime.thread_pool import one_blas_thread
from ..kernels.runtime.thread_pool import threads as thread_pool
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from ..sensing.scan import Scan
from ..sensing.suspicions import Doubt
from .assessment.verdict import with_verdict
from .corrections.loop import correct
from .monitor import Monitor
from .noise_level import estimate_noise
from .options import Options
from .preparation import Setting, check, is_worth_threads, prepare
from .report import reconstruction
from .result import Quality, Reconstruction, Solution
from .stacks.routes import solve_scan


def solve(scan: Scan, options: Options, threads: int | None, monitor: Monitor) -> Reconstruction:
    """Correct the readings, find their noise, solve, and say how good the picture is."""
    scan = scan.suited_to_priors(options.planes != "separate") if options.is_tuned else scan
    check(scan, options, threads)
    started = time.perf_counter()
    pool = thread_pool(threads if is_worth_threads(scan, options) else 1)
    with (
        np.errstate(all="ignore"),
        pool,
        one_blas_thread,
    ):  # an overflow is noticed, and rolled back
        corrected = correct(scan, options, monitor)
        setting, scan, noise = prepare(corrected, options, monitor), corrected.scan, corrected.noise
        if options.name != "direct" and not options.paper:
            noise = estimate_noise(scan, corrected.y, noise, corrected.operators, monitor)
        solution = _solved(setting, scan, corrected.y, noise, monitor)
        solution = with_verdict(solution, corrected, noise)
        result = reconstruction(setting, corrected, solution, options, monitor)
        if monitor.keep_error_map:
            from .error_map import error_map  # slow to import, and seldom wanted

            result = error_map(result, scan, setting.solver, solution, noise)
    return replace(result, seconds=time.perf_counter() - started)


def _solved(setting: Setting, scan: Scan, y: Array, noise: Noise, monitor: Monitor) -> Solution:
    if setting.solver is None:
        invert = functools.partial(scan.least_norm, y)
        pixels = monitor.during("inverting", scan.factorising_seconds, invert)
        quality = Quality(doubt=Doubt("direct holds no measurements out"))
        solution = Solution(pixels, {}, 0, "direct", quality)
    else:
        with monitor.stage("", 1 / 3 if monitor.keep_error_map else 1):
            solution = solve_scan(setting.solver, scan, y, noise)
    if not np.isfinite(solution.pixels).all():
        raise SolverError("the estimate overflowed; rescale the readings toward 1")
    return solution
