"""The passes of one alternating-direction update for total variation; solvers/tv.py derives it."""

from __future__ import annotations

from .lattice import divergence, span_of
from .runtime.simd import (
    LANES,
    Bits,
    Doubles,
    Floats,
    keep,
    load,
    maximum,
    splat,
    sqrt,
    store,
    total,
)
from .runtime.tasks import Kernel

CURVATURE = 8.0  # bounds the eigenvalues of DᵀD
RELAXATION = 1.8  # over-relaxation; anything below 2 converges


@Kernel
def descend(
    chunk: int,
    pixels: int,
    width: int,
    pitch: int,
    mask: Bits,
    image: Floats,
    multipliers: Floats,
    trial: Floats,
) -> None:
    """The step along the linearised penalty: trial = x − Dᵀu / L. It leaves the padding alone."""
    start, stop = span_of(chunk, pixels)
    for at in range(start, stop, LANES):
        moved = load(image, at) - divergence(multipliers, at, width, pitch) * (1.0 / CURVATURE)
        store(trial, at, keep(mask[at >> 4], moved) + keep(~mask[at >> 4], load(trial, at)))


@Kernel
def fit_data(
    chunk: int,
    size: int,
    mask: Bits,
    image: Floats,
    trial: Floats,
    correction: Floats,
    sums: Doubles,
) -> None:
    """Finish the x step, and leave the extrapolated picture 2x′ − x in `correction`.

    The padding has its own constraint, x = 0, whose multiplier is x − trial.
    """
    start, stop = span_of(chunk, size)
    changes = energies = splat(0.0)
    for at in range(start, stop, LANES):
        old, tried = load(image, at), load(trial, at)
        change = tried + load(correction, at) - old
        new, extrapolated = old + RELAXATION * change, old + 2.0 * change
        store(image, at, new)
        store(correction, at, extrapolated)
        if mask[at >> 4] != 0xFFFF:
            store(trial, at, new - (old - tried + RELAXATION * extrapolated))
        changes += change * change
        energies += new * new
    sums[8 * chunk] = total(changes)
    sums[8 * chunk + 1] = total(energies)


@Kernel
def shrink(
    chunk: int,
    pixels: int,
    width: int,
    pitch: int,
    mask: Bits,
    extrapolated: Floats,
    multipliers: Floats,
    isotropic: int,
    threshold: float,
) -> None:
    """z = shrink(Dx + u), then u ← u + Dx − z: the part of Dx + u that the shrinkage removes."""
    start, stop = span_of(chunk, pixels)
    for at in range(start, stop, LANES):
        pixel, old_across, old_down = (
            load(extrapolated, at),
            load(multipliers, at),
            load(multipliers, pitch + at),
        )
        across = keep(mask[at >> 4], old_across + pixel - load(extrapolated, at + 1))
        down = keep(mask[(pitch + at) >> 4], old_down + pixel - load(extrapolated, at + width))
        if isotropic:
            share = threshold / maximum(sqrt(across * across + down * down), threshold)
            across, down = across * share, down * share
        else:
            across *= threshold / maximum(abs(across), threshold)
            down *= threshold / maximum(abs(down), threshold)
        store(multipliers, at, old_across + RELAXATION * (across - old_across))
        store(multipliers, pitch + at, old_down + RELAXATION * (down - old_down))
