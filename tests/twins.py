"""Plain float64 NumPy versions of the kernels, written from the equations and sharing no code."""

import numpy as np


def fwht(x):
    x = np.array(x, float)
    out, half = np.empty_like(x), x.size // 2
    for _ in range(x.size.bit_length() - 1):
        np.add(x[::2], x[1::2], out=out[:half])
        np.subtract(x[::2], x[1::2], out=out[half:])
        x, out = out, x
    return x


def hadamard_matrix(rows, permutation):
    """The contract's formula, entry by entry."""
    size = len(permutation)
    matrix = np.empty((len(rows), size))
    matrix[:, permutation] = [[(-1) ** int(i & j).bit_count() for j in range(size)] for i in rows]
    return matrix / np.sqrt(size)


def on_edges(x, sign):
    return np.concatenate([(x[:, :-1] + sign * x[:, 1:]).ravel(), (x[:-1] + sign * x[1:]).ravel()])


def on_pixels(edges, shape, sign):
    height, width = shape
    across = edges[: height * (width - 1)].reshape(height, width - 1)
    down = edges[height * (width - 1) :].reshape(height - 1, width)
    out = np.zeros(shape)
    out[:, :-1] += across
    out[:, 1:] += sign * across
    out[:-1] += down
    out[1:] += sign * down
    return out


def scampi(y, shape, rows, permutation, iterations, omega=0.0):
    """The published iteration. 300 of these at 512x512 and rate 0.25 take the yardstick Y."""
    size, pixels, count = len(permutation), shape[0] * shape[1], len(y)
    edges = 2 * pixels - sum(shape)

    def forward(x):
        return fwht(np.pad(x.ravel(), (0, size - pixels))[permutation])[rows] / np.sqrt(size)

    def adjoint(s):
        spectrum, out = np.zeros(size), np.empty(size)
        spectrum[rows] = s
        out[permutation] = fwht(spectrum) / np.sqrt(size)
        return out[:pixels].reshape(shape)

    def learned(chi, spread):
        return np.mean(chi**2 + np.abs(chi) * np.sqrt(chi**2 + 4 * spread)) / 2

    noise = temperature = 0.1
    a, d = np.zeros(shape), np.zeros(edges)
    z, z_edge, w, w_edge = np.zeros(count), np.zeros(edges), np.zeros(count), np.zeros(edges)
    spread, spread_edge = 0.1 * pixels / size, np.full(edges, 0.3)
    theta = theta_edge = 0.1 * pixels / count
    for _ in range(iterations):
        w = 0.1 * w + 0.9 * (z - spread * (y - w) / (noise + theta))
        w_edge = 0.1 * w_edge + 0.9 * (z_edge + spread_edge * w_edge / (temperature + theta_edge))
        theta, theta_edge = 0.1 * theta + 0.9 * spread, 0.1 * theta_edge + 0.9 * spread_edge
        sigma = temperature + theta_edge
        v = 1 / (count / size / (noise + theta) + on_pixels(1 / sigma, shape, 1))
        a = a + v * (adjoint((y - w) / (noise + theta)) - on_pixels(w_edge / sigma, shape, -1))
        field = d + w_edge
        odds = np.exp(np.maximum(omega - field**2 / (2 * sigma), -700))
        d = field / (1 + odds)
        d_variance = d**2 * odds + sigma / (1 + odds)
        z, z_edge = forward(a), on_edges(a, -1) - d
        spread, spread_edge = v.sum() / size, on_edges(v, 1) + d_variance
        noise = 0.9 * noise + 0.1 * learned(y - z, spread)
        temperature = 0.9 * temperature + 0.1 * learned(z_edge, spread_edge)
    return a


def sliding_dct(noisy, level, pilot=None):
    """Every 8x8 patch of the mirrored planes, thresholded or Wiener-filtered, averaged back."""
    basis = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8) / 2
    basis[0] /= np.sqrt(2)
    margins = ((0, 0), (7, 7), (7, 7))
    canvas = np.pad(noisy, margins, mode="symmetric")
    guide = canvas if pilot is None else np.pad(pilot, margins, mode="symmetric")
    sums, weights = np.zeros_like(canvas), np.zeros_like(canvas)
    for top, left in np.ndindex(canvas.shape[1] - 7, canvas.shape[2] - 7):
        patch = np.s_[:, top : top + 8, left : left + 8]
        spectrum, guiding = (basis @ planes[patch] @ basis.T for planes in (canvas, guide))
        power = np.sum(guiding**2, axis=0)
        ratio = (power / level**2) ** (4 if pilot is None else 1)
        gain = ratio / (ratio + 1)
        shrunk = gain * guiding * np.sum(guiding * spectrum, axis=0) / (power + 1e-300)
        gain[0, 0], shrunk[:, 0, 0] = 1, spectrum[:, 0, 0]
        weight = 1 / np.sum(gain**2)
        sums[patch] += weight * basis.T @ shrunk @ basis
        weights[patch] += weight
    return (sums / weights)[:, 7:-7, 7:-7]


def patch_distances(canvas, top, left, side):
    """From one patch to each of the 32x32 around it, by their corners."""
    first = [
        min(max(at - 16, 0), n - side - 31) for at, n in zip((top, left), canvas.shape, strict=True)
    ]
    patches = np.lib.stride_tricks.sliding_window_view(canvas, (side, side))
    near = patches[first[0] : first[0] + 32, first[1] : first[1] + 32]
    distances = np.sum((near - patches[top, left]) ** 2, axis=(2, 3))
    return {(first[0] + i, first[1] + j): d for (i, j), d in np.ndenumerate(distances)}


def shrink_groups(canvas, groups, footprint, deviation, removed_share):
    """Each group's singular values shrunk through a real SVD, averaged back."""
    down, across = np.nonzero(footprint)
    edge = (np.sqrt(down.size) + np.sqrt(63)) ** 2 * deviation**2
    sums, counts = np.zeros_like(canvas), np.zeros_like(canvas)
    for tops, lefts in groups:
        places = tops[:, None] + down, lefts[:, None] + across
        u, s, vt = np.linalg.svd(canvas[places] - canvas[places].mean(axis=0), full_matrices=False)
        np.add.at(sums, places, u * (s * removed_share(2 * edge / (s**2 + edge) - 1)) @ vt)
        np.add.at(counts, places, 1)
    return canvas - sums / np.maximum(counts, 1)


def fourier_rows(operator):
    (height, width), rows = operator.shape, []
    r, c = np.mgrid[:height, :width]
    for u, v in operator.frequencies:
        phase = (2 * np.pi * (u * r / height + v * c / width)).ravel()
        rows += [np.cos(phase)] + [np.sin(phase)] * bool(2 * u % height or 2 * v % width)
    return np.array(rows) * np.sqrt(2 / r.size)


def haar_pattern(u, v, height, width):
    """Entry (u, v) of Mallat's table, for sides that are powers of two."""
    down, across = height, width
    while (u, v) != (0, 0) and u < max(down // 2, 1) and v < max(across // 2, 1):
        down, across = max(down // 2, 1), max(across // 2, 1)
    lines = []
    for index, part, side in ((u, down, height), (v, across, width)):
        cells = 1 if (u, v) == (0, 0) else max(part // 2, 1)
        line = np.zeros((cells, side // cells))
        line[index % cells] = 1
        line[index % cells, side // cells // 2 :] *= -1 if index >= cells else 1
        lines.append(line.ravel())
    return np.outer(*lines)


def haar_rows(operator):
    height, width = (1 << (side - 1).bit_length() for side in operator.shape)
    patterns = np.array([haar_pattern(*divmod(at, width), height, width) for at in operator.places])
    seen = patterns[:, : operator.shape[0], : operator.shape[1]]
    return seen.reshape(len(seen), -1) / np.sqrt(height * width)


PATTERNS = {
    "fourier": fourier_rows,
    "haar": haar_rows,
    "raster": lambda operator: np.eye(np.prod(operator.shape))[operator.places],
}


def _convolved(maps, filters, stride=1):
    windows = np.lib.stride_tricks.sliding_window_view(maps, filters.shape[2:], axis=(1, 2))
    return np.einsum("irchw,oihw->orc", windows[:, ::stride, ::stride], filters, optimize=True)


def network(weights, noisy, deviation):
    """The trained denoiser, layer by layer, for sides that are multiples of 8."""
    weights = {name: weights[name].astype(float) for name in weights}

    def same(maps, name):
        return _convolved(np.pad(maps, ((0, 0), (1, 1), (1, 1))), weights[name])

    def block(maps, name):
        return maps + same(np.maximum(same(maps, f"{name}.first"), 0), f"{name}.second")

    def up(maps, name):
        finer = np.einsum("irc,iohw->orhcw", maps, weights[name])
        return finer.reshape(len(finer), 2 * maps.shape[1], -1)

    edged = np.pad(noisy / deviation, 2, "reflect")
    packed = np.array([edged[row::2, column::2] for row in (0, 1) for column in (0, 1)])
    stem = weights["stem"] - weights["stem"].mean(axis=(1, 2, 3), keepdims=True)
    half = block(_convolved(packed, stem) + weights["stem.bias"][:, None, None], "half_in")
    quarter = block(_convolved(half, weights["down_quarter"], 2), "quarter_in")
    eighth = block(block(_convolved(quarter, weights["down_eighth"], 2), "eighth_in"), "eighth_out")
    quarter = block(quarter + up(eighth, "up_quarter"), "quarter_out")
    noise = same(block(half + up(quarter, "up_half"), "half_out"), "tail")
    return noisy - deviation * noise.reshape(2, 2, *noise.shape[1:]).transpose(2, 0, 3, 1).reshape(
        noisy.shape
    )
