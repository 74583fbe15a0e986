"""Video and cubes: what solving them together gains, and how many frames a second it gives."""

from dataclasses import replace

import numpy as np
import scenes
from scenes import error_db

from scampi_cli import measure, reconstruct

from .quality import have_images
from .speed import best
from .tables import header, row

VIDEOS = ("cars", "signing", "walking")


def _scan(frames, **options):
    return replace(
        measure(frames, **{"planes": "frames", "isnr": 30, **options}), value_range=(0, 1)
    )


def _error(made, frames, **options):
    return error_db(reconstruct(made, method="dct", **options).image, frames)


def _gain(frames, **options):
    made = _scan(frames, **options)
    return _error(made, frames, planes="separate") - _error(made, frames)


def gains():
    if not have_images():
        return
    videos, fresh = list(map(scenes.stack, VIDEOS)), {"rate": 0.1, "fresh_patterns": True}
    header("Gain over separate planes, dB", *VIDEOS)
    row("The same patterns, rate 0.25", *map(_gain, videos))
    row("Fresh patterns, rate 0.1", *(_gain(one, **fresh) for one in videos))
    row(
        "One stream, against fresh patterns",
        *(_error(_scan(v, **fresh), v) - _error(scenes.as_one_stream(v, 410), v) for v in videos),
    )
    kinds = ("object", "pan", "cut", "unrelated")
    header("Gain, dB", *kinds, "cube, ISNR 10")
    for patterns in ("scrambled", "zigzag"):
        cube = _gain(scenes.stack("pines"), planes="bands", isnr=10, patterns=patterns)
        row(patterns, *(_gain(scenes.moving(kind), patterns=patterns) for kind in kinds), cube)


def rates():
    header("`dct` on a long stack", "Planes a second", "Times faster than alone", "Gain, dB")
    for kind, count, side, patterns in [
        *((kind, 96, 64, p) for kind in ("pan", "object") for p in ("scrambled", "zigzag")),
        ("pan", 960, 64, "scrambled"),
        ("pan", 96, 256, "scrambled"),
        ("pan", 96, 256, "zigzag"),
        ("spectra", 2048, 64, "scrambled"),
    ]:
        planes, some = scenes.moving(kind, count, side), np.s_[3 :: count // 7]
        made = _scan(planes, patterns=patterns, planes="bands" if kind == "spectra" else "frames")
        joint = reconstruct(made, method="dct")
        taken = joint.seconds if side > 64 or count > 96 else best(reconstruct, made, method="dct")
        alone = reconstruct(replace(made, y=made.y[some]), method="dct", planes="separate")
        gain = error_db(alone.image, planes[some]) - error_db(joint.image[some], planes[some])
        ratio = alone.seconds / len(alone.image) * count / taken
        row(
            f"{kind}, {count} of {side}×{side}, {patterns}",
            round(count / taken),
            f"{ratio:.1f}",
            gain,
        )
