"""Hot kernels on one thread, beside what memory traffic or arithmetic allows."""

import collections
import math
import time
from unittest import mock

import numpy as np
from support import sample
from threadpoolctl import threadpool_limits

from scampi_cli import measure, reconstruct
from scampi_cli.kernels.network import SHAPES, Network
from scampi_cli.kernels.patch_groups import PatchGroups
from scampi_cli.kernels.runtime.tasks import Task
from scampi_cli.kernels.runtime.thread_pool import threads
from scampi_cli.kernels.sliding_dct import SlidingDct
from scampi_cli.solvers.methods import learned

from .speed import best, camera
from .tables import header, row


def _tasks_of(made, **options):
    """For each task that runs often: its arrays, and its quickest tenth's seconds."""
    call, seen = Task.__call__, collections.defaultdict(list)

    def timed(task, **scalars):
        started = time.perf_counter()
        call(task, **scalars)
        seen[task].append(time.perf_counter() - started)

    with mock.patch.object(Task, "__call__", timed):
        reconstruct(made, threads=1, tol=0, max_iter=100, correct="none", **options)
    return [
        ([a for a in task._arrays.values() if isinstance(a, np.ndarray)], np.quantile(taken, 0.1))
        for task, taken in seen.items()
        if len(taken) >= 100
    ]


def _streaming(tasks):
    """The limit is for NumPy to read each task's arrays once, in the same order."""
    views = [one.reshape(-1).view(np.uint8) for arrays, _ in tasks for one in arrays]
    return sum(t for _, t in tasks), best(lambda: [v.max() for v in views if v.size], tries=30)


def _network():
    """The limit is its convolutions' products at the rate of BLAS; Winograd's form needs fewer."""
    shrinks = {"down_quarter": 4, "up_half": 4, "down_eighth": 8, "up_quarter": 8}
    shrinks |= {name: 4 for name in SHAPES if name.startswith("quarter")}
    shrinks |= {name: 8 for name in SHAPES if name.startswith("eighth")}
    products = sum(math.prod(s) * (512 / shrinks.get(name, 2)) ** 2 for name, s in SHAPES.items())
    square, noisy = np.ones((1024, 1024), np.float32), np.float32(sample("camera")).ravel()
    with threads(1), threadpool_limits(1):
        network = Network(learned.layers(learned.WEIGHTS), (512, 512))
        taken = best(network.denoise, noisy, 25.0, noisy.copy(), tries=15)
        return taken, products * best(np.matmul, square, square, tries=15) / 1024**3


def _patches():
    """The limits count the operations of each patch's transforms, and of each group's products."""
    noisy, square = np.float32(sample("camera")), np.ones((1024, 1024), np.float32)
    with threads(1), threadpool_limits(1):
        sliding, groups = SlidingDct(noisy.shape), PatchGroups(noisy.shape, 6, 4)
        groups.match(noisy)
        each = best(np.matmul, square, square, tries=15) / 1024**3
        # Down a patch's eight columns: a transform (36), eight gains (13 each), and back (44).
        operations = 8 * (36 + 8 * 13 + 44) * noisy.size
        yield (
            "The sliding DCT, one pass",
            best(sliding.threshold, [noisy.ravel()], 50.0, tries=15),
            operations * each,
        )
        # For 64 patches of 32 pixels: the Gram matrix, an inverse, four products, and the result.
        operations = (2 * 64 + 5 * 32) * 32**2 * (groups.matches.size // 64)
        yield (
            "Patch groups",
            best(groups.shrink, noisy, 20.0, noisy.copy(), tries=5),
            operations * each,
        )


def kernels():
    matrix = np.random.RandomState(0).standard_normal((2048, 4096))
    dense = measure(sample("camera", (64, 64)), matrix=matrix, isnr=30)
    header("One step at 512×512", "Milliseconds", "Limit", "Set by")
    for title, made, options in [
        ("Scampi", camera(), {"paper": True}),
        ("GrAMPA", camera(), {"paper": True, "method": "grampa"}),
        ("TV", camera(), {"method": "tv", "weight": 1e-3}),
        ("TV, a dense 2048×4096 matrix", dense, {"method": "tv", "weight": 1e-3}),
    ]:
        row(title, *(1e3 * float(one) for one in _streaming(_tasks_of(made, **options))), "memory")
    for title, taken, limit in _patches():
        row(title, 1e3 * taken, 1e3 * limit, "arithmetic")
    row("The network", *(1e3 * one for one in _network()), "arithmetic")
