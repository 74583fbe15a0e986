"""`scampi measure`."""

from __future__ import annotations

import functools
import os
from dataclasses import replace
from typing import Any

import click

from .. import api
from ..files import outputs
from ..files.archive import write_archive
from ..files.pictures.reader import read_picture
from ..files.sources import about, display_name
from ..sensing.operators.families import NAMES
from ..sensing.picture import as_complex_scene
from ..sensing.simulate import Setup
from .batch import check_archive_name, output_names
from .console import console
from .optics import READERS
from .options import PATH, Parsed, common_options, finite, inputs, number, scene_options, whole


@click.command(
    "measure",
    epilog="""\b
Examples:
  scampi measure photo.png --rate 0.25 --isnr 30 -o photo.npz
  scampi measure *.jpg --gray --resize 256x256 --patterns zigzag -o archives/
  scampi measure photo.png -o - | scampi reconstruct - -o out.png""",
)
@inputs("images", "IMAGE...")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=PATH,
    help="The NPZ archive, a folder for several, or - for stdout.",
)
@click.option(
    "--rate",
    type=Parsed("R", number),
    help="Measurements for each pixel, above 0 and at most 1.  [default: 0.25]",
)
@click.option(
    "--isnr",
    type=Parsed("DB", number),
    help="Add noise at this signal-to-noise ratio.  [default: no noise]",
)
@click.option(
    "--noise-variance",
    type=Parsed("V", finite),
    help="Add noise of this variance, instead of --isnr.",
)
@click.option(
    "--photons",
    type=Parsed("N", finite),
    help="Count photons instead: the all-ones pattern collects N on average.",
)
@click.option(
    "--seed",
    type=Parsed("N", whole),
    default=0,
    show_default=True,
    help="Fixes the patterns and the noise.",
)
@click.option(
    "--patterns",
    type=click.Choice(NAMES),
    help="Which patterns, in which order.  [default: scrambled]",
)
@click.option(
    "--planes",
    type=click.Choice(["frames", "bands"]),
    help="IMAGE is a stack: a (K, H, W) array or a TIFF of several pages.",
)
@click.option(
    "--fresh-patterns",
    is_flag=True,
    help="Give each frame the next patterns of the order, and the all-ones one.",
)
@scene_options
@common_options
def command(
    images: tuple[str, ...],
    output: str,
    gray: bool,
    resize: tuple[int, int] | None,
    stretch: bool,
    planes: Any,
    **camera: Any,
) -> None:
    """Measure each IMAGE as a compressive camera would, and save the readings with their patterns.

    IMAGE is PNG, JPEG, TIFF, BMP, PGM, WebP or NPY, or - for stdin.
    """
    files = {name: camera[name] for name in READERS}
    camera |= {name: READERS[name](file) if file else None for name, file in files.items()}
    Setup(**camera)
    in_folder = outputs.is_folder(output, len(images))
    targets = output_names(images, output, "npz")
    destinations = outputs.Destinations([*images, *files.values()])
    for target in targets:
        check_archive_name(destinations.claim(target, in_folder))
    with console.progress("measuring", " pictures", len(images)) as advance:
        for image, target in zip(images, targets, strict=True):
            with console.carrying_on(image):
                with as_complex_scene(bool(files["kspace"])):
                    picture = read_picture(image, bool(planes or files["masks"]))
                for warning in picture.warnings:
                    console.warn(f"{display_name(image)}: {warning}")
                with about(image):
                    made = api.measure(
                        picture, gray=gray, resize=resize, stretch=stretch, planes=planes, **camera
                    )
                made = replace(made, meta={**made.meta, "source": os.path.basename(image)})
                outputs.write(target, functools.partial(write_archive, made), in_folder)
                console.say(f"{display_name(image)} -> {target}: {made._summary()}")
            advance()
