"""The passes of one alternating-direction update for TV; solvers/methods/tv.py derives it."""

from __future__ import annotations

from .lattice import divergence, span_of
from .runtime.simd import (
    ALL_LANES,
    LANES,
    Bits,
    Doubles,
    Floats,
    Vector,
    helper,
    keep,
    load,
    maximum,
    shifted,
    splat,
    sqrt,
    store,
    total,
)
from .runtime.tasks import kernel

CURVATURE = 8.0  # bounds the eigenvalues of DᵀD
RELAXATION = 1.8  # over-relaxation; anything below 2 converges


@kernel(lambda n: {"image trial": n.pixels, "multipliers": 2 * n.pitch, "mask": n.pixels // LANES})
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


@kernel(lambda n: {"image trial correction": n.size, "mask": n.size // LANES, "sums": 8 * n.chunks})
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
        if mask[at >> 4] != ALL_LANES:
            store(trial, at, new - (old - tried + RELAXATION * extrapolated))
        changes += change * change
        energies += new * new
    sums[8 * chunk] = total(changes)
    sums[8 * chunk + 1] = total(energies)


@helper
def _excess(
    extrapolated: Floats, multipliers: Floats, at: int, step: int, edge: int, mask: Bits
) -> Vector:
    """Dx + u on one direction's edges."""
    difference = load(extrapolated, at) - load(extrapolated, at + step)
    return keep(mask[edge >> 4], load(multipliers, edge) + difference)


@helper
def _relax(multipliers: Floats, edge: int, fresh: Vector) -> None:
    old = load(multipliers, edge)
    store(multipliers, edge, old + RELAXATION * (fresh - old))


@kernel(
    lambda n: {"extrapolated": n.pixels, "multipliers": 2 * n.pitch, "mask": 2 * n.pitch // LANES}
)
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
        across = _excess(extrapolated, multipliers, at, 1, at, mask)
        down = _excess(extrapolated, multipliers, at, width, pitch + at, mask)
        if isotropic:
            share = threshold / maximum(sqrt(across * across + down * down), threshold)
            across, down = across * share, down * share
        else:
            across *= threshold / maximum(abs(across), threshold)
            down *= threshold / maximum(abs(down), threshold)
        _relax(multipliers, at, across)
        _relax(multipliers, pitch + at, down)


@kernel(
    lambda n: {
        "extrapolated": (n.planes - 1) * n.image_step + n.pixels,
        "multipliers": (n.planes - 1) * n.edge_step + 2 * n.pitch,
        "mask": 2 * n.pitch // LANES,
    }
)
def shrink_jointly(
    chunk: int, pixels: int, width: int, pitch: int, mask: Bits, planes: int,
    extrapolated: Floats, image_step: int, multipliers: Floats, edge_step: int, isotropic: int,
    threshold: float,
) -> None:  # fmt: skip
    """`shrink` for several planes, whose gradients make one vector."""
    start, stop = span_of(chunk, pixels)
    for at in range(start, stop, LANES):
        across = down = splat(0.0)
        for plane in range(planes):
            image = shifted(extrapolated, plane * image_step)
            own = shifted(multipliers, plane * edge_step)
            right = _excess(image, own, at, 1, at, mask)
            lower = _excess(image, own, at, width, pitch + at, mask)
            across, down = across + right * right, down + lower * lower
        if isotropic:
            across = down = across + down
        across = threshold / maximum(sqrt(across), threshold)
        down = threshold / maximum(sqrt(down), threshold)
        for plane in range(planes):
            image = shifted(extrapolated, plane * image_step)
            own = shifted(multipliers, plane * edge_step)
            right = _excess(image, own, at, 1, at, mask)
            lower = _excess(image, own, at, width, pitch + at, mask)
            _relax(own, at, across * right)
            _relax(own, pitch + at, down * lower)
