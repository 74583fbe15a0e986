"""Where a picture's error lies, from measuring and solving the picture itself again.

Shifted by an odd number of pixels, it meets the patterns as a new scene would: Tachella and
Pereyra, "Equivariant bootstrapping for uncertainty quantification in imaging inverse problems",
2024. That gives the map's shape. The picture is simpler than its scene, so the total comes from
the predicted range.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..metrics import root_mean_square
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array
from ..sensing.scan import Scan
from .plane_solver import PlaneSolver
from .result import Reconstruction, Solution
from .spectra import binomial_blur
from .stacks.routes import within_bounds

_SHIFTS, _NEIGHBOURS = ((1, -1), (-3, 3)), ((0, 1), (0, -1), (1, 0), (-1, 0))
_EVEN = 0.15  # of the squared error, spread evenly: no shift shows the detail that was erased
_AT_EDGES = 0.3  # of the rest, spread as the picture's own steps are: two draws are few


def _shifted(planes: Array, down: int, across: int) -> Array:
    reach, (height, width) = max(abs(down), abs(across)), planes.shape[1:]
    padded = np.pad(planes, ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    return padded[:, reach - down :, reach - across :][:, :height, :width]


def error_map(
    result: Reconstruction, scan: Scan, solver: PlaneSolver | None, solution: Solution, noise: Noise
) -> Reconstruction:
    """The result with each pixel's rms error, or with a warning that says why there is none."""
    total = result.predicted_rms_error
    if solver is None or total is None:
        warning = "there is no error map, as there is no predicted range: "
        return replace(
            result, warnings=[*result.warnings, f"{warning}{result.no_prediction_reason}"]
        )
    pixels, random = solution.pixels.reshape(scan.stack_shape), np.random.RandomState(0)
    squares, unit = np.zeros(pixels.shape), root_mean_square(pixels) or 1.0
    noise = Noise(noise.variance or 0.0, noise.weights)
    weights = 1.0 if noise.weights is None else np.where(noise.weights, noise.weights, np.inf)
    for down, across in _SHIFTS:
        y = scan.forward(scene := _shifted(pixels, down, across))
        y += np.sqrt((noise.variance or 0.0) / weights) * random.standard_normal(y.shape)
        with solver.monitor.stage("error map", 1 / 2):
            again = within_bounds(solver, scan, y, noise)(solution.bounds).pixels
        squares += _shifted(((again.reshape(scene.shape) - scene) / unit) ** 2, -down, -across)
    slopes = sum(((_shifted(pixels, *by) - pixels) / unit) ** 2 for by in _NEIGHBOURS)
    drawn, at_edges = (
        scan.as_map(binomial_blur(np.asarray(o), 2)) + 1e-30 for o in (squares, slopes)
    )
    shape = (1 - _AT_EDGES) * drawn / drawn.mean() + _AT_EDGES * at_edges / at_edges.mean()
    return replace(result, error_map=total * np.sqrt((1 - _EVEN) * shape + _EVEN))
