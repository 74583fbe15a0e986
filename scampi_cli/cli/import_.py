"""`scampi import`."""

from __future__ import annotations

import functools
from typing import Any

import click

from ..files import outputs
from ..files.archive import write_archive
from ..files.lab.import_options import ImportOptions
from ..files.lab.importer import Importer
from ..files.sources import display_name
from .batch import check_archive_name, output_names
from .console import console
from .grouped_help import GroupedHelp
from .import_options import import_options
from .options import PATH, common_options, inputs


@click.command(
    "import",
    cls=GroupedHelp,
    epilog="""\b
Examples:
  scampi import readings.csv --shape 64x64 --patterns zigzag --pairs -o scan.npz
  scampi import log.xlsx:run2 --matrix masks/ --samples 50 --settle 10 --dark dark.csv -o scan.npz
  scampi import trace.csv --column diode --trigger sync --shape 64x64 --patterns zigzag -o scan.npz
  scampi import hand.tif --psf point.tif --shape 150x200 -o lensless.npz
  scampi import kspace.mat --kspace -o slice.npz
  scampi import sinogram.tif --angles 0:180:360 --flat flat.tif -o slice.npz
  scampi import counts.txt --shape 96x128 --patterns fourier --steps 3 --counts -o scan.npz
  scampi import scan.mat:meas --shape 32x32 --indices order.txt --basis sequency \\
      --one-based --layout column -o scan.npz""",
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
@import_options
@common_options
def command(files: tuple[str, ...], output: str, **options: Any) -> None:
    """Join a detector's READINGS with the patterns that were shown, ready for `reconstruct`.

    READINGS is text, XLSX, JSON, NPY, NPZ, MAT, HDF5, LVM, TDMS, FITS, CFL or sound; FILE:NAME
    picks a variable, sheet, key or column. The picture comes out in the detector's units for each
    pixel. If you do not know the set-up, try `scampi identify`.
    """
    importer = Importer(ImportOptions.from_keywords(options))
    importer.check(files[0])
    in_folder, targets = outputs.is_folder(output, len(files)), output_names(files, output, "npz")
    destinations = outputs.Destinations([*files, *importer.options.files])
    for target in targets:
        check_archive_name(destinations.claim(target, in_folder))
    for name, target in zip(files, targets, strict=True):
        with console.carrying_on(name):
            scan = importer.read(name)
            outputs.write(target, functools.partial(write_archive, scan.measurements), in_folder)
            for warning in scan.warnings:
                console.warn(f"{display_name(name)}: {warning}")
            console.say(f"{display_name(name)} -> {target}: {scan.understood}")
