"""Products with a matrix of two levels, such as a mirror array's, held at one bit an entry."""

from __future__ import annotations

import numpy as np

from .runtime.simd import LANES, Bits, Floats, keep, load, shifted, splat, total
from .runtime.tasks import Action, Array, buffer, chunks_of, kernel, padded

_ROWS_IN_CHUNK = 256


@kernel(lambda n: {"bits": n.rows * n.words, "source": n.words * LANES, "out": n.rows})
def _sum_lit(chunk: int, rows: int, words: int, bits: Bits, source: Floats, out: Floats) -> None:
    for row in range(chunk * _ROWS_IN_CHUNK, min(rows, (chunk + 1) * _ROWS_IN_CHUNK), 4):
        own = shifted(bits, row * words)
        a = b = c = d = splat(0.0)
        for word in range(words):
            values = load(source, word * LANES)
            a, b = a + keep(own[word], values), b + keep(own[words + word], values)
            c, d = c + keep(own[2 * words + word], values), d + keep(own[3 * words + word], values)
        out[row], out[row + 1], out[row + 2], out[row + 3] = total(a), total(b), total(c), total(d)


def packed(is_high: Array) -> Array:
    """In words of 16 bits, with both sides padded to whole vectors."""
    whole = np.zeros([padded(side) for side in is_high.shape], bool)
    whole[: len(is_high), : is_high.shape[1]] = is_high
    return np.packbits(whole, axis=1, bitorder="little").view("<u2")


class BitMatrix:
    """A `Transform` for low + (high − low)·B, given B and its transpose as `packed`."""

    def __init__(self, bits: tuple[Array, Array], shape: tuple[int, ...], low: float, high: float):
        self._bits, self._shape, self._low, self._step = bits, shape, low, high - low

    def _plan(self, side: int, source: Array, out: Array) -> Action:
        bits, count, length = self._bits[side], self._shape[side], self._shape[1 - side]
        copy, sums = buffer(padded(length)), buffer(len(bits))
        sum_lit = _sum_lit.bind(
            chunks_of(len(bits), _ROWS_IN_CHUNK), rows=len(bits), words=bits.shape[1], bits=bits,
            source=copy, out=sums,
        )  # fmt: skip

        def multiply() -> None:
            copy[:length] = source[:length]
            sum_lit()
            out[:count] = self._step * sums[:count] + self._low * copy.sum(dtype=np.float64)

        return multiply

    def plan_forward(self, image: Array, out: Array) -> Action:
        return self._plan(0, image, out)

    def plan_adjoint(self, values: Array, out: Array) -> Action:
        return self._plan(1, values, out)
