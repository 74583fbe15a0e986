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
    cosine, sine = splat(twiddles[2 * k]), splat(twiddles[2 * k + 1])
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@helper
def _read(element: Floats, twiddles: Floats, k: int, is_inverse: bool) -> tuple[Vector, Vector]:
    """The inverse swaps the two parts, which conjugates the twiddles, and turns them first."""
    if not is_inverse:
        return load(element, 0), load(element, LANES)
    return _turned(load(element, LANES), load(element, 0), twiddles, k)


@helper
def _write(
    element: Floats, real: Vector, imaginary: Vector, twiddles: Floats, k: int, is_inverse: bool
) -> None:
    first, second = (imaginary, real) if is_inverse else _turned(real, imaginary, twiddles, k)
    store(element, 0, first)
    store(element, LANES, second)


@helper
def _butterflies(
    data: Floats, length: int, span: int, radix: int, twiddles: Floats, is_inverse: bool
) -> None:
    """Within each `span` elements. The first element of a butterfly has no twiddle."""
    apart, pace = span // radix * ELEMENT, length // span
    re, im = (LANES, 0) if is_inverse else (0, LANES)
    for start in range(0, length, span):
        for j in range(span // radix):
            first, k = shifted(data, (start + j) * ELEMENT), j * pace
            second, third = shifted(first, apart), shifted(first, 2 * apart)
            a, p = load(first, re), load(first, im)
            b, q = _read(second, twiddles, k, is_inverse)
            if radix == 2:
                _write(second, a - b, p - q, twiddles, k, is_inverse)
            elif radix == 3:
                c, r = _read(third, twiddles, 2 * k, is_inverse)
                b, c, q, r = b + c, b - c, q + r, q - r
                d, s, sine = a - 0.5 * b, p - 0.5 * q, _SINE_OF_THIRD
                _write(second, d + sine * r, s - sine * c, twiddles, k, is_inverse)
                _write(third, d - sine * r, s + sine * c, twiddles, 2 * k, is_inverse)
            else:
                fourth = shifted(first, 3 * apart)
                c, r = _read(third, twiddles, 2 * k, is_inverse)
                d, s = _read(fourth, twiddles, 3 * k, is_inverse)
                a, c, p, r = a + c, a - c, p + r, p - r
                b, d, q, s = b + d, b - d, q + s, q - s
                _write(second, c + s, r - d, twiddles, k, is_inverse)
                _write(third, a - b, p - q, twiddles, 2 * k, is_inverse)
                _write(fourth, c - s, r + d, twiddles, 3 * k, is_inverse)
            store(first, re, a + b)
            store(first, im, p + q)


@helper
def _pass(
    data: Floats, length: int, span: int, radix: int, twiddles: Floats, is_inverse: bool
) -> None:
    """With a constant radix, each loop is compiled without its branches."""
    if radix == 2:
        _butterflies(data, length, span, 2, twiddles, is_inverse)
    elif radix == 3:
        _butterflies(data, length, span, 3, twiddles, is_inverse)
    else:
        _butterflies(data, length, span, 4, twiddles, is_inverse)


@helper
def forward(data: Floats, length: int, radices: Indices, twiddles: Floats) -> None:
    span, number = length, 0
    while span > 1:
        _pass(data, length, span, radices[number], twiddles, False)
        span, number = span // radices[number], number + 1


@helper
def inverse(data: Floats, length: int, radices: Indices, twiddles: Floats) -> None:
    """Times the length."""
    span, passes = 1, 0
    while radices[passes]:
        passes += 1
    for number in range(passes - 1, -1, -1):
        span *= radices[number]
        _pass(data, length, span, radices[number], twiddles, True)
