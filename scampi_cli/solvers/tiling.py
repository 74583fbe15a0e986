"""A large sensor's picture. Every choice is made on a sample, and then replayed on each tile.

The tiles share the sample's units, prior and schedule, so they agree where they overlap, and
working memory does not grow with the picture.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ..kernels.runtime.thread_pool import in_order
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from ..sensing.scan import Scan
from ..sensing.windows import Tile
from .estimate import Estimate
from .fidelity.linear import linear_estimate
from .fidelity.operator import FastOperator, Operators
from .fidelity.plane import Bounds, Plane
from .monitor import Monitor
from .plane_solver import PlaneSolver
from .selection.cross_validation import Replay

_COST_OF_SAMPLE = 0.5  # in tiles, for the progress bar


def solve_in_tiles(
    solver: PlaneSolver, scan: Scan, y: Array, noise: Noise, bounds: Bounds, at: int, out: Array
) -> Estimate:
    """Exposure `at`, into `out`. Its figures are the sample's."""
    monitor, tiles, sample = solver.monitor, scan.sensor_tiles, scan.sample(y, noise)
    assert sample is not None
    with monitor.stage("choosing", _COST_OF_SAMPLE / (len(tiles) + _COST_OF_SAMPLE)):
        operator = Operators(sample[0], monitor)(at, sample[1].weights_of(at))
        model = solver.plane(operator, operator.convert(sample[0].y[at]), sample[1], bounds)
        estimate, replay = solver.solve_and_keep(model)

    def solve(tile: Tile, own: Monitor) -> tuple[Scan, Array] | None:
        if (window := scan.window(tile.part, y, noise)) is None:
            return None
        part, part_noise = window
        form = part.fast_form(at, part_noise.weights_of(at))
        operator = FastOperator(part.shape, form, model.operator.typical_precision)
        return part, _replayed(model.for_readings(operator, part.y[at]), replay, own)

    planes = out.reshape(-1, *scan.shape)
    planes[:] = model.offset
    # A caller's denoiser may not be safe on several threads.
    is_shared = solver.options.denoiser is None
    solved = in_order(lambda tile, check: solve(tile, Monitor(check)), tiles, is_shared)
    with contextlib.closing(solved):
        for done, tile in enumerate(tiles):
            with monitor.stage(f"tile {done + 1} of {len(tiles)}", 1 / (len(tiles) - done)):
                if found := next(solved):
                    _add(planes, scan, tile, found[0], found[1] - model.offset)
                monitor.count_step()
    return replace(estimate, pixels=out)


def _replayed(plane: Plane, replay: Replay | None, monitor: Monitor) -> Array:
    if not plane.scale:
        return np.full(plane.operator.shape, plane.offset)
    image = replay([plane], monitor)[0].image if replay else linear_estimate(plane)
    return plane.restore(image[: plane.operator.pixels])


def _add(planes: Array, scan: Scan, tile: Tile, part: Scan, pixels: Array) -> None:
    """A tile's margin counts as its border does, which is fully at the picture's own border."""
    pixels, places = pixels.reshape(-1, *part.shape), []
    for axis, fade in enumerate(tile.fades):
        before = part.frame[axis].start or 0
        fade = np.pad(fade, (before, part.shape[axis] - before - fade.size), "edge")
        pixels *= fade if axis else fade[:, None]
        first = (scan.frame[axis].start or 0) + tile.part[axis].start - before
        places.append(slice(first, first + fade.size))
    planes[:, places[0], places[1]] += pixels
