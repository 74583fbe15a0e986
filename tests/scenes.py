"""Random scenes, scans and faults, for the tests and for the benchmark that guards against them."""

import functools
from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from support import DATA, SAMPLES

from scampi_cli import import_readings, measure, reconstruct

TARGETS = ("letters", "beads", "cells", "bars", "stars", "fringes", "edge", "code")
SET11 = "images/set11"


@functools.cache
def _photographs(folder):
    paths = [SAMPLES / f"{name}.png" for name in ("camera", "astronaut", "coffee", "brick")]
    if folder is None:
        return paths
    more = sorted((DATA / folder).rglob("*.tif")) + sorted((DATA / folder).rglob("*.png"))
    assert more, f"SCAMPI_DATA has no pictures in {folder}/"
    return paths + more


def photograph(random, shape, folder=None):
    """Of the project's own pictures, so that a seed draws the same everywhere; or of more."""
    paths = _photographs(folder)
    image = Image.open(paths[random.randint(len(paths))]).convert("L")
    side = int(min(image.size) * random.uniform(0.5, 1))
    left, top = (random.randint(length - side + 1) for length in image.size)
    box = left, top, left + side, top + side
    return np.asarray(image.resize(shape[::-1], Image.Resampling.LANCZOS, box)) / 255


def target(random, shape, kind):
    """What labs put before a camera, mostly on a dark ground."""
    rows, columns = np.mgrid[: shape[0], : shape[1]] / max(shape)
    if kind == "fringes":
        down, across = random.uniform(-1, 1, 2) * random.uniform(2, max(shape) / 5)
        down *= random.randint(2)
        return 0.5 + 0.5 * np.cos(
            2 * np.pi * (down * rows + across * columns) + random.uniform(0, 6)
        )
    if kind == "edge":
        dim = np.where(np.arange(shape[1]) < shape[1] // 2, 1, random.uniform(0, 0.4))
        return dim * (1 - random.uniform() * photograph(random, shape))
    if kind == "stars":
        image, count = np.zeros(shape), random.randint(1, 2 + rows.size // 100)
        image.flat[random.choice(rows.size, count, replace=False)] = random.uniform(0.2, 1, count)
        return image
    if kind == "code":
        module = random.randint(2, 5)
        bits = random.randint(0, 2, [side // module + 1 for side in shape])
        return np.kron(bits, np.ones((module, module)))[: shape[0], : shape[1]]
    height, width = 4 * shape[0], 4 * shape[1]
    canvas, side = Image.new("F", (width, height)), min(height, width)
    draw = ImageDraw.Draw(canvas)
    for _ in range({"letters": 1, "bars": 4}.get(kind, random.randint(4, 14))):
        x, y = random.uniform(0.05, 0.75, 2) * (width, height)
        size = side * random.uniform(*{"beads": (0.05, 0.09)}.get(kind, (0.12, 0.3)))
        if kind == "letters":
            draw.fontmode = "1"
            word = "".join(map(chr, random.randint(65, 91, 2)))
            draw.text((x / 4, y / 3), word, 1.0, ImageFont.load_default(max(0.6 * side, 4)))
        elif kind == "bars":
            for bar in (0, 0.4, 0.8):
                draw.rectangle((x + bar * size, y, x + (bar + 0.2) * size, y + size), 1.0)
        else:
            draw.ellipse((x, y, x + size, y + size), random.uniform(0.4, 1))
    image = np.asarray(canvas.reduce(4), float)
    return image * (0.5 + 0.5 * photograph(random, shape)) if kind == "cells" else image


def scene(random, shape, folder=None):
    """Its kind, and the picture. Half are photographs."""
    if random.randint(2):
        return "photograph", photograph(random, shape, folder)
    kind = TARGETS[random.randint(len(TARGETS))]
    return kind, target(random, shape, kind)


def scan(random, image, patterns, rate, isnr):
    """As a lab would have it: with no value range. `complete` and `0/1` are patterns too."""
    options = {"patterns": patterns, "rate": rate}
    if patterns == "complete":
        options = {
            "patterns": ("natural", "sequency", "zigzag")[random.randint(3)],
            "measurements": "all",
        }
    elif patterns == "0/1":
        options = {"matrix": random.randint(0, 2, (round(rate * image.size), image.size), np.int8)}
    elif patterns == "tiles":
        options = {"patterns": "gaussian", "block": 16, "rate": rate}
    made = measure(image, seed=random.randint(1000), **options)
    # The ISNR leaves out what all the patterns see of the mean.
    signal = made._operator.forward(image - image.mean())
    variance = float(np.mean(signal**2)) * 10 ** (-isnr / 10)
    y = made.y + variance**0.5 * random.standard_normal(made.y.shape)
    return replace(made, y=y, noise_variance=variance, value_range=None)


def with_fault(random, made, image, fault):
    """The faulty scan, and the offset, the drift's span or the outliers' positions."""
    operator, y, time = made._operator, made.y.copy(), np.linspace(0, 1, made.y.size)
    all_ones = (
        image.sum()
        / operator.tiles
        * np.abs(operator.pattern(0)).max()
        / operator.pattern_energy**0.5
    )
    if fault == "offset":
        y += (size := all_ones * np.exp(random.uniform(np.log(0.01), np.log(0.2))))
    elif fault == "drift":
        course = random.normal() * time + np.sin(
            2 * np.pi * (random.uniform(0.3, 2) * time + random.uniform())
        )
        y += (size := 0.01 * all_ones) * (course - course[0]) / np.ptp(course)
    elif fault == "room light":
        course = np.cumsum(random.standard_normal(y.size))
        y += (size := 0.1 * all_ones) * course / np.ptp(course) + 3 * all_ones
    elif fault == "spikes":
        size = 1 + np.sort(random.choice(y.size - 1, max(round(y.size / 100), 1), replace=False))
        y[size] += (
            all_ones * random.uniform(0.05, 0.3, size.size) * random.choice([-1, 1], size.size)
        )
    elif fault in ("dropped", "dark run"):
        length = 1 if fault == "dropped" else round(y.size * random.uniform(0.05, 0.15))
        size = random.randint(1 + length, y.size - length) + np.arange(length)
        # With no light, a ±1 pattern shown as 0 and 1 reads minus the all-ones reading.
        level = -all_ones * (not operator.is_nonnegative) * random.randint(fault == "dropped", 2)
        y[size] = level + made.noise_variance**0.5 * random.standard_normal(length)
    else:
        size = None
    return replace(made, y=y), size


def error_db(estimate, image):
    return 10 * np.log10(np.mean((estimate - image) ** 2) + 1e-20)


FAULTS = ("none", "offset", "drift", "spikes", "dropped", "dark run", "room light")


def random_case(
    seed, sides=(32, 48, 64, 128), methods=("scampi", "scampi", "tv", "dct", "auto"), folder=None
):
    """A description, the scene, its faulty scan, and a method."""
    random = np.random.RandomState(seed)
    patterns = random.choice(
        ["scrambled", "scrambled", "zigzag", "zigzag", "cake-cutting", "complete", "0/1", "tiles"]
    )
    shape = (32, 32) if patterns == "0/1" else (int(random.choice(sides)),) * 2
    kind, image = scene(random, shape, folder)
    rate, isnr = random.choice([0.1, 0.25, 0.5]), random.choice([20, 30, 40])
    fault, method = random.choice(["none", "none", *FAULTS]), str(random.choice(methods))
    made, _ = with_fault(random, scan(random, image, str(patterns), rate, isnr), image, fault)
    if is_untold := random.randint(2):
        made = replace(made, noise_variance=None)
    words = f"{seed}: {kind} {shape[0]}, {patterns} {rate}, {isnr} dB{'?' * is_untold}, {fault}"
    return f"{words}, {method}", image, made, method


def shortfall(result, image):
    """dB by which the error exceeds its range, if there is one and no warning."""
    if result.predicted_rms_error_range is None or result.warnings:
        return 0.0
    return error_db(result.image, image) - 20 * np.log10(result.predicted_rms_error_range[1])


def judged(seed, **choices):
    """The description, dB lost against `direct`, and the shortfall."""
    words, image, made, method = random_case(seed, **choices)
    result, plain = (reconstruct(made, method=name, threads=1) for name in (method, "direct"))
    loss = error_db(result.image, image) - error_db(plain.image, image)
    return words, loss, shortfall(result, image)


def stack(name, side=64, planes=16):
    """One of the shared videos, or the cube, in [0, 1]."""
    (path,) = (DATA / "images/stacks").glob(f"*{name}*.npz")
    with np.load(path) as stored:
        whole = stored[stored.files[0]][:planes]
    resized = (
        Image.fromarray(np.float32(one)).resize((side, side), Image.Resampling.BOX) for one in whole
    )
    return np.array(list(map(np.asarray, resized)), float) / np.iinfo(whole.dtype).max


def moving(kind, planes=16, side=64):
    """A pan, an object over a still ground, a cut between two of those, or unrelated pictures."""
    random = np.random.RandomState(planes)
    if kind == "unrelated":
        return np.array([photograph(random, (side, side)) for _ in range(planes)])
    if kind == "cut":
        return np.concatenate(
            [moving("object", planes // 2, side), moving("pan", planes - planes // 2, side)]
        )
    if kind == "spectra":
        maps = np.array([photograph(random, (side, side)) for _ in range(3)])
        peaks = np.exp(-(((np.linspace(0, 1, planes)[:, None] - [0.2, 0.5, 0.8]) / 0.2) ** 2))
        return np.tensordot(peaks + 0.05, maps, 1) / 2
    frames, ground = (
        [],
        Image.open(SAMPLES / ("astronaut.png" if kind == "pan" else "camera.png")).convert("F"),
    )
    for at in range(planes):
        swing = 1 - np.cos(at / 10)
        if kind == "pan":
            frames.append(
                ground.resize(
                    (side, side), Image.Resampling.LANCZOS, (30 * swing, 20, 300 + 30 * swing, 320)
                )
            )
        else:
            ImageDraw.Draw(frame := ground.copy()).ellipse(
                (40 + 150 * swing, 300, 140 + 150 * swing, 400), 240
            )
            frames.append(frame.resize((side, side), Image.Resampling.LANCZOS))
    return np.clip(np.array(list(map(np.asarray, frames)), float) / 255, 0, 1)


def as_one_stream(frames, count, isnr=30):
    """Scrambled patterns that run on from frame to frame, imported as a lab would."""
    operator = measure(frames[0], measurements="all")._operator
    shown = np.arange(len(frames) * count).reshape(-1, count) % operator.count
    y = np.concatenate(
        [operator.forward(frame)[rows] for frame, rows in zip(frames, shown, strict=True)]
    )
    variance = np.mean(y[shown.ravel() > 0] ** 2) * 10 ** (-isnr / 10)
    y += variance**0.5 * np.random.RandomState(0).standard_normal(y.size)
    return import_readings(
        y * frames[0].size ** 0.5,
        shape=frames.shape[1:],
        patterns="scrambled",
        per_frame=count,
        noise_variance=variance * frames[0].size,
        value_range=(0, 1),
    )
