"""Speed on what labs have: readings with no Δ and no value range. The worst case counts."""

import functools
import subprocess
import tempfile

import matrices
import numpy as np
import set_ups
from scipy import io
from support import COMMAND, DATA

from scampi_cli import import_readings, reconstruct

from .speed import PICTURES, as_imported, best, photograph, seconds
from .tables import header, row


def mirror_scan(name):
    """The size of the Rice camera's, with a drift and a few outliers."""
    random = np.random.RandomState(0)
    matrix = random.randint(0, 2, (4170, 4096), np.uint8)
    y = matrices.readings(random, matrix, photograph(name, (64, 64)) / 255, 30)
    spread = y.std()
    y += spread * np.sin(np.linspace(0, 5, y.size))
    y[random.choice(y.size, 6)] += 8 * spread
    return import_readings(y, matrix=matrix, shape=(64, 64))


def tablet_video():
    folder = DATA / "cameras/tablet"
    cells = io.loadmat(folder / "touch-hand32x32_22cm_20fps_1925.mat")["measall"]
    return import_readings(
        np.array([one.ravel() for one in cells.ravel()], float), shape=(32, 32), frames="rows",
        indices=folder / "indices496.txt", basis="sequency", one_based=True, layout="column",
    )  # fmt: skip


def _solve(made, tries=2, **options):
    return best(reconstruct, made, tries=tries, **{"method": "dct", **options})


def _ordered(patterns, name):
    both = [as_imported(name, 512, patterns=one) for one in (patterns, "scrambled")]
    return np.min([[_solve(made, 1) for made in both] for _ in range(3)], axis=0)


def _dense(name):
    made = mirror_scan(name)
    matrix = made._operator.matrix.astype(float)
    return _solve(made, 1, method="scampi"), best(np.matmul, matrix, matrix.T, tries=2)


def _video(_):
    return _solve(made := tablet_video()), _solve(made, correct="none")


def _sparse(name):
    return [
        _solve(as_imported(name, 128, matrix=matrices.sparse_projections((128, 128), views)), 1)
        for views in (200, 20)
    ]


def _error_map(name):
    return _solve(made := as_imported(name, 128), error_map=True), _solve(made)


def _watch(name):
    """From the last line of a burst of readings, through a pipe, to that picture's report."""
    values = set_ups.as_shown(photograph(name, (64, 64)) / 255, "scrambled", "pairs", 1280)
    values += np.random.RandomState(0).normal(0, 0.3, values.size)
    options, waits = {"shape": (64, 64), "patterns": "scrambled", "pairs": True}, []
    words = "watch - --shape 64x64 --patterns scrambled --pairs -q -o live.png --report -".split()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([*COMMAND, *words], cwd=folder, **pipes) as process,
    ):
        for burst in np.split(values, range(2048, values.size, 128)):
            process.stdin.write("".join(f"{value:.3f}\n" for value in burst))
            process.stdin.flush()
            waits.append(seconds(process.stdout.readline))
        process.communicate()
    return np.median(waits[1:]), _solve(import_readings(values[:2304], **options), 3)


ROWS = {
    **{
        f"`dct` at 512×512, {patterns} | scrambled patterns": functools.partial(_ordered, patterns)
        for patterns in ("zigzag", "fourier", "haar")
    },
    "A 4170×4096 matrix of 0 and 1, with drift and outliers | forming AAᵀ in float64": _dense,
    "A real video, 37 frames of 32×32, `dct` | `--correct none`": _video,
    "200 projections at 128×128, `dct` | 20 projections": _sparse,
    "`--error-map` at 128×128, `dct` | the solve alone": _error_map,
    "`watch` at 64×64, from a reading to its picture | one `dct` solve": _watch,
}


def labs():
    header("Work", "Against", "Seconds", "Worst ratio")
    for title, timed in ROWS.items():
        if timed is _video and not (DATA / "cameras").is_dir():
            continue
        pairs = map(timed, PICTURES[: 1 if timed is _video else None])
        ours, unit = max(pairs, key=lambda pair: pair[0] / pair[1])
        row(title, ours, f"{ours / unit:.1f}")
