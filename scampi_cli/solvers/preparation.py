"""Refuses what cannot work before any is done, and chooses the method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .. import limits
from ..errors import InputError
from ..sensing.scan import Scan
from .corrections.corrected import Corrected
from .fidelity.operator import Operators
from .methods.base import Method, load_method
from .monitor import Monitor
from .options import Options, flag
from .plane_solver import PlaneSolver

# Below these, waking a thread costs more than it saves.
_PIXELS_WORTH_THREADS, _BYTES_WORTH_THREADS = 1 << 15, 1 << 22
_BYTES_OF_DIRECT = 16  # for each pixel
_BYTES_BESIDE_TILES = 24  # for each value: the readings, and two copies of the picture
_STAND_IN = "tv"  # the nearest prior to Scampi's and GrAMPA's that runs on any operator
_STAND_IN_OF_PATCHES = "dct"  # TV cannot tell apart the planes that a row adds, nor finer pixels
_OF_MESSAGE_PASSING = frozenset({"omega", "temperature", "damping", "learn_noise"})


@dataclass(frozen=True, eq=False)
class Setting:
    """How the corrected scan will be solved."""

    solver: PlaneSolver | None
    """None for `direct`."""
    warnings: Sequence[str] = ()


def _method(options: Options) -> Method | None:
    return None if options.name == "direct" else load_method(options.name)


def check(scan: Scan, options: Options, threads: int | None) -> None:
    """Raises InputError."""
    method, noise = _method(options), options.noise_of(scan.noise)
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; it must be 1 or more")
    for name in sorted(options.asked_faults & scan.impossible_faults.keys()):
        raise InputError(f"--correct {name} {scan.impossible_faults[name]}")
    if noise.variance is None and method:
        if options.paper and not method.learns_noise:
            raise InputError(
                f"{options.name} --paper needs a noise variance; give --noise-variance V"
            )
        if not options.learn_noise and not options.paper:
            raise InputError("--no-learn-noise needs a noise variance; give --noise-variance V")
    height, width = scan.shape
    each = method.bytes_per_pixel if method else _BYTES_OF_DIRECT
    needed = scan.planes_each * height * width * each + scan.operator_bytes
    if options.is_tuned and (tiles := scan.sensor_tiles):
        needed = needed // len(tiles) + _BYTES_BESIDE_TILES * math.prod(scan.stack_shape)
    needed += 8 * math.prod(scan.stack_shape)
    limits.check_memory(
        needed, f"{options.name} at {height}x{width}", "use a smaller picture or a larger machine"
    )


def is_worth_threads(scan: Scan, options: Options) -> bool:
    """Whether one step is enough work to share."""
    method = _method(options)
    planes = scan.stack_shape[0] if method and method.follow else scan.planes_each
    return (
        bool(method and method.is_heavy)
        or 2 * planes * math.prod(scan.shape) > _PIXELS_WORTH_THREADS
        or scan.operator_bytes > _BYTES_WORTH_THREADS
    )


def prepare(corrected: Corrected, options: Options, monitor: Monitor) -> Setting:
    """With a warning for each option that was not used."""
    scan, operators = corrected.scan, corrected.operators
    warnings = [
        f"--correct {name} was not used, as {why}; drop it"
        for name, why in corrected.hidden.items()
    ]
    if (method := _method(options)) is None:
        return Setting(None, warnings)
    if options.paper:
        literal = Operators(scan, monitor, is_literal=True)
        return Setting(PlaneSolver(method, literal, options, monitor), warnings)
    is_video = scan.stack_shape[0] > 1 and scan.exposures_are == "frames" and not scan.is_colour
    if method.along_motion and is_video and options.planes != "separate":
        from .methods import optical_flow

        warnings += [optical_flow.MISSING] * (not optical_flow.is_installed())
    sample = scan.sample(scan.y, scan.noise)
    operator = Operators(sample[0], monitor) if sample else operators
    if method.needs_amp and not operator().offers_amp:
        method = load_method(
            _STAND_IN_OF_PATCHES if operator().adds_planes or scan.fineness > 1 else _STAND_IN
        )
        warnings += [
            f"{flag(unused)} was not used, as {method.name} stood in for {options.name} on these "
            "patterns; drop it"
            for unused in sorted(options.given().keys() & _OF_MESSAGE_PASSING)
        ]
    return Setting(PlaneSolver(method, operators, options, monitor), warnings)
