"""Parallel projections by Joseph's method, and their exact adjoint, with no stored matrix.

A ray takes one value from each row of pixels that it crosses, between its two nearest pixels. Rays
that are nearer to horizontal cross the columns instead. Joseph, "An improved algorithm for
reprojecting rays through pixel images", 1982.

That interpolation blurs, with a variance of up to 1/6. A pixel's mean of a real scene is already as
blurred as a cell's, so a solve would undo a blur that is not there. Each view is therefore
sharpened by three taps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .runtime.simd import (
    LANES,
    Doubles,
    Floats,
    Vector,
    helper,
    load,
    maximum,
    pick,
    shifted,
    store,
    whole_part,
)  # fmt: skip
from .runtime.tasks import Action, Array, buffer, chunks_of, kernel, padded

_PAD = 4 * LANES  # zeros on each side of a line, which a vector that overhangs it may read
_LINES_IN_CHUNK = 8
_Plan = tuple[Array, Array, Array, Action, Array]
"""For a group of views: their picture and their numbers; and a source, a task and its result."""


@helper
def _add_resampled(
    out: Floats, count: int, line: Floats, length: int, first: float, step: float, slope: float,
    weight: float, lanes: Vector,
) -> None:  # fmt: skip
    """out[i] += weight · Σⱼ line[j] · max(1 − slope·|first + i·step − j|, 0)

    |step| is at most √2, and the slope at least 1.
    """
    one, other = (-1 - first) / step, (length - first) / step
    if max(one, other) < 0 or min(one, other) >= count:
        return
    start, stop = max(int(min(one, other)), 0), min(int(max(one, other)) + 1, count)
    behind = min(step * (LANES - 1), 0.0)  # from a vector's first position to its least
    ahead, peak, fall = lanes * step - behind, np.float32(weight), np.float32(weight * slope)
    for i in range(start - start % LANES, stop, LANES):
        least = _PAD + first + i * step + behind
        at = int(least)
        positions = ahead + (least - at)
        offsets = whole_part(positions)
        drop = (positions - offsets) * fall
        near, far = maximum(peak - drop, 0.0), maximum(drop + (peak - fall), 0.0)
        picked = near * pick(line, at, offsets) + far * pick(line, at + 1, offsets)
        store(out, i, load(out, i) + picked)


@kernel(
    lambda n: {
        "sources": n.source_count * (n.length + 2 * _PAD),
        "rays": 3 * (n.source_count if n.is_adjoint else n.target_count),
        "lanes": LANES,
        "targets": n.target_count * padded(n.width),
    }
)
def _trace(
    chunk: int, sources: Floats, source_count: int, length: int, rays: Doubles, is_adjoint: int,
    is_exact: int, factor: float, lanes: Floats, targets: Floats, target_count: int,
    width: int,
) -> None:  # fmt: skip
    """From a picture's lines to views, or back."""
    pitch, first_target = (width + LANES - 1) // LANES * LANES, chunk * _LINES_IN_CHUNK
    last_target = min(target_count, first_target + _LINES_IN_CHUNK)
    for at in range(first_target * pitch, last_target * pitch, LANES):
        store(targets, at, 0.0)
    for source in range(source_count):
        values = shifted(sources, source * (length + 2 * _PAD))
        for target in range(first_target, last_target):
            view, line = (source, target) if is_adjoint else (target, source)
            first, step = rays[3 * view] + line * rays[3 * view + 1], rays[3 * view + 2]
            weight, slope = factor * abs(step), 1.0
            if is_adjoint:
                slope = abs(step) if is_exact else 1.0
                first, step, weight = -first / step, 1 / step, factor * slope
            out = shifted(targets, target * pitch)
            _add_resampled(out, width, values, length, first, step, slope, weight, load(lanes, 0))


class Projector:
    """A `Transform`. The scene's middle falls on the cell `centre`, and `angles` are in radians."""

    def __init__(
        self, shape: tuple[int, int], angles: Array, cells: int, centre: float, factor: float = 1.0,
        is_exact: bool = True,
    ) -> None:  # fmt: skip
        """If not `is_exact`, going back interpolates each view, which leaves no moiré."""
        self._is_exact = is_exact
        self._shape, self._table, self._factor = shape, (angles.size, cells), factor
        cosines, sines, (down, across) = np.cos(angles), np.sin(angles), (np.array(shape) - 1) / 2
        is_steep = np.abs(cosines) >= np.abs(sines)
        self._taps = (is_exact / 12 * np.maximum(cosines**2, sines**2)[:, None]).astype(np.float32)
        # For each view, where its rays cross the lines: at the first of both, and their two steps.
        self._groups = []
        for is_turned, own in enumerate(map(np.flatnonzero, (is_steep, ~is_steep))):
            c, s = cosines[own], sines[own]
            if is_turned:
                rays = [down + (centre - across * c) / s, c / s, -1 / s]
            else:
                rays = [across - (centre + down * s) / c, s / c, 1 / c]
            if own.size:
                self._groups.append((is_turned, own, np.stack(rays, axis=1)))

    def _oriented(self, image: Array, is_turned: int) -> Array:
        picture = image[: self._shape[0] * self._shape[1]].reshape(self._shape)
        return picture.T if is_turned else picture

    def _sharpen(self, views: Array) -> None:
        """In place. It is its own adjoint."""
        steps = self._taps * np.diff(views)
        views[:, :-1] -= steps
        views[:, 1:] += steps

    def _plans(self, image: Array, is_adjoint: bool) -> Iterator[_Plan]:
        for is_turned, views, rays in self._groups:
            picture = self._oriented(image, is_turned)
            shapes = picture.shape, (views.size, self._table[1])
            (sources, length), (targets, width) = shapes[::-1] if is_adjoint else shapes
            given = buffer(sources * (length + 2 * _PAD)).reshape(sources, -1)
            made = buffer(targets * padded(width)).reshape(targets, -1)
            task = _trace.bind(
                chunks_of(targets, _LINES_IN_CHUNK), sources=given, source_count=sources,
                length=length, rays=rays, is_adjoint=is_adjoint, is_exact=self._is_exact,
                factor=self._factor, lanes=buffer(LANES, range(LANES)), targets=made,
                target_count=targets, width=width,
            )  # fmt: skip
            yield picture, views, given[:, _PAD:-_PAD], task, made[:, :width]

    def plan_forward(self, image: Array, out: Array) -> Action:
        plans, table = (
            list(self._plans(image, False)),
            out[: math.prod(self._table)].reshape(self._table),
        )

        def project() -> None:
            for picture, views, given, task, made in plans:
                given[:] = picture
                task()
                table[views] = made
            self._sharpen(table)

        return project

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        plans = list(self._plans(out, True))

        def back_project() -> None:
            self._sharpen(table := values[: math.prod(self._table)].reshape(self._table).copy())
            self._oriented(out, False)[:] = 0
            for picture, views, given, task, made in plans:
                given[:] = table[views]
                task()
                picture += made

        return back_project
