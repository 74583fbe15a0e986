"""The passes of one GrAMPA update: GAMP on A = [F; D/√2]. `GrampaPlane` lists the steps."""

from __future__ import annotations

from .lattice import LOG2_E, divergence, span_of
from .runtime.simd import (
    LANES,
    Bits,
    Doubles,
    Floats,
    exp2,
    keep,
    load,
    reciprocal,
    scratch,
    shifted,
    splat,
    store,
    total,
)
from .runtime.tasks import kernel

_UNIT_ROW = 0.5**0.5
_PIECE = 512  # edges whose fields and odds stay in the first cache between two loops


@kernel(lambda n: {"y weights predicted residual": n.count, "sums": 8 * n.chunks})
def update_measurements(
    chunk: int,
    count: int,
    y: Floats,
    weights: Floats,
    predicted: Floats,
    residual: Floats,
    sums: Doubles,
    memory: float,
    variance: float,
    noise: float,
    step: float,
) -> None:
    """Steps 1 to 3 on the rows of F. A row's noise variance is Δ / weight."""
    start, stop = span_of(chunk, count)
    slopes = splat(0.0)
    for at in range(start, stop, LANES):
        old, signal = load(residual, at), variance * load(weights, at)
        gain = signal / (signal + noise + 1e-30)
        fresh = gain * (load(y, at) - (load(predicted, at) - memory * old))
        store(residual, at, old + step * (fresh - old))
        slopes += gain
    sums[8 * chunk] = total(slopes)


@kernel(
    lambda n: {
        "image": n.pixels,
        "residual": 2 * n.pitch,
        "mask": 2 * n.pitch // LANES,
        "sums": 8 * n.chunks,
    }
)
def update_edges(
    chunk: int,
    pixels: int,
    width: int,
    pitch: int,
    mask: Bits,
    image: Floats,
    residual: Floats,
    sums: Doubles,
    omega: float,
    memory: float,
    variance: float,
    step: float,
) -> None:
    """Steps 1 to 3 on the rows of D, under the SNIPE prior."""
    start, stop = span_of(chunk, pixels)
    slopes = splat(0.0)
    fields, odds = scratch(_PIECE), scratch(_PIECE)
    for piece in range(start, stop, _PIECE):
        for direction in range(2):
            own, first = shifted(image, piece), direction * pitch + piece
            neighbour, count = width if direction else 1, min(_PIECE, stop - piece)
            for at in range(0, count, LANES):
                difference = load(own, at) - load(own, at + neighbour)
                field = _UNIT_ROW * difference - memory * load(residual, first + at)
                store(fields, at, field)
                store(odds, at, exp2(LOG2_E * omega - field * field * (0.5 * LOG2_E / variance)))
            # In two loops, the processor overlaps more of these long chains.
            for at in range(0, count, LANES):
                exists, old, field = (
                    mask[(first + at) >> 4],
                    load(residual, first + at),
                    load(fields, at),
                )
                nonzero = reciprocal(1.0 + load(odds, at))
                zero = keep(exists, load(odds, at) * nonzero)
                store(residual, first + at, old - step * (zero * field + old))
                slopes += zero * (1.0 - nonzero * (field * field * (1.0 / variance)))
    sums[8 * chunk] = total(slopes)


@kernel(
    lambda n: {
        "image damped_image back_projection": n.pixels,
        "edge_residual": 2 * n.pitch,
        "mask": n.pixels // LANES,
        "sums": 8 * n.chunks,
    }
)
def update_pixels(
    chunk: int,
    pixels: int,
    width: int,
    pitch: int,
    mask: Bits,
    image: Floats,
    damped_image: Floats,
    back_projection: Floats,
    edge_residual: Floats,
    sums: Doubles,
    gain: float,
    step: float,
) -> None:
    """Step 4, and the damping of x̄ in step 3."""
    start, stop = span_of(chunk, pixels)
    changes = energies = splat(0.0)
    for at in range(start, stop, LANES):
        old, damped = load(image, at), load(damped_image, at)
        damped += step * (old - damped)
        gradient = load(back_projection, at) + _UNIT_ROW * divergence(
            edge_residual, at, width, pitch
        )
        new = keep(mask[at >> 4], damped + gain * gradient)
        store(damped_image, at, damped)
        store(image, at, new)
        changes += (new - old) * (new - old)
        energies += new * new
    sums[8 * chunk] = total(changes)
    sums[8 * chunk + 1] = total(energies)
