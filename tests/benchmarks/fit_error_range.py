"""Fits `solvers/assessment/error_range.json` to random scans of training pictures and targets.

    PYTHONPATH=tests python -m benchmarks.fit_error_range patterns 10500
    PYTHONPATH=tests python -m benchmarks.fit_error_range cameras 900

No test picture is used, and the seeds lie apart from those of the benchmarks.
"""

import functools
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

import matrices
import numpy as np
import scenes
from PIL import Image
from scipy import ndimage, optimize
from support import DATA

from scampi_cli import import_readings, measure, reconstruct
from scampi_cli.solvers.assessment import concerns, error_range, quality

FIRST_SEEDS = {"patterns": 1_000_000, "cameras": 2_000_000}
FIRST_SIMULATION = 1_009_000  # from here, as users simulate: larger, and often with no noise
# The high end is the promise. The error of a simple scene can be far below any estimate, so the
# low end is set where the range stays narrow enough to be of use.
PERCENTILES = {"patterns": [0.14, 0.5, 0.955], "cameras": [0.1, 0.5, 0.98]}
RIDGES = {"patterns": 1.2, "cameras": 3.0}  # fewer cases need a stiffer fit
HIDDEN, MEMBERS = 12, 3
PATTERNS = {
    "scrambled": 10, "zigzag": 14, "cake-cutting": 9, "fourier": 10, "haar": 10, "complete": 16,
    "natural": 1, "walsh": 1, "sequency": 1, "scattered": 2, "tiles": 2, "0/1": 1, "pixels": 2,
    "raster": 2,
}  # fmt: skip


@functools.cache
def _training_pictures():
    return sorted(path for path in DATA.glob("training/*/*") if path.suffix in (".png", ".jpg"))


def _scene(random, shape):
    """Mostly drawn finer than the pixels, as real scenes are."""
    factor = random.choice([1, 2, 3, 4, 4, 4, 4, 4, 4, 4])
    fine, paths = (shape[0] * factor, shape[1] * factor), _training_pictures()
    picture = Image.open(paths[random.randint(len(paths))]).convert("L")
    side = min(picture.size) * random.uniform(0.3, 1)
    left, top = (random.uniform(0, length - side) for length in picture.size)
    box = left, top, left + side, top + side
    image = np.asarray(picture.resize(fine[::-1], Image.Resampling.LANCZOS, box)) / 255
    kind = random.choice(["photograph"] * 9 + ["dots", "dots", "faint", "disc", *scenes.TARGETS])
    rows, columns = np.indices(fine) / np.array(fine)[:, None, None]
    if kind == "dots":
        points = np.zeros(fine)
        count = random.choice([1, 3, 10, 30])
        points.flat[random.choice(points.size, count)] = random.uniform(0.3, 1, count)
        image = ndimage.grey_dilation(points, round(factor * random.uniform(1, 3)))
    elif kind == "faint":
        image = 0.8 + random.uniform(0.02, 0.2) * image
    elif kind == "disc":
        image = image * (np.hypot(rows - 0.5, columns - 0.5) < random.uniform(0.3, 0.5))
    elif kind in ("edge", "cells"):
        step = np.where(columns < random.uniform(0.3, 0.7), 1, random.uniform(0, 0.4))
        image = (1 - random.uniform(0, 1) * image) * step
    elif kind == "fringes":
        down, across = random.uniform(-1, 1, 2) * random.uniform(2, max(shape) / 5)
        image = 0.5 + 0.5 * np.sin(2 * np.pi * (down * rows + across * columns + random.rand()))
    elif kind in ("letters", "bars", "beads"):
        copies = random.randint(1, 3)  # smaller ones, side by side
        tile = [-(-side // copies) for side in fine]
        image = np.block(
            [
                [
                    scenes.target(random, tile, kind) * (random.rand() < 0.8 or not at + down)
                    for at in range(copies)
                ]
                for down in range(copies)
            ]
        )
        image = image[: fine[0], : fine[1]]
    elif kind != "photograph" and factor < 4:
        return scenes.target(random, shape, kind)
    return image.reshape(shape[0], factor, -1, factor).mean(axis=(1, 3))


def _scan(random, image, patterns, is_noiseless):
    rate, isnr = np.exp(random.uniform(np.log(0.06), np.log(0.7))), random.uniform(0, 50)
    isnr = np.inf if is_noiseless else isnr
    if patterns in ("scattered", "pixels", "raster"):
        family = "sequency" if patterns == "scattered" else "raster"
        made = measure(image, patterns=family, measurements="all", isnr=isnr)
        is_kept = random.rand(made.y.size) < (1 if patterns == "raster" else rate + 0.1)
        kept = np.flatnonzero(is_kept | (np.arange(is_kept.size) == 0))
        return replace(made, y=made.y[kept], _operator=made._operator.subset(kept))
    return scenes.scan(random, image, patterns, rate, isnr)


def cameras(seed):
    """Rows that are not orthonormal: small matrices, and a few larger convolutions."""
    random = np.random.RandomState(seed)
    image = _scene(random, (64, 64) if seed % 8 == 0 else (32, 32))
    if seed % 8:
        matrix = matrices.KINDS[random.randint(len(matrices.KINDS))](random, image.shape)
        y = matrices.readings(random, matrix, image, random.uniform(15, 45))
        made = import_readings(y, matrix=matrix, shape=image.shape)
    else:
        blur = ndimage.gaussian_filter(np.pad([[1.0]], 6), random.uniform(0.7, 2))
        psf = (blur, np.eye(7), matrices.diffuser_psf(random, image.shape))[random.randint(3)]
        made = replace(measure(image, psf=psf, isnr=random.uniform(25, 50)), noise_variance=None)
    return _solved(
        made, image, method=str(random.choice(["tv", "dct", "auto"], p=[0.5, 0.45, 0.05]))
    )


def patterns(seed):
    """Rows that are orthonormal, or can be made so."""
    random, odds = np.random.RandomState(seed), np.array(list(PATTERNS.values()))
    family = str(random.choice(list(PATTERNS), p=odds / odds.sum()))
    shapes = [(32, 32)] * 7 + [(64, 64)] * 6 + [(32, 64), (48, 48), (36, 52)] * 2 + [(128, 128)]
    shape = (32, 32) if family == "0/1" else shapes[random.randint(len(shapes))]
    if is_simulation := seed >= FIRST_SIMULATION:
        family = str(random.choice(["zigzag", "cake-cutting", "fourier", "haar", "scrambled"]))
        shape = (int(random.choice([32, 64, 64, 64, 128, 128, 128, 128, 256])),) * 2
    is_noiseless = is_simulation and random.rand() < 0.6
    made = _scan(random, image := _scene(random, shape), family, is_noiseless)
    made = replace(made, value_range=(0, 1) if random.rand() < 0.25 else None)
    # Shown as 0 and 1, every reading shares the noise of the all-ones one.
    is_binary = (
        family in ("scrambled", "zigzag", "cake-cutting", "complete") and random.rand() < 0.25
    )
    if is_binary:
        made = replace(made, y=made.y + random.normal(0, (made.noise_variance or 0) ** 0.5 / 2))
    made = replace(made, noise_variance=None) if random.rand() < 0.45 else made
    method = str(random.choice(["scampi", "dct", "tv", "auto"], p=[0.37, 0.37, 0.21, 0.05]))
    return _solved(made, image, method=method, correct=None if is_binary else "none")


def _solved(made, image, **options):
    """The clues of one solve, and its real error in the same units."""
    seen, clues_of = [], quality._clues

    def watched(validation, *arguments):
        found = clues_of(validation, *arguments)
        seen.append((found[0], validation.lead.scale))
        return found

    with mock.patch.object(quality, "_clues", watched), mock.patch.object(concerns, "_WIDEST", 1e9):
        result = reconstruct(made, threads=1, **options)
    if result.predicted_rms_error is None:
        return None
    clues, scale = seen[-1 if result.parameters["nonnegative"] else 0]
    return {**asdict(clues), "energy": float(np.sum((result.image - image) ** 2)) / scale**2}


def _fit_member(features, logs, part, seed):
    """A and B, by the pinball loss with its corner rounded."""
    (count, size), percentiles, ridge = features.shape, np.array(PERCENTILES[part]), RIDGES[part]

    def split(flat):
        return flat[: size * HIDDEN].reshape(size, HIDDEN), flat[size * HIDDEN :].reshape(-1, 3)

    def loss(flat):
        first, second = split(flat)
        hidden = np.tanh(features @ first)
        both, penalised = np.c_[features, hidden], np.r_[first.ravel(), 0, 0, 0, second[1:].ravel()]
        misses = logs[:, None] - both @ second
        rounded = np.hypot(misses, 0.1)
        slopes = 0.5 - percentiles - misses / rounded / 2
        inner = features.T @ (slopes @ second[size:].T * (1 - hidden**2))
        cost = np.sum((percentiles - 0.5) * misses + rounded / 2) + ridge * penalised @ penalised
        gradient = np.r_[inner.ravel(), (both.T @ slopes).ravel()] + 2 * ridge * penalised
        return cost / count, gradient / count

    start = np.random.RandomState(seed).normal(0, 0.1, size * HIDDEN + 3 * (size + HIDDEN))
    return split(
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 400}).x
    )


def fit(cases, part):
    """The mean of a few fits, which is one with their hidden units side by side."""
    clues = [error_range.Clues(**{k: v for k, v in one.items() if k != "energy"}) for one in cases]
    table = np.array([list(one.every_feature.values()) for one in clues])
    low, high = np.quantile(table, [0.005, 0.995], axis=0)
    table = table.clip(low, high)
    mean, deviation = table.mean(axis=0), table.std(axis=0) + 1e-3
    features = np.c_[np.ones(len(table)), (table - mean) / deviation]
    logs = np.log(
        [(one["energy"] + 1e-12) / (one["inside"] + one["outside"] + 1e-12) for one in cases]
    )
    firsts, seconds = zip(
        *(_fit_member(features, logs, part, seed) for seed in range(MEMBERS)),
        strict=True,
    )
    linear = sum(one[:-HIDDEN] for one in seconds)
    ends = np.c_[low, high, mean, deviation].round(4).tolist()
    return {
        "features": dict(zip(clues[0].every_feature, ends, strict=True)),
        "A": np.hstack(firsts).round(3).tolist(),
        "B": (np.vstack([linear, *(one[-HIDDEN:] for one in seconds)]) / MEMBERS).round(4).tolist(),
    }


def main(part, count):
    (cache := Path(f"build/error_range_{part}.jsonl")).parent.mkdir(exist_ok=True)
    first, case = FIRST_SEEDS[part], {"patterns": patterns, "cameras": cameras}[part]
    with cache.open("a+") as file, ProcessPoolExecutor(2) as pool:
        done = len(cache.read_text().splitlines())
        for found in pool.map(case, range(first + done, first + int(count))):
            print(json.dumps(found), file=file, flush=True)
    cases = list(filter(None, map(json.loads, cache.read_text().splitlines())))
    fitted = json.loads(error_range.COEFFICIENTS.read_text())
    for kind in {one["kind"] for one in cases}:
        if (kind == "general") == (part == "cameras"):
            fitted[kind] = fit([one for one in cases if one["kind"] == kind], part)
    lines = (f"{json.dumps(kind)}: {json.dumps(one)}" for kind, one in fitted.items())
    error_range.COEFFICIENTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
