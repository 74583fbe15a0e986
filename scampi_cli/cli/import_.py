"""`scampi import`."""

from __future__ import annotations

import functools
from typing import Any

import click

from ..files import outputs
from ..files.archive import write_archive
from ..files.lab.importer import Importer, ImportOptions
from ..files.sources import display_name
from ..sensing.operators.families import NAMES
from .batch import check_archive_name, output_names
from .console import console
from .options import PATH, SHAPE, VALUE_RANGE, Parsed, common_options, finite, inputs, whole


@click.command(
    "import",
    short_help="Make an archive from a real camera's readings.",
    epilog="""\b
Examples:
  scampi import readings.csv --shape 64x64 --patterns zigzag --pairs -o scan.npz
  scampi import scan.mat:meas --shape 32x32 --indices order.txt --basis sequency \\
      --one-based --layout column -o scan.npz
  scampi import tiles.csv --shape 264x264 --matrix phi.mat --block 33 -o scan.npz""",
)
@inputs("files", "READINGS...")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=PATH,
    help="The NPZ archive, a folder for several, or - for stdout.",
)
@click.option("--shape", type=SHAPE, help="The picture's height and width.")
@click.option(
    "--patterns",
    type=click.Choice(NAMES),
    help="The readings belong to the first patterns of this order.",
)
@click.option(
    "--seed",
    type=Parsed("N", whole),
    help="The seed of scrambled or Gaussian patterns.  [default: 0]",
)
@click.option(
    "--indices",
    metavar="FILE",
    type=PATH,
    help="The number of the Hadamard pattern behind each reading.",
)
@click.option(
    "--basis",
    type=click.Choice(["natural", "walsh", "sequency"]),
    help="The order that those numbers refer to.  [default: natural]",
)
@click.option("--one-based", is_flag=True, help="Those numbers count from 1, as in MATLAB.")
@click.option("--matrix", metavar="FILE", type=PATH, help="Your own patterns, one in each row.")
@click.option(
    "--block",
    type=click.IntRange(1),
    metavar="B",
    help="The matrix was repeated over tiles of B x B pixels.",
)
@click.option(
    "--like",
    metavar="ARCHIVE",
    type=PATH,
    help="The patterns and the shape are those of this archive.",
)
@click.option(
    "--pairs", is_flag=True, help="Positive and negative halves alternate, positive first."
)
@click.option(
    "--binary",
    is_flag=True,
    help="The patterns were shown as 0 and 1, the all-ones one among them.",
)
@click.option(
    "--layout",
    type=click.Choice(["row", "column"]),
    help="Pixels run along rows, or down columns as in MATLAB.  [default: row]",
)
@click.option("--column", metavar="NAME|NUMBER", help="Which column is the signal, counted from 1.")
@click.option(
    "--frames",
    type=click.Choice(["rows", "columns"]),
    help="Each row, or each column, is one frame.",
)
@click.option(
    "--decimal",
    type=click.Choice(["point", "comma"]),
    help="The decimal mark, where the text leaves it in doubt.",
)
@click.option(
    "--noise-variance",
    type=Parsed("V", finite),
    help="The variance of one reading's noise, if you know it.",
)
@click.option(
    "--value-range",
    type=VALUE_RANGE,
    help="The least and the greatest value that a pixel can have.",
)
@common_options
def command(files: tuple[str, ...], output: str, **options: Any) -> None:
    """Join a detector's READINGS with the patterns that were shown, ready for `reconstruct`.

    READINGS is CSV, TSV or text, NPY, NPZ or MAT; FILE:NAME picks a variable. The picture comes out
    in the detector's units for each pixel.
    """
    importer = Importer(ImportOptions(**options))
    in_folder, targets = outputs.is_folder(output, len(files)), output_names(files, output, "npz")
    destinations = outputs.Destinations([*files, *importer.options.files])
    for target in targets:
        check_archive_name(destinations.claim(target, in_folder))
    importer.prepare()
    for name, target in zip(files, targets, strict=True):
        with console.carrying_on(name):
            scan = importer.read(name)
            outputs.write(target, functools.partial(write_archive, scan.measurements), in_folder)
            for warning in scan.warnings:
                console.warn(f"{display_name(name)}: {warning}")
            console.say(f"{display_name(name)} -> {target}: {scan.understood}")
