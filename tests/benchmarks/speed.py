"""Time and memory, as ratios taken in one run."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import fht_cpu
import numpy as np
import skimage.data
import twins
from support import COMMAND, DATA, SAMPLES, TUNED, sample, scampi

from scampi_cli import measure, reconstruct, save
from scampi_cli.kernels.hadamard import plan_transform
from scampi_cli.kernels.runtime.tasks import buffer
from scampi_cli.solvers.corrections import loop

from .tables import header, row

CAMERA = SAMPLES / "camera.png"
PICTURES = ("chelsea", "ihc", "motorcycle_left", "gravel")  # no constant was set on these
PEAK_OF_CHILD = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
REAL_CAMERAS = {
    "64×64, zigzag in pairs": "wing/ala1_181125.txt --shape 64x64 --patterns jpeg-zigzag --pairs",
    "264×264, in tiles": "block/cameraman_tiles.csv --matrix block/phi_0_10_1089.mat "
    "--shape 264x264 --block 33 --layout column",
    "150×200, lensless": "lensless/hand.tif --psf lensless/psf.tif --shape 150x200",
}
SOLVES = {
    "300 Scampi iterations": {"paper": True, "tol": 0},
    **{f"`{method}`": {"method": method} for method in TUNED},
}


def seconds(work, repeats=1):
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def best(work, *arguments, tries=3, **options):
    return min(seconds(functools.partial(work, *arguments, **options)) for _ in range(tries))


def photograph(name, shape, mode="L"):
    """One of the pictures that come with scikit-image."""
    return sample(name, shape, mode, Path(skimage.data.data_dir))


def as_imported(name, side, **options):
    """As a lab has its readings: with no Δ and no value range."""
    made = measure(photograph(name, (side, side)), **{"isnr": 30, **options})
    return replace(made, noise_variance=None, value_range=None)


def camera(side=512):
    return measure(sample("camera", (side, side)), rate=0.25, isnr=30)


def yardstick():
    made = camera()
    rows, permutation = made._operator.rows, made._operator.permutation
    return best(twins.scampi, made.y, made.shape, rows, permutation, 300, tries=1)


def transform():
    header("FWHT length", "Ours, µs", "fht-cpu, µs", "Times faster")
    for power in range(12, 25, 2):
        data, repeats = buffer(1 << power), max(1, 1 << 22 >> power)
        data[:] = 0  # zeros stay finite, and writing them gives the array its pages
        ours, peer = plan_transform(data), functools.partial(fht_cpu.fht, data, num_threads=1)
        ours, peer = map(
            min,
            zip(
                *[(seconds(ours, repeats), seconds(peer, repeats)) for _ in range(15)], strict=True
            ),
        )
        row(f"2^{power}", 1e6 * ours, 1e6 * peer, peer / ours)


def _cost_of_looking(made):
    """The time of `dct`, over its time with no look for any fault, and with none for motion."""
    solve, rounds = functools.partial(reconstruct, made, method="dct"), []
    but_motion = [step for step in loop.STEPS if step is not loop.correct_motion]
    for _ in range(7):
        whole, bare = seconds(solve), seconds(functools.partial(solve, correct="none"))
        with mock.patch.object(loop, "STEPS", but_motion):
            rounds.append((whole, bare, seconds(solve)))
    whole, *without = np.median(rounds, axis=0)
    return whole / np.array(without)


def speed():
    """A shared machine's pace drifts, so plain NumPy is timed before and after."""
    archives, before = [as_imported(name, 512) for name in PICTURES], yardstick()
    taken = {
        title: [best(reconstruct, made, tries=2, **options) for made in archives]
        for title, options in SOLVES.items()
    }
    faults, motion = np.max([_cost_of_looking(made) for made in archives], axis=0) - 1
    unit = min(before, yardstick())
    header("512×512, rate 0.25", "Seconds: median", "Worst", "Times faster than NumPy, at worst")
    row("300 Scampi iterations in NumPy", unit, "", 1)
    for title, own in taken.items():
        row(title, statistics.median(own), max(own), f"{unit / max(own):.1f}")
    print(f"\nLooking for faults adds up to {faults:.0%} to `dct`; for motion, {motion:.0%}.")


def operators():
    matrix = np.random.RandomState(0).standard_normal((2048, 4096))
    made = measure(sample("camera", (64, 64)), matrix=matrix, isnr=30)
    rounds = [
        (best(reconstruct, made, tries=2), best(np.matmul, matrix, matrix.T, tries=2))
        for _ in range(3)
    ]
    taken, ratio = np.median([(ours, ours / gram) for ours, gram in rounds], axis=0)
    print(f"\nA dense 2048×4096 matrix: {taken:.1f} s, {ratio:.1f} times NumPy's AAᵀ.")


def startup():
    header("Whole command", "Seconds", "Times the import of Click and NumPy")
    with tempfile.TemporaryDirectory() as folder:
        fresh = {"cwd": folder, "env": {**os.environ, "SCAMPI_CACHE_DIR": folder}}
        fresh["env"]["XDG_CACHE_HOME"] = folder
        save(camera(), Path(folder, "large.npz"))
        save(camera(32), Path(folder, "small.npz"))
        importing = functools.partial(subprocess.run, [sys.executable, "-c", "import click, numpy"])
        for name, tries, arguments in [
            ("`reconstruct` at 512×512, which first compiles", 1, "large.npz"),
            ("`reconstruct` at 512×512", 3, "large.npz"),
            ("`reconstruct` at 32×32", 15, "small.npz"),
            ("`--help`", 15, None),
        ]:
            words = ["reconstruct", arguments, "-o", "a.png"] if arguments else ["--help"]
            command = functools.partial(scampi, *words, **fresh)
            taken, unit = np.min([(seconds(command), seconds(importing)) for _ in range(tries)], 0)
            row(name, taken, taken / unit)
        grid = ["sweep", CAMERA, "--isnr", 30, "--seed", ",".join(map(str, range(24)))]
        ratio = statistics.median(
            best(scampi, *grid, "--threads", 1, "-o", f"one{turn}", tries=1, **fresh)
            / best(scampi, *grid, "--jobs", 2, "-o", f"two{turn}", tries=1, **fresh)
            for turn in range(3)
        )
        print(f"\n`sweep --jobs 2` on 24 runs is {ratio:.2f} times as fast as one thread.")


def _solve_apart(folder, side, options):
    """The solve's seconds, and the whole process's peak megabytes."""
    arguments = f"reconstruct {side}.npz -q -o out.npy --report run.json {options}".split()
    # A child inherits its parent's peak, so a small process stands between.
    between = [sys.executable, "-c", PEAK_OF_CHILD, *COMMAND, *arguments]
    kilobytes = int(subprocess.check_output(between, cwd=folder))
    report = json.loads(Path(folder, "run.json").read_text())
    return report["seconds"]["solve"], round(kilobytes * 1024 / 1e6)


def scale():
    sides = (32, 128, 512, 4096)
    header("Seconds, peak MB", *(f"{side}×{side}" for side in sides))
    rows = {"scrambled": ("scampi", "dct"), "zigzag": ("dct",)}
    with tempfile.TemporaryDirectory() as folder:
        for patterns, methods in rows.items():
            for side in sides:
                save(as_imported("camera", side, patterns=patterns), Path(folder, f"{side}.npz"))
            for method in methods:
                solves = (_solve_apart(folder, side, f"--method {method}") for side in sides)
                row(f"`{method}`, {patterns}", *(f"{t:.2f} s, {peak} MB" for t, peak in solves))
        if not (DATA / "cameras").is_dir():
            return
        header("A real camera", "The default", "`dct`")
        for title, words in REAL_CAMERAS.items():
            scampi("import", *words.split(), "-o", Path(folder, "real.npz"), cwd=DATA / "cameras")
            solves = (_solve_apart(folder, "real", f"--method {one}") for one in ("scampi", "dct"))
            row(title, *(f"{t:.2f} s, {peak} MB" for t, peak in solves))
