"""Plain float64 NumPy versions of the kernels, written from the equations and sharing no code."""

import numpy as np


def fwht(x):
    size, gap = x.size, 1
    while gap < size:
        pairs = x.reshape(-1, 2, gap)
        x = np.stack([pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]], axis=1)
        gap *= 2
    return x.reshape(size)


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
