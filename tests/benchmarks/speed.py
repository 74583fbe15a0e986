"""Time and memory, as ratios taken in one run."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fht_cpu
import twins
from support import COMMAND, SAMPLES, TUNED, sample, scampi

from scampi_cli import measure, reconstruct
from scampi_cli.kernels.hadamard import plan_transform
from scampi_cli.kernels.runtime.tasks import buffer

from .tables import header, row

CAMERA = SAMPLES / "camera.png"
PEAK_OF_CHILD = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
SOLVES = [
    ("300 Scampi iterations", {"paper": True, "tol": 0}, "Y/25", "Y/50"),
    ("300 GrAMPA iterations", {"method": "grampa", "paper": True, "tol": 0}, "Y/25", "Y/50"),
    ("`scampi`", {}, "Y/6", "Y/15"),
    ("`grampa`", {"method": "grampa"}, "", ""),
    ("`tv`", {"method": "tv"}, "Y/6", "Y/15"),
    ("`dct`", {"method": "dct"}, "Y/15", "Y/40"),
    ("`nonlocal`", {"method": "nonlocal"}, "Y", "Y/4"),
    ("`auto`", {"method": "auto"}, "2 Y", "Y/2"),
]


def seconds(work, repeats=1):
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - started) / repeats


def best(work, *arguments, tries=3, **options):
    return min(seconds(functools.partial(work, *arguments, **options)) for _ in range(tries))


def camera(side=512):
    return measure(sample("camera", (side, side)), rate=0.25, isnr=30)


def yardstick():
    made = camera()
    rows, permutation = made._operator.rows, made._operator.permutation
    return best(twins.scampi, made.y, made.shape, rows, permutation, 300, tries=1)


def speed():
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
    # A shared machine's pace drifts, so each round has a Y of its own.
    rounds = [
        (yardstick(), [best(reconstruct, camera(), **options) for _, options, *_ in SOLVES])
        for _ in range(3)
    ]
    print(f"\nY = {statistics.median(y for y, _ in rounds):.1f} s")
    header("512×512, rate 0.25", "Seconds", "Ratio", "Range", "Must reach", "Aim")
    for at, (name, _, *targets) in enumerate(SOLVES):
        low, middle, high = sorted(y / taken[at] for y, taken in rounds)
        taken = statistics.median(taken[at] for _, taken in rounds)
        row(name, taken, f"Y/{middle:.1f}", f"{low:.1f} to {high:.1f}", *targets)
    header("Milliseconds", *TUNED)
    for side in (32, 64, 128):
        row(
            f"{side}×{side}",
            *(round(1e3 * best(reconstruct, camera(side), method=method)) for method in TUNED),
        )


def startup():
    y = yardstick()
    header("Whole command", "Seconds", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        fresh = {
            "cwd": folder,
            "env": {**os.environ, "SCAMPI_CACHE_DIR": folder, "XDG_CACHE_HOME": folder},
        }
        for name, tries, *arguments in [
            ("`--help`", 3, "--help"),
            ("`measure`", 3, "measure", CAMERA, "--isnr", 30, "-o", "a.npz"),
            ("`reconstruct`, first run", 1, "reconstruct", "a.npz", "-o", "a.png"),
            ("`reconstruct`, later runs", 3, "reconstruct", "a.npz", "-o", "a.png"),
            (
                "`reconstruct --paper --max-iter 1`",
                3,
                "reconstruct",
                "a.npz",
                "--paper",
                "--max-iter",
                1,
                "-o",
                "a.npy",
            ),
        ]:
            taken = best(scampi, *arguments, tries=tries, **fresh)
            row(name, taken, f"Y/{y / taken:.1f}")
        grid = ["sweep", CAMERA, "--isnr", 30, "--seed", ",".join(map(str, range(24)))]
        rounds = []
        for turn in range(3):
            one = best(scampi, *grid, "--threads", 1, "-o", f"one{turn}", tries=1, **fresh)
            two = best(scampi, *grid, "--jobs", 2, "-o", f"two{turn}", tries=1, **fresh)
            rounds.append((one / two, two))
        (low, _), (gain, two), (high, _) = sorted(rounds)
        row("`sweep --jobs 2`, 24 runs", two, f"{gain:.2f}× one thread ({low:.2f} to {high:.2f})")


def _solve_apart(folder, side, options):
    """The solve's seconds, and the whole process's peak bytes for each pixel."""
    arguments = f"reconstruct {side}.npz -q -o out.npy --report run.json {options}".split()
    # A child inherits its parent's peak, so a small process stands between.
    between = [sys.executable, "-c", PEAK_OF_CHILD, *COMMAND, *arguments]
    kilobytes = int(subprocess.check_output(between, cwd=folder))
    report = json.loads(Path(folder, "run.json").read_text())
    return report["seconds"]["solve"], round(kilobytes * 1024 / side**2)


def scale():
    sides = (512, 2048, 4096)
    header("Seconds, peak bytes a pixel", *(f"{side}×{side}" for side in sides))
    with tempfile.TemporaryDirectory() as folder:
        for side in sides:
            scampi(
                "measure",
                CAMERA,
                "--resize",
                f"{side}x{side}",
                "--isnr",
                30,
                "-o",
                f"{side}.npz",
                cwd=folder,
            )
        for method in ("direct", *TUNED):
            solves = (_solve_apart(folder, side, f"--method {method}") for side in sides)
            row(f"`{method}`", *(f"{taken:.1f} s, {peak} B" for taken, peak in solves))
    costs = []
    for side in sides:
        marks = []
        reconstruct(
            camera(side),
            paper=True,
            tol=0,
            max_iter=20 + 200 * (side == 512),
            on_step=lambda marks=marks: marks.append(time.perf_counter()),
        )
        costs.append((marks[-1] - marks[2]) / (len(marks) - 3) / side**2)
    row(
        "A Scampi pixel-iteration",
        *(f"{1e9 * cost:.1f} ns, {cost / costs[0]:.1f}×" for cost in costs),
    )
