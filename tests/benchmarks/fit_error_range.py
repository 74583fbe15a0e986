"""Fits `solvers/assessment/error_range.json` to random scans of training pictures and targets.

    PYTHONPATH=tests python -m benchmarks.fit_error_range [GROUP...]

Each group of cases has parts of its own, so one can be fitted alone. No test picture is used, and
the seeds lie apart from those of the benchmarks. The solves are kept in build/, under the hash of
the code that made them.
"""

import functools
import hashlib
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

import blurs as blurred
import matrices
import numpy as np
import scanners as scans
import scenes
from PIL import Image
from scipy import ndimage, optimize
from support import DATA, ROOT

from scampi_cli import import_readings, measure, reconstruct
from scampi_cli.metrics import real_or_size
from scampi_cli.solvers.assessment import error_range, quality, verdict

SCANS, SIMULATIONS = range(2400), range(10_000, 10_300)
FIRST_SEED = 1_000_000
# These scans are more varied than a lab's, and those with the widest ranges are given none. The
# ranges that are given then hold about nine errors in ten.
QUANTILES = 0.11, 0.5, 0.95
FEATURES = {
    "kept": ["chance", "flat_ground", "unexplained"],
    "hidden": ["hidden_noise", "middle_rows"],
    "sampled": ["chance", "dark_ground"],
    "unsampled": [
        "fine_error", "bends", "middle_rows", "strongest_rows", "missed", "rate", "pixels",
        "unexplained", "dark_ground", "steps", "span", "lopsided",
    ],
    "coarse": [],
    "unresolved": ["linear_error", "fine_error", "bends", "kept_noise", "freedom", "dark_ground"],
    "added": ["chance", "fine_error", "bends", "plane_changes", "rate", "flat_ground"],
    "scanned": ["linear_error", "fine_error", "bends", "noise", "freedom", "flat_ground", "planes"],
    "blurred": [
        "linear_error", "fine_error", "bends", "noise", "freedom", "dark_ground", "flat_ground",
        "planes", "rate",
    ],
}  # fmt: skip
ROUGHNESS = "bends", "steps", "fine_error"
EXACT = 1e-6  # of the scene's squared span: beyond 60 dB, no error is worth fitting
PATTERNS = {
    "scrambled": 14, "zigzag": 14, "cake-cutting": 9, "fourier": 10, "haar": 10, "complete": 16,
    "natural": 2, "walsh": 2, "sequency": 2, "scattered": 2, "tiles": 2, "0/1": 1, "pixels": 2,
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
    rate, isnr = np.exp(random.uniform(np.log(0.06), np.log(0.7))), random.uniform(10, 55)
    isnr = np.inf if is_noiseless else isnr
    if patterns in ("scattered", "pixels", "raster"):
        family = "sequency" if patterns == "scattered" else "raster"
        made = measure(image, patterns=family, measurements="all", isnr=isnr)
        is_kept = random.rand(made.y.size) < (1 if patterns == "raster" else rate + 0.1)
        kept = np.flatnonzero(is_kept | (np.arange(is_kept.size) == 0))
        return replace(made, y=made.y[kept], _operator=made._operator.subset(kept))
    return scenes.scan(random, image, patterns, rate, isnr)


def cameras(seed):
    """Rows that are not orthonormal: small matrices."""
    random = np.random.RandomState(seed)
    image = _scene(random, (32, 32))
    matrix = matrices.KINDS[random.randint(len(matrices.KINDS))](random, image.shape)
    y = matrices.readings(random, matrix, image, random.uniform(15, 45))
    made = import_readings(y, matrix=matrix, shape=image.shape)
    return _solved(made, image, method=_some_method(random))


def _some_method(random):
    return str(random.choice(["tv", "dct", "auto"], p=[0.5, 0.48, 0.02]))


def blurs(seed):
    """Small kernels as cameras give them, and one diffuser in eight."""
    random, side = np.random.RandomState(seed), (64, 96, 128)[seed % 3]
    if seed % 8:
        world = _scene(random, (side + 2 * blurred.REACH,) * 2)
        if seed % 7 < 2:  # in colour, from a few slow changes of hue
            hues = ndimage.gaussian_filter(random.randn(*world.shape, 3), (6, 6, 0))
            world = np.clip(
                world[..., None] * (1 + random.uniform(0.05, 0.3) * hues / hues.std()), 0, 1
            )
        y, psf, image = blurred.photograph(random, world, random.choice(blurred.EFFECTS))
        if mosaic := "RGGB" * (seed % 7 == 0):
            rows, columns = np.indices((side, side))
            y = y[rows, columns, rows % 2 + columns % 2]
        made = import_readings(y, psf=psf, bayer=mosaic or None)
    else:
        psf = matrices.diffuser_psf(random, (image := _scene(random, (side, side))).shape)
        made = replace(measure(image, psf=psf, isnr=random.uniform(25, 55)), noise_variance=None)
    return _solved(made, image, method=_some_method(random))


def snapshots(seed):
    """Clips in which one scene crosses another, and cubes that mix a few scenes."""
    random, shape = np.random.RandomState(seed), (64, 64)
    count, step = random.randint(3, 13), random.randint(1, 3) * (seed % 3 == 0)
    layers = np.array([_scene(random, shape) for _ in range(4)])
    if step:
        spectra = ndimage.gaussian_filter1d(random.rand(count, 4) ** 2, random.uniform(0.3, 3), 0)
        stack = np.tensordot(spectra / spectra.sum(axis=1).max(), layers, 1)
    else:
        cover = 1.0 * (np.hypot(*np.indices(shape) - 32) < random.uniform(4, 24))
        speeds = random.normal(0, 1, (2, 2)) * 10 ** random.uniform(-1.2, 0.3, (2, 1))
        moved = functools.partial(ndimage.shift, order=1, mode="mirror")
        stack = np.array([
            moved(layers[0], back) * (1 - moved(cover, front)) + moved(cover * layers[1], front)
            for back, front in np.multiply.outer(np.arange(count) - count / 2, speeds)
        ])  # fmt: skip
    masks = 1.0 * (random.rand(1 if step else count, *shape) < 0.5)
    masks = ndimage.gaussian_filter(masks, (0, *[random.choice([0, 0.5])] * 2))
    made = measure(stack, masks=masks, dispersion=step or None, isnr=random.uniform(30, 60))
    made = replace(made, noise_variance=None) if random.rand() < 0.7 else made
    return _solved(made, stack, method=str(random.choice(["dct", "auto"], p=[0.8, 0.2])))


def scanners(seed):
    """K-space under a few coils, and projections of a scene that is finer than its pixels."""
    random = np.random.RandomState(seed)
    if seed % 2:
        image = _scene(random, (48, 48)) * scans.disc(48)
        coils, noise = random.choice([1, 2, 4, 8]), 10 ** random.uniform(-2.8, -1.6)
        spectra, _, maps = scans.kspace(random, image, coils, noise, random.uniform(0.1, 0.5))
        made = import_readings(spectra, kspace=True, coils=maps if random.rand() < 0.4 else None)
    else:
        fine = _scene(random, (160, 160)) * scans.disc(160)
        angles = np.linspace(0, random.choice([180, 360]), random.randint(15, 70) | 1, False)
        table, image = scans.sinogram(fine, angles, 4)
        table += random.normal(0, table.max() * 10 ** random.uniform(-2.9, -1.6), table.shape)
        made = import_readings(table, angles=angles)
    return _solved(made, image, method=_some_method(random))


def patterns(seed):
    """Rows that are orthonormal, or can be made so."""
    random, odds = np.random.RandomState(seed), np.array(list(PATTERNS.values()))
    family = str(random.choice(list(PATTERNS), p=odds / odds.sum()))
    shapes = [(32, 32)] * 7 + [(64, 64)] * 6 + [(32, 64), (48, 48), (36, 52)] * 2 + [(128, 128)]
    shape = (32, 32) if family == "0/1" else shapes[random.randint(len(shapes))]
    if is_simulation := seed - FIRST_SEED in SIMULATIONS:  # larger, and often noiseless
        family = str(
            random.choice(["zigzag", "cake-cutting", "fourier", "haar", *["scrambled"] * 2])
        )
        shape = (int(random.choice([32, 64, 64, 64, 64, 128, 128, 128, 256])),) * 2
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
    method = str(random.choice(["scampi", "dct", "tv", "auto"], p=[0.38, 0.38, 0.21, 0.03]))
    return _solved(made, image, method=method, correct=None if is_binary else "none")


def _solved(made, image, **options):
    """The terms of one solve, and its real squared error in the same units."""
    seen, terms_of = [], quality.terms_of

    def watched(validation, *arguments):
        seen.append((terms := terms_of(validation, *arguments), validation.lead.scale))
        return terms

    with (
        mock.patch.object(quality, "terms_of", watched),
        mock.patch.object(verdict, "_WIDEST", 1e9),
    ):
        result = reconstruct(made, threads=1, **options)
    parts = 1 + np.iscomplexobj(result.image)  # the report adds those of a complex scene
    error = float(np.mean((real_or_size(result.image) - image) ** 2)) / parts
    if result.predicted_rms_error is None or error < EXACT * np.ptp(image) ** 2:
        return None
    terms, scale = seen[-1 if result.parameters["nonnegative"] else 0]
    return {**asdict(terms), "error": error / scale**2}


# The function that draws a case, its numbers, and the parts that it fits.
GROUPS = {
    "patterns": (patterns, [*SCANS, *SIMULATIONS], list(FEATURES)[:5]),
    "cameras": (cameras, range(20_000, 20_450), ["unresolved"]),
    "blurs": (blurs, range(30_000, 30_560), ["blurred"]),
    "snapshots": (snapshots, range(40_000, 40_240), ["added"]),
    "scanners": (scanners, range(50_000, 50_300), ["scanned"]),
}


def fit(cases, quantile, parts):
    """Each part's coefficients, by the pinball loss with its corner rounded."""
    names = [(part, name) for part in parts for name in ("constant", *FEATURES[part])]
    table = np.array(
        [[{"constant": 1, **one["features"]}[name] for _, name in names] for one in cases]
    )
    sizes = np.array([[one["sizes"].get(part, 0) for part in parts] for one in cases])
    belongs = np.array([[part == own for own in parts] for part, _ in names], float)
    logs = np.log([one["error"] for one in cases])

    def loss(coefficients):
        each = sizes * np.exp(np.minimum(table * coefficients @ belongs, 30))
        total = each.sum(axis=1) + 1e-9
        misses = logs - np.log(total)
        rounded = np.hypot(misses, 0.1)
        slopes = (0.5 - quantile - misses / rounded / 2) / total
        return np.mean((quantile - 0.5) * misses + rounded / 2), slopes @ (
            table * (each @ belongs.T)
        ) / len(cases)

    bounds = [(0 if name in ROUGHNESS else None, None) for _, name in names]
    start = [-2.0 * (name == "constant") for _, name in names]
    options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-13}
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return dict(zip(names, found.x.round(3).tolist(), strict=True))


def solved_cases(draw, numbers):
    paths = [*sorted(ROOT.glob("scampi_cli/**/*.py")), *sorted(ROOT.glob("tests/*.py"))]
    sources = [path.read_bytes() for path in (*paths, Path(__file__))]
    key = hashlib.sha256(b"".join(sources)).hexdigest()[:16]
    if not (cache := Path(ROOT, f"build/error_range_{draw.__name__}_{key}.json")).exists():
        with ProcessPoolExecutor(2) as pool:
            seeds = [FIRST_SEED + number for number in numbers]
            cases = list(filter(None, pool.map(draw, seeds, chunksize=8)))
        cache.parent.mkdir(exist_ok=True)
        cache.write_text(json.dumps(cases))
    return json.loads(cache.read_text())


def refit(group):
    draw, numbers, parts = GROUPS[group]
    cases, table = solved_cases(draw, numbers), json.loads(error_range.COEFFICIENTS.read_text())
    cases = [one for one in cases if any(one["sizes"].get(part) for part in parts)]
    fits = [fit(cases, quantile, parts) for quantile in QUANTILES]
    for part in parts:
        table[part] = {
            name: [one[part, name] for one in fits] for name in ("constant", *FEATURES[part])
        }
    blocks = (
        f'  "{part}": {{\n'
        + ",\n".join(f'    "{name}": {row}' for name, row in own.items())
        + "\n  }"
        for part, own in table.items()
    )
    error_range.COEFFICIENTS.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or GROUPS:
        refit(name)
