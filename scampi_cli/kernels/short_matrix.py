"""A large matrix in 16-bit integers. Its products wait on memory, and this takes a quarter as much.

The running sum along a row is rounded, not each entry. An entry's error is then undone by the next
one's, so a flat picture is read exactly, and a rough one to about one part in 20,000. Even that
does not limit a solve: the forward product is of the change since an exact one, and the adjoint of
a residual, and both shrink as it converges.
"""

from __future__ import annotations

import numpy as np

from .runtime.simd import (
    LANES,
    Floats,
    Shorts,
    load,
    load_shorts,
    shifted,
    splat,
    store,
    total,
)
from .runtime.tasks import Action, Array, buffer, chunks_of, kernel, padded

_LEAST_ENTRIES = 1 << 20  # a smaller matrix stays in the cache as it is
_MOST_CREST = 8  # the largest entry over the typical one: each doubling costs a bit
_LARGEST = 32766  # rounding the running sum may add 1
_FAR = 0.5  # of the picture's length: a change for which the exact product is taken again
_CHUNKS, _TOGETHER = 8, 4  # rows


def suits(rows: Array) -> bool:
    """Of orthonormal rows."""
    if rows.size < _LEAST_ENTRIES:
        return False
    return bool(max(rows.max(), -rows.min()) * rows.shape[1] ** 0.5 < _MOST_CREST)


@kernel(lambda n: {"rows": n.count * n.columns, "entries": n.count * n.pitch, "steps": n.count})
def _shorten(
    chunk: int, rows: Floats, count: int, columns: int, band: int, pitch: int, entries: Shorts,
    steps: Floats,
) -> None:  # fmt: skip
    for row in range(chunk * band, min(count, (chunk + 1) * band)):
        running, rounded, scale = 0.0, 0.0, 1 / np.float64(steps[row])
        for at in range(columns):
            running += scale * rows[row * columns + at]
            entries[row * pitch + at] = np.rint(running) - rounded
            rounded = np.rint(running)


@kernel(lambda n: {"entries": n.count * n.pitch, "steps out": n.count, "image": n.pitch})
def _forward(
    chunk: int, entries: Shorts, steps: Floats, count: int, band: int, pitch: int, image: Floats,
    out: Floats,
) -> None:  # fmt: skip
    for row in range(chunk * band, min(count, (chunk + 1) * band), _TOGETHER):
        own = shifted(entries, row * pitch)
        a = b = c = d = splat(0.0)
        for at in range(0, pitch, LANES):
            pixels = load(image, at)
            a += pixels * load_shorts(own, at)
            b += pixels * load_shorts(own, at + pitch)
            c += pixels * load_shorts(own, at + 2 * pitch)
            d += pixels * load_shorts(own, at + 3 * pitch)
        for at, product in enumerate((total(a), total(b), total(c), total(d))):
            out[row + at] = steps[row + at] * product


@kernel(
    lambda n: {"entries": n.count * n.pitch, "steps values": n.count, "shares": n.chunks * n.pitch}
)
def _adjoint(
    chunk: int, entries: Shorts, steps: Floats, count: int, band: int, pitch: int, values: Floats,
    shares: Floats,
) -> None:  # fmt: skip
    share = shifted(shares, chunk * pitch)
    for at in range(0, pitch, LANES):
        store(share, at, 0.0)
    for row in range(chunk * band, min(count, (chunk + 1) * band), _TOGETHER):
        own, step, value = shifted(entries, row * pitch), shifted(steps, row), shifted(values, row)
        a, b, c, d = step[0] * value[0], step[1] * value[1], step[2] * value[2], step[3] * value[3]
        for at in range(0, pitch, LANES):
            first = load(share, at) + a * load_shorts(own, at) + b * load_shorts(own, at + pitch)
            last = c * load_shorts(own, at + 2 * pitch) + d * load_shorts(own, at + 3 * pitch)
            store(share, at, first + last)


class ShortMatrix:
    def __init__(self, rows: Array) -> None:
        self._exact = rows
        count, pitch = map(padded, rows.shape)
        band = chunks_of(count, _CHUNKS * _TOGETHER) * _TOGETHER
        entries = buffer(count * pitch, dtype=np.int16)
        steps = buffer(count)
        steps[: len(rows)] = np.maximum(rows.max(axis=1), -rows.min(axis=1)) / _LARGEST
        layout = {"entries": entries, "steps": steps, "band": band, "pitch": pitch}
        _shorten.bind(_CHUNKS, rows=rows, count=len(rows), columns=rows.shape[1], **layout)()
        self._image, self._values = buffer(pitch), buffer(count)
        self._shares = buffer(_CHUNKS * pitch).reshape(_CHUNKS, pitch)
        layout["count"] = count
        self._forward = _forward.bind(_CHUNKS, **layout, image=self._image, out=self._values)
        self._adjoint = _adjoint.bind(_CHUNKS, **layout, values=self._values, shares=self._shares)

    def plan_forward(self, image: Array, out: Array) -> Action:
        count, columns = self._exact.shape
        image, out, rough = image[:columns], out[:count], self._values[:count]
        anchor, anchored = np.zeros_like(image), np.zeros_like(out)
        change = self._image[:columns]

        def run() -> None:
            np.subtract(image, anchor, out=change)
            if not change @ change <= _FAR**2 * (image @ image):
                anchor[:] = image
                out[:] = np.matmul(self._exact, image, out=anchored)
            else:
                self._forward()
                np.add(anchored, rough, out=out)

        return run

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        count, columns = self._exact.shape

        def run() -> None:
            self._values[:count] = values[:count]
            self._adjoint()
            np.add.reduce(self._shares[:, :columns], out=out[:columns])

        return run
