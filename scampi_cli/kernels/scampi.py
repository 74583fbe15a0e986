"""The passes of one Scampi update. Line numbers are those of the paper's Fig. 2.

docs/algorithms.md has the table of symbols. These passes are fused for speed: to follow the figure
line by line, read their twin, `scampi` in tests/twins.py.
"""

from __future__ import annotations

from .lattice import LOG2_E, span_of
from .runtime.simd import (
    ALL_LANES,
    LANES,
    Bits,
    Doubles,
    Floats,
    Vector,
    exp2,
    helper,
    keep,
    load,
    maximum,
    prefetch,
    reciprocal,
    scratch,
    shifted,
    splat,
    sqrt,
    store,
    total,
)
from .runtime.tasks import kernel

ABSENT = 1e30  # Θ of an edge that does not exist: it tells its pixel nothing
_LEAST_VARIANCE = 1e-30
_PIECE = 256  # pixels whose eleven arrays fit the first cache
_PRECISION_PITCH = _PIECE + LANES
_AHEAD = 512


@helper
def _twice_noise(squared_residual: Vector, variance: Vector) -> Vector:
    """2g = χ² + |χ|·√(χ² + 4V). The paper prints χ for |χ|."""
    return squared_residual + sqrt(squared_residual * (squared_residual + 4.0 * variance))


@helper
def _masked(bits: int, value: Vector) -> Vector:
    """As `keep`. Few vectors lack a lane, and AVX2 is quicker to branch than to mask."""
    return value if bits == ALL_LANES else keep(bits, value)


@kernel(
    lambda n: {
        "y weights predicted predicted_variance": n.count,
        "cavity_mean cavity_variance precision scaled_residual": n.count,
        "sums": 8 * n.chunks,
    }
)
def update_measurements(
    chunk: int,
    count: int,
    y: Floats,
    weights: Floats,
    predicted: Floats,
    predicted_variance: Floats,
    cavity_mean: Floats,
    cavity_variance: Floats,
    precision: Floats,
    scaled_residual: Floats,
    sums: Doubles,
    variance_scale: float,
    noise: float,
    damping: float,
) -> None:
    """Lines 4 to 6 on the measurement factors. A row's noise variance is Δ / weight."""
    start, stop = span_of(chunk, count)
    precisions = splat(0.0)
    for at in range(start, stop, LANES):
        reading, weight = load(y, at), load(weights, at)
        mean, variance = load(cavity_mean, at), load(cavity_variance, at)
        fresh = variance_scale * load(predicted_variance, at)
        onsager = fresh * (reading - mean) * weight / (noise + _LEAST_VARIANCE + weight * variance)
        mean = damping * mean + (1.0 - damping) * (load(predicted, at) - onsager)
        variance = damping * variance + (1.0 - damping) * fresh
        inverse = weight / (noise + _LEAST_VARIANCE + weight * variance)
        store(cavity_mean, at, mean)
        store(cavity_variance, at, variance)
        store(precision, at, inverse)
        store(scaled_residual, at, inverse * (reading - mean))
        precisions += inverse
    sums[8 * chunk] = total(precisions)


@kernel(lambda n: {"y weights predicted predicted_variance": n.count, "sums": 8 * n.chunks})
def learn_noise(
    chunk: int,
    count: int,
    y: Floats,
    weights: Floats,
    predicted: Floats,
    predicted_variance: Floats,
    sums: Doubles,
    variance_scale: float,
) -> None:
    """Line 11: the sum of g over the measurements."""
    start, stop = span_of(chunk, count)
    estimates = splat(0.0)
    for at in range(start, stop, LANES):
        residual, weight = load(y, at) - load(predicted, at), load(weights, at)
        variance = variance_scale * load(predicted_variance, at)
        estimates += _twice_noise(weight * residual * residual, weight * variance)
    sums[8 * chunk] = 0.5 * total(estimates)


@helper
def _update_edges(
    start: int, stop: int, step: int, mask: Bits, image: Floats, image_variance: Floats,
    dual: Floats, dual_variance: Floats, cavity_mean: Floats, cavity_variance: Floats,
    temperature: float, damping: float,
) -> None:  # fmt: skip
    """Lines 4 to 6 on the edge factors of one direction."""
    for at in range(start, stop, LANES):
        mean, variance = load(cavity_mean, at), load(cavity_variance, at)
        fresh = load(image_variance, at) + load(image_variance, at + step)
        fresh = maximum(fresh + load(dual_variance, at), _LEAST_VARIANCE)
        slack = load(image, at) - load(image, at + step) - load(dual, at)
        onsager = fresh * mean * reciprocal(temperature + variance)
        mean += (1.0 - damping) * (slack + onsager - mean)
        variance = damping * variance + (1.0 - damping) * fresh
        exists = mask[at >> 4]
        if exists != ALL_LANES:
            mean, variance = keep(exists, mean), keep(exists, variance) + keep(~exists, ABSENT)
        store(cavity_mean, at, mean)
        store(cavity_variance, at, variance)


@helper
def _update_duals(
    start: int, stop: int, dual: Floats, dual_variance: Floats, cavity_mean: Floats,
    cavity_variance: Floats, edge_precision: Floats, odds: Floats, omega: float, temperature: float,
) -> None:  # fmt: skip
    """Lines 7 to 10 on the duals: the SNIPE denoiser. Each has one factor: Σ² = T + Θ, R = a + w.

    As one loop this is a long chain of operations, of which a processor overlaps too few.
    """
    for at in range(start, stop, LANES):
        prefetch(dual, at + _AHEAD)
        precision = reciprocal(temperature + load(cavity_variance, at))
        field = load(dual, at) + load(cavity_mean, at)
        store(edge_precision, at, precision)
        store(odds, at - start, LOG2_E * omega - 0.5 * LOG2_E * field * field * precision)
    for at in range(start, stop, LANES):
        prefetch(dual_variance, at + _AHEAD)
        prefetch(cavity_mean, at + _AHEAD)
        store(odds, at - start, exp2(load(odds, at - start)))
    for at in range(start, stop, LANES):
        prefetch(cavity_variance, at + _AHEAD)
        odds_of_zero = load(odds, at - start)
        nonzero = reciprocal(1.0 + odds_of_zero)
        mean = nonzero * (load(dual, at) + load(cavity_mean, at))
        variance = mean * mean * odds_of_zero + nonzero * (temperature + load(cavity_variance, at))
        store(dual, at, mean)
        store(dual_variance, at, variance)


@helper
def _recall_precisions(
    start: int, stop: int, cavity_variance: Floats, edge_precision: Floats, temperature: float
) -> None:
    for at in range(start, stop, LANES):
        store(edge_precision, at, reciprocal(temperature + load(cavity_variance, at)))


@helper
def _update_pixels(
    start: int, stop: int, width: int, pitch: int, mask: Bits, image: Floats,
    image_variance: Floats, cavity_mean: Floats, cavity_variance: Floats, edge_precision: Floats,
    back_projection: Floats, data_precision: Floats, precision_step: int, temperature: float,
    sums: Doubles,
) -> None:  # fmt: skip
    """Lines 7 to 10 and 12 on the pixels, whose flat prior gives a = R and v = Σ²."""
    variances = changes = energies = splat(0.0)
    for at in range(start, stop, LANES):
        down = pitch + at
        prefetch(back_projection, at + _PIECE)
        prefetch(image, at + width + _PIECE)
        prefetch(image_variance, at + width + _PIECE)
        to_right, to_left = load(edge_precision, at), load(edge_precision, at - 1)
        to_lower = load(edge_precision, at + _PRECISION_PITCH)
        to_upper = reciprocal(temperature + load(cavity_variance, down - width))
        precision = load(data_precision, at * precision_step) + to_right + to_left
        variance = _masked(mask[at >> 4], reciprocal(precision + to_lower + to_upper))
        gradient = load(back_projection, at)
        gradient += to_left * load(cavity_mean, at - 1) - to_right * load(cavity_mean, at)
        gradient += to_upper * load(cavity_mean, down - width) - to_lower * load(cavity_mean, down)
        change = variance * gradient
        mean = load(image, at) + change
        store(image, at, mean)
        store(image_variance, at, variance)
        variances += variance
        changes += change * change
        energies += mean * mean
    sums[0] += total(changes)
    sums[1] += total(energies)
    sums[2] += total(variances)


@helper
def _learn_temperature(
    start: int, stop: int, step: int, mask: Bits, image: Floats, image_variance: Floats,
    dual: Floats, dual_variance: Floats,
) -> float:  # fmt: skip
    """Line 11: the sum of g over the edges of one direction."""
    estimates = splat(0.0)
    for at in range(start, stop, LANES):
        slack = load(image, at) - load(image, at + step) - load(dual, at)
        variance = load(image_variance, at) + load(image_variance, at + step)
        estimate = _twice_noise(slack * slack, variance + load(dual_variance, at))
        estimates += _masked(mask[at >> 4], estimate)
    return 0.5 * total(estimates)


@kernel(
    lambda n: {
        "image image_variance back_projection": n.pixels,
        "dual dual_variance cavity_mean cavity_variance": 2 * n.pitch,
        "data_precision": n.pixels if n.precision_step else LANES,
        "edge_mask": 2 * n.pitch // LANES,
        "pixel_mask": n.pixels // LANES,
        "sums": 8 * (n.chunks + n.seams),
    }
)
def sweep_lattice(
    chunk: int, seams: int, span: int, lag: int, pixels: int, width: int, pitch: int,
    edge_mask: Bits, pixel_mask: Bits, image: Floats, image_variance: Floats, dual: Floats,
    dual_variance: Floats, cavity_mean: Floats, cavity_variance: Floats, back_projection: Floats,
    data_precision: Floats, precision_step: int, sums: Doubles, learning: int, omega: float,
    temperature: float, damping: float,
) -> None:  # fmt: skip
    """Edges, pixels and T in one sweep, piece by piece, so that memory is crossed only once.

    T's sum trails the pixels by `lag`, a row or so. The chunk before needs the old values of this
    one's first `lag` pixels, so those wait for a second round, over the `seams`.
    """
    start = (chunk + seams) * span
    stop, own = min(pixels, start + span), shifted(sums, 8 * (chunk + seams))
    seam_end = min(start + lag, stop) if start else 0
    if seams:
        stop, first_pixel, learned = seam_end, start, start - lag
    else:
        first_pixel = learned = seam_end
        own[0] = own[1] = own[2] = own[3] = 0.0
    # 1 / (T + Θ) of one piece's edges, and of a vector before; and the odds that each is 0.
    precisions, odds = scratch(2 * _PRECISION_PITCH), scratch(_PIECE)
    for piece in range(start, stop, _PIECE):
        end = min(piece + _PIECE, stop)
        edge_precision = shifted(precisions, LANES - piece)
        for direction in range(0 if seams else 2):
            at = direction * pitch
            edges = (
                shifted(dual, at), shifted(dual_variance, at), shifted(cavity_mean, at),
                shifted(cavity_variance, at),
            )  # fmt: skip
            step, mask = width if direction else 1, shifted(edge_mask, at >> 4)
            _update_edges(
                piece, end, step, mask, image, image_variance, *edges, temperature, damping
            )
            own_precision = shifted(edge_precision, direction * _PRECISION_PITCH)
            _update_duals(piece, end, *edges, own_precision, odds, omega, temperature)
        # The edges before a chunk's start are another's, and only the seam's round may read them.
        known = piece if start and piece == start and not seams else piece - LANES
        _recall_precisions(
            known, end if seams else piece, cavity_variance, edge_precision, temperature
        )
        if seams:
            below = shifted(cavity_variance, pitch), shifted(edge_precision, _PRECISION_PITCH)
            _recall_precisions(piece, end, *below, temperature)
        _update_pixels(
            max(piece, first_pixel), end, width, pitch, pixel_mask, image, image_variance,
            cavity_mean, cavity_variance, edge_precision, back_projection, data_precision,
            precision_step, temperature, own,
        )  # fmt: skip
        settled = max(learned, end if end == (stop if seams else pixels) else end - lag)
        for direction in range(2 if learning else 0):
            at = direction * pitch
            own[3] += _learn_temperature(
                learned, settled, width if direction else 1, shifted(edge_mask, at >> 4), image,
                image_variance, shifted(dual, at), shifted(dual_variance, at),
            )  # fmt: skip
        learned = settled
