"""Parallel projections by Joseph's method, and their exact adjoint, with no stored matrix.

A ray takes one value from each row of pixels that it crosses, between its two nearest pixels. Rays
that are nearer to horizontal cross the columns instead. Joseph, "An improved algorithm for
reprojecting rays through pixel images", 1982.
"""

from __future__ import annotations

import numpy as np

from .runtime.simd import Doubles, Floats, Indices, helper, shifted
from .runtime.tasks import Action, Array, chunks_of, kernel

_PAD = 3  # zeros on each side of a line, so that a position just beyond it may be read
_LINES_IN_CHUNK = 8


@helper
def _add_resampled(
    out: Floats, count: int, padded: Floats, length: int, first: float, step: float, slope: float,
    weight: float,
) -> None:  # fmt: skip
    """out[i] += weight · Σⱼ source[j] · max(1 − slope·|first + i·step − j|, 0), for slope ≥ 1."""
    one, other = (-1 - first) / step, (length - first) / step
    start, stop = max(int(min(one, other)), 0), min(int(max(one, other)) + 1, count)
    origin, pace = np.float32(first + _PAD), np.float32(step)
    peak, fall, nothing = np.float32(weight), np.float32(weight * slope), np.float32(0)
    if max(one, other) < 0:
        return
    for i in range(start, stop):
        position = origin + np.float32(i) * pace
        at = np.int32(position)
        drop = fall * (position - np.float32(at))
        near, far = max(peak - drop, nothing), max(peak - fall + drop, nothing)
        out[i] += near * padded[at] + far * padded[at + 1]


@kernel(
    lambda n: {
        "picture": n.lines * (n.length + 2 * _PAD),
        "views": n.count,
        "rays": 3 * n.count,
        "out": (n.views.max() + 1) * n.cells,
    }
)
def _project(
    chunk: int, picture: Floats, lines: int, length: int, views: Indices, count: int,
    rays: Doubles, cells: int, factor: float, out: Floats,
) -> None:  # fmt: skip
    for at in range(chunk * _LINES_IN_CHUNK, min(count, (chunk + 1) * _LINES_IN_CHUNK)):
        first, per_line, per_cell = rays[3 * at], rays[3 * at + 1], rays[3 * at + 2]
        view = shifted(out, views[at] * cells)
        for cell in range(cells):
            view[cell] = 0
        for line in range(lines):
            source = shifted(picture, line * (length + 2 * _PAD))
            start, weight = first + line * per_line, factor * abs(per_cell)
            _add_resampled(view, cells, source, length, start, per_cell, 1.0, weight)


@kernel(
    lambda n: {
        "table": (n.views.max() + 1) * (n.cells + 2 * _PAD),
        "views": n.count,
        "rays": 3 * n.count,
        "out": n.lines * n.length,
    }
)
def _back_project(
    chunk: int, table: Floats, cells: int, views: Indices, count: int, rays: Doubles, lines: int,
    length: int, factor: float, out: Floats,
) -> None:  # fmt: skip
    for line in range(chunk * _LINES_IN_CHUNK, min(lines, (chunk + 1) * _LINES_IN_CHUNK)):
        pixels = shifted(out, line * length)
        for pixel in range(length):
            pixels[pixel] = 0
        for at in range(count):
            first, per_line, per_cell = rays[3 * at], rays[3 * at + 1], rays[3 * at + 2]
            source, slope = shifted(table, views[at] * (cells + 2 * _PAD)), abs(per_cell)
            start = -(first + line * per_line) / per_cell
            _add_resampled(
                pixels, length, source, cells, start, 1 / per_cell, slope, factor * slope
            )


class Projector:
    """A `Transform`. The scene's middle falls on the cell `centre`, and `angles` are in radians."""

    def __init__(
        self, shape: tuple[int, int], angles: Array, cells: int, centre: float, factor: float
    ) -> None:
        self._shape, self._table, self._factor = shape, (angles.size, cells), factor
        cosines, sines, (down, across) = np.cos(angles), np.sin(angles), (np.array(shape) - 1) / 2
        is_steep = np.abs(cosines) >= np.abs(sines)
        # For each view, where its rays cross the lines: at the first of both, and their two steps.
        self._groups = []
        for is_turned, own in enumerate(map(np.flatnonzero, (is_steep, ~is_steep))):
            c, s = cosines[own], sines[own]
            if is_turned:
                rays = [down + (centre - across * c) / s, c / s, -1 / s]
            else:
                rays = [across - (centre + down * s) / c, s / c, 1 / c]
            if own.size:
                self._groups.append((is_turned, own.astype(np.int32), np.stack(rays, axis=1)))

    def _oriented(self, image: Array, is_turned: int) -> Array:
        picture = image[: self._shape[0] * self._shape[1]].reshape(self._shape)
        return picture.T if is_turned else picture

    def plan_forward(self, image: Array, out: Array) -> Action:
        steps = []
        for is_turned, views, rays in self._groups:
            lines, length = (picture := self._oriented(image, is_turned)).shape
            padded = np.zeros((lines, length + 2 * _PAD), np.float32)
            task = _project.bind(
                chunks_of(views.size, _LINES_IN_CHUNK), picture=padded, lines=lines, length=length,
                views=views, count=views.size, rays=rays, cells=self._table[1],
                factor=self._factor, out=out,
            )  # fmt: skip
            steps.append((padded[:, _PAD:-_PAD], picture, task))

        def project() -> None:
            for inside, picture, task in steps:
                inside[:] = picture
                task()

        return project

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        (count, cells), steps = self._table, []
        padded = np.zeros((count, cells + 2 * _PAD), np.float32)
        for is_turned, views, rays in self._groups:
            part = np.zeros((picture := self._oriented(out, is_turned)).shape, np.float32)
            task = _back_project.bind(
                chunks_of(len(part), _LINES_IN_CHUNK), table=padded, cells=cells, views=views,
                count=views.size, rays=rays, lines=len(part), length=part.shape[1],
                factor=self._factor, out=part,
            )  # fmt: skip
            steps.append((picture, part, task))

        def back_project() -> None:
            padded[:, _PAD:-_PAD] = values[: count * cells].reshape(count, cells)
            self._oriented(out, False)[:] = 0
            for picture, part, task in steps:
                task()
                picture += part

        return back_project
