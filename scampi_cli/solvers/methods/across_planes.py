"""A prior across neighbouring frames or bands: their patches are sparse in a three-dimensional DCT.

The transform along the planes comes first, and each of its coefficients is then a picture for the
sliding DCT. Only the mean of all three axes is spared. VAMP diverges around it, so ADMM runs it.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...kernels.dct_bands import SIDE
from ...kernels.sliding_dct import SlidingDct
from ...sensing.operators.base import Array
from ..fidelity.plane import Stack
from ..result import Parameters
from ..selection.blending import blend
from ..selection.cross_validation import Configuration, CrossValidation, Start, ValidationRun
from ..spectra import dct_basis
from .admm import Admm, Annealing
from .base import Refine
from .denoising import THRESHOLD, deliver, levels_of, plane_count
from .splitting import SplitState

_SHALLOW, _DEEP = 4, 8  # planes in a group: for things that move, and for a scene that is calm
_FIRST_DEVIATION, _DECAY = 0.6, 0.93
_HEADROOM = 2.0  # σ starts at this many times what separate planes left
_LONGEST_HUMP = 6  # a factor in σ
_MOST_STEPS, _PATIENCE, _PROGRESS, _LAST_STEPS = 90, 6, 5e-3, 4
_SPECTRUM = 16  # planes in a group, for bands that change smoothly
_GROUPINGS = 4  # which take turns, so that no cut between planes stays in one place
_SNAPSHOT_DEVIATION, _SNAPSHOT_STEPS, _SNAPSHOT_PROGRESS = 1.5, 40, 0.02
_FOLLOWING = 0.3  # a power: how far each coefficient's σ follows its own error


@functools.cache
def _along_planes(planes: int, depth: int, turn: int) -> tuple[Array, Array]:
    """An orthogonal matrix that transforms each group, and which of its rows are groups' means."""
    matrix, is_mean = np.zeros((planes, planes), np.float32), np.zeros(planes)
    cuts = sorted({0, *range((0, 2, 1, 3)[turn] * depth // 4, planes, depth), planes})
    for start, stop in itertools.pairwise(cuts):
        matrix[start:stop, start:stop], is_mean[start] = dct_basis(stop - start), 1
    return matrix, is_mean


class AcrossPlanes:
    """A quick call takes one grouping and half of the patches; the next call takes others."""

    def __init__(self, stack: Stack, depth: int, is_quick: bool) -> None:
        self._depth, self._is_quick, self._turn = depth, is_quick, 0
        self._patches = SlidingDct(stack[0].operator.plane_shape, plane_count(stack))
        # No reading of a snapshot gives one plane's mean, so the prior must not flatten them.
        self._levels = None if stack[0].operator.adds_planes else levels_of(stack)

    def prepare(self, estimates: Sequence[Array]) -> None:
        """Keep the estimates, whose errors show what the planes share."""
        self._estimates = estimates

    def _pass(self, noisy: Array, errors: Array, deviation: float) -> Array:
        """Under the same patterns, the planes' errors are alike, and gather in their means."""
        turn, self._turn, patches = self._turn, self._turn + 1, self._patches
        matrix, patches.spared[:] = _along_planes(len(noisy), self._depth, turn % _GROUPINGS)
        powers = np.einsum("ci,ci->c", matrix @ errors, matrix) + 1e-30
        deviations = deviation * (powers / powers.mean() + 1e-3) ** _FOLLOWING
        stride, phase = 1 + self._is_quick, turn + turn // _GROUPINGS
        patches.threshold(matrix @ noisy, THRESHOLD * deviations, stride, phase)
        patches.wiener(deviations, stride, phase + 1)
        return matrix.T @ patches.image

    def denoise(
        self, noisy: Sequence[Array], deviations: Sequence[float], out: Sequence[Array]
    ) -> None:
        """Shrink the DCT of blocks that span neighbouring planes."""
        planes, passes = np.array(noisy), 1 if self._is_quick else 2
        missed = planes - self._estimates
        errors = missed @ missed.T
        del missed  # a real cube needs its room
        levels = -planes.mean(axis=1, keepdims=True) if self._levels is None else self._levels
        planes += levels
        images = sum(self._pass(planes, errors, deviations[0]) for _ in range(passes))
        deliver(images / np.float32(passes) - levels, out)


def _start(depth: int, is_quick: bool, annealing: Annealing) -> Start:
    return lambda stack, starts: Admm(
        stack, starts, AcrossPlanes(stack, depth, is_quick), annealing
    )


def _attempt(
    validation: CrossValidation, depth: int, first: float, after: ValidationRun | None
) -> ValidationRun:
    # While σ is above the noise, the data step fits that noise, and the error has a hump to cross.
    last = max(2 * (validation.lead.noise or 0.0) ** 0.5, first / _LONGEST_HUMP)
    configuration = Configuration(
        _start(depth, True, Annealing(first, _DECAY)), {"depth": depth, "outer_loop": "admm"},
        _MOST_STEPS, _PATIENCE, min_iter=round(math.log(last / first, _DECAY)), stride=2,
        progress=_PROGRESS, refit_steps=_LAST_STEPS,
        refit=_start(depth, False, Annealing(None, 1.0)),
    )  # fmt: skip
    return validation.attempt(configuration, after)


def separate(validation: CrossValidation) -> ValidationRun:
    """The planes of a snapshot. They start alike, so σ starts high and falls far."""

    def configuration(depth: int) -> Configuration:
        parameters: Parameters = {"depth": depth, "patch": SIDE, "threshold": THRESHOLD}
        return Configuration(
            _start(depth, True, Annealing(_SNAPSHOT_DEVIATION, _DECAY)),
            {**parameters, "outer_loop": "admm"}, _MOST_STEPS, 2 * _GROUPINGS,
            min_iter=_SNAPSHOT_STEPS, stride=_GROUPINGS, progress=_SNAPSHOT_PROGRESS,
            refit_steps=2 * _GROUPINGS, refit=_start(depth, False, Annealing(None, 1.0)),
        )  # fmt: skip

    shallow = validation.attempt(configuration(_SHALLOW))
    if validation.lead.operator.planes < _SPECTRUM:
        return shallow
    runs = {"shallow": shallow, "deep": validation.attempt(configuration(_SPECTRUM))}
    best = min(runs.values(), key=lambda run: run.error)
    return replace(blend(runs, validation.lead.noise_unit), states=best.states)


def search(
    validation: CrossValidation,
    after: ValidationRun | None,
    keeps_rate: bool,
    refine: Refine | None,
) -> ValidationRun:
    """The planes must share one scale. `after` has solved each on its own."""
    first = _FIRST_DEVIATION
    if after is not None:
        first = min(_HEADROOM * validation.lead.back_projected_error(after.error) + 1e-6, first)
        states = [[SplitState(one.image, one.image) for one in fold] for fold in after.states]
        after = replace(after, states=states)
    runs = {"shallow": (shallow := _attempt(validation, _SHALLOW, first, after))}
    if not (keeps_rate or len(validation.stack) < _DEEP or (after and after.error < shallow.error)):
        reached = shallow.states[0][0]
        assert isinstance(reached, SplitState)
        first = min(2 * _HEADROOM * reached.deviation, first)
        runs["deep"] = _attempt(validation, _DEEP, first, shallow)
    if refine:
        runs["motion"] = refine(validation, min(runs.values(), key=lambda run: run.error))
    return blend(runs, validation.lead.noise_unit) if len(runs) > 1 else shallow
