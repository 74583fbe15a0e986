"""Blurs, lensless cameras and projections, beside solvers whose parameters the truth chose."""

import itertools
import time
from dataclasses import replace

import matrices
import numpy as np
import scenes
from scenes import error_db
from scipy import ndimage, signal
from scipy.sparse.linalg import LinearOperator, cg

from scampi_cli import measure, reconstruct

from .faults import in_processes
from .tables import header, row

KINDS = ("diffuser", "Gaussian blur", "streak", "60 projections")
FIRST_SEED = 48_000
CASES = [(128, 20, "photograph"), (128, 40, "letters"), (128, 30, "beads"), (256, 30, "photograph")]
TV_STEPS = 250


def _camera(kind, random, shape):
    if kind == "60 projections":
        return {"matrix": matrices.sparse_projections(shape, 60)}
    if kind == "diffuser":
        return {"psf": matrices.diffuser_psf(random, shape)}
    point = np.pad([[1.0]], 8)
    return {"psf": np.eye(11) / 11 if kind == "streak" else ndimage.gaussian_filter(point, 2)}


def oracle(solve, first, truth, factor=3.0):
    """Walks from the first weight while the error falls. Only the best run is timed."""
    runs = {}

    def error(power):
        if power not in runs:
            started = time.process_time()
            image = solve(first * factor**power).reshape(truth.shape)
            runs[power] = error_db(image, truth), time.process_time() - started
        return runs[power][0]

    at, step = 0, 1 if error(1) < error(0) else -1
    while error(at + step) < error(at) - 0.02:
        at += step
    return min(runs.values())


def _tikhonov(made, truth, gain):
    operator, size = made.operator, truth.size

    def solve(weight):
        def normal(x):
            penalty = -ndimage.laplace(x.reshape(truth.shape)).ravel()
            return operator.rmatvec(operator.matvec(x)) + weight * penalty

        system = LinearOperator((size, size), normal, dtype=float)
        return cg(system, operator.rmatvec(made.y), rtol=1e-7, maxiter=300)[0]

    return oracle(solve, 1e-3 * gain**2, truth)


def _pyproximal(made, truth, gain, deviation):
    """Chambolle and Pock's method on [A; ∇], with the picture kept at or above 0."""
    import pylops
    import pyproximal

    own = made.operator
    scaled = pylops.FunctionOperator(
        lambda x: own.matvec(x) / gain, lambda y: own.rmatvec(y) / gain, *own.shape
    )

    def solve(weight):
        balance = 30 * weight  # without it, the steps would suit only one of the two terms
        gradient = pylops.Gradient(truth.shape, kind="forward") * (1 / 8**0.5)
        terms = [pyproximal.L2(b=made.y / gain), pyproximal.L21(2, weight * 8**0.5)]
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0, np.inf), pyproximal.VStack(terms, [made.y.size, 2 * truth.size]),
            pylops.VStack([scaled, gradient]), np.full(truth.size, truth.mean()),
            0.7 / balance, 0.7 * balance, niter=TV_STEPS,
        )  # fmt: skip

    return oracle(solve, 0.1 * deviation / gain, truth)


def _filters(made, psf, truth):
    from skimage import restoration

    reach = len(psf)
    sensor, frame = np.pad(made.y.reshape(truth.shape), reach), (slice(reach, -reach),) * 2
    # The filters take the picture to be periodic, so it gets the light that left the frame.
    spilt = signal.fftconvolve(np.pad(sensor[frame], reach), psf, "same")
    spilt[frame] = sensor[frame]
    return (
        oracle(lambda w: restoration.wiener(spilt, psf, w, clip=False)[frame], 0.01, truth),
        oracle(
            lambda steps: restoration.richardson_lucy(spilt.clip(0), psf, int(steps) + 1)[frame],
            10, truth, 2.0,
        ),
    )  # fmt: skip


def _compared(numbered):
    seed, (kind, (side, isnr, subject)) = numbered
    random, shape = np.random.RandomState(seed), (side, side)
    truth = scenes.photograph(random, shape, scenes.SET11)
    truth = truth if subject == "photograph" else scenes.target(random, shape, subject)
    made = measure(truth, **(camera := _camera(kind, random, shape)))
    deviation = made.operator.matvec(truth - truth.mean()).std() * 10 ** (-isnr / 20)
    made = replace(made, y=made.y + deviation * random.randn(made.y.size), noise_variance=None)
    flat = np.ones(truth.size)
    gain = float(made.operator.rmatvec(made.operator.matvec(flat)).max()) ** 0.5
    ours = (reconstruct(made, method=name, threads=1) for name in ("auto", "scampi", "dct"))
    return [
        *((error_db(one.image, truth), one.seconds) for one in ours),
        _pyproximal(made, truth, gain, deviation),
        _tikhonov(made, truth, gain),
        *(_filters(made, camera["psf"], truth) if kind in KINDS[1:3] else [(np.nan, np.nan)] * 2),
    ]


def cameras():
    cases = list(enumerate(itertools.product(KINDS, CASES), FIRST_SEED))
    results = np.reshape(in_processes(_compared, cases), (len(KINDS), len(CASES), -1, 2))
    header(
        "PSNR in dB (seconds)", "`auto`", "The default", "`dct`", "PyProximal TV", "Tikhonov",
        "Wiener", "Richardson-Lucy", "`auto` over Tikhonov, at least",
    )  # fmt: skip
    for kind, found in zip(KINDS, results, strict=True):
        cells = (f"{-e:.1f} ({t:.2g})" if t == t else "" for e, t in found.mean(axis=0))
        row(kind, *cells, f"{np.min(found[:, 4, 0] - found[:, 0, 0]):.1f}")
