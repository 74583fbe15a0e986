"""The FFT of 16 sequences at once, in place, for lengths of the form 2^a·3^b.

Element i is two vectors, its real parts at 32·i and its imaginary parts 16 further on. The forward
transform leaves the frequencies in digit-reversed order, from which the inverse starts, so a filter
never has to sort them. Gentleman and Sande, "Fast Fourier transforms: for fun and profit", 1966.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .runtime.simd import LANES, Floats, Indices, Vector, helper, load, shifted, splat, store
from .runtime.tasks import Array

ELEMENT = 2 * LANES
_SINE_OF_THIRD = math.sqrt(3) / 2


def fast_length(least: int) -> int:
    """The shortest that can be transformed."""
    return min(3**b << max(-(-least // 3**b) - 1, 0).bit_length() for b in range(7))


@dataclass(frozen=True, eq=False)
class Tables:
    radices: Array
    """Of each pass, and then 0."""
    twiddles: Array
    """exp(−2πik/n), as real and imaginary parts."""
    frequencies: Array
    """The one at each position."""


@functools.lru_cache(16)
def tables(length: int) -> Tables:
    radices, rest = list[int](), length
    for radix in (4, 2, 3):
        while rest % radix == 0:
            radices, rest = [*radices, radix], rest // radix
    assert rest == 1
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    frequencies = np.arange(length).reshape(radices[::-1]).T.ravel()
    return Tables(np.array([*radices, 0], np.int32), twiddles.view(np.float32), frequencies)


@helper
def _turned(real: Vector, imaginary: Vector, twiddles: Floats, k: int) -> tuple[Vector, Vector]:
    if k == 0:
        return real, imaginary
    cosine, sine = splat(twiddles[2 * k]), splat(twiddles[2 * k + 1])
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@helper
def _read(re: Floats, im: Floats, at: int, twiddles: Floats, k: int) -> tuple[Vector, Vector]:
    return _turned(load(re, at), load(im, at), twiddles, k)


@helper
def _write(
    re: Floats, im: Floats, at: int, real: Vector, imaginary: Vector, twiddles: Floats, k: int
) -> None:
    real, imaginary = _turned(real, imaginary, twiddles, k)
    store(re, at, real)
    store(im, at, imaginary)


@helper
def _pass(
    re: Floats, im: Floats, length: int, span: int, radix: int, twiddles: Floats, is_inverse: int
) -> None:
    """Butterflies within each `span` elements. The inverse has its twiddles before them."""
    apart, pace = span // radix * ELEMENT, length // span
    for start in range(0, length, span):
        for j in range(span // radix):
            at, early = (start + j) * ELEMENT, j * pace * is_inverse
            late = j * pace - early
            a, p = load(re, at), load(im, at)
            b, q = _read(re, im, at + apart, twiddles, early)
            if radix == 2:
                _write(re, im, at, a + b, p + q, twiddles, 0)
                _write(re, im, at + apart, a - b, p - q, twiddles, late)
                continue
            c, r = _read(re, im, at + 2 * apart, twiddles, 2 * early)
            if radix == 3:
                _write(re, im, at, a + b + c, p + q + r, twiddles, 0)
                a, p = a - 0.5 * (b + c), p - 0.5 * (q + r)
                b, q = _SINE_OF_THIRD * (b - c), _SINE_OF_THIRD * (q - r)
                _write(re, im, at + apart, a + q, p - b, twiddles, late)
                _write(re, im, at + 2 * apart, a - q, p + b, twiddles, 2 * late)
                continue
            d, s = _read(re, im, at + 3 * apart, twiddles, 3 * early)
            a, c, p, r = a + c, a - c, p + r, p - r
            b, d, q, s = b + d, b - d, q + s, q - s
            _write(re, im, at, a + b, p + q, twiddles, 0)
            _write(re, im, at + apart, c + s, r - d, twiddles, late)
            _write(re, im, at + 2 * apart, a - b, p - q, twiddles, 2 * late)
            _write(re, im, at + 3 * apart, c - s, r + d, twiddles, 3 * late)


@helper
def forward(data: Floats, length: int, radices: Indices, twiddles: Floats) -> None:
    span, number = length, 0
    while span > 1:
        _pass(data, shifted(data, LANES), length, span, radices[number] + 0, twiddles, 0)
        span, number = span // radices[number], number + 1


@helper
def inverse(data: Floats, length: int, radices: Indices, twiddles: Floats) -> None:
    """Times the length. Swapping the two parts conjugates the twiddles."""
    span, passes = 1, 0
    while radices[passes]:
        passes += 1
    for number in range(passes - 1, -1, -1):
        span *= radices[number]
        _pass(shifted(data, LANES), data, length, span, radices[number] + 0, twiddles, 1)
