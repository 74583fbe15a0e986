"""`scampi import`."""

from __future__ import annotations

import functools
import math
import os
from dataclasses import dataclass
from typing import Any

import click

from .. import api
from ..errors import InputError
from ..files import outputs
from ..files.archive import write_archive
from ..files.readings import Choice, read_indices, read_matrix, read_readings
from ..files.sources import about, display_name
from ..sensing import instrument
from ..sensing.operator import Operator, Shape
from ..sensing.patterns import NAMES, check_seed
from ..version import __version__
from .batch import check_archive_name, output_names
from .console import console
from .options import SHAPE, VALUE_RANGE, Parsed, common_options, finite, whole

_PATH = click.Path(readable=False)
_NEEDS = {"seed": "patterns", "basis": "indices", "one_based": "indices", "block": "matrix"}


@dataclass(frozen=True)
class _Shown:
    """The options that say which patterns were shown."""

    shape: Shape | None
    patterns: str | None
    seed: int | None
    indices: str | None
    basis: str | None
    one_based: bool
    matrix: str | None
    block: int | None
    like: str | None
    layout: str | None

    def __post_init__(self) -> None:
        if (
            sum(
                source is not None
                for source in (self.patterns, self.indices, self.matrix, self.like)
            )
            != 1
        ):
            raise InputError(
                "say which patterns were shown, with one of --patterns, --indices, "
                "--matrix or --like"
            )
        for option, source in _NEEDS.items():
            if getattr(self, option) and getattr(self, source) is None:
                raise InputError(f"--{option.replace('_', '-')} goes with --{source}; drop it")
        if self.like is None and self.shape is None:
            raise InputError("the picture's size is needed; give --shape HxW")
        if self.like is not None and self.layout == "column":
            raise InputError("--like brings its own layout; drop --layout")
        check_seed(self.seed or 0)

    def fixed_operator(self) -> Operator | None:
        """None for a named family, whose count comes from the readings."""
        by_columns = self.layout == "column"
        if self.like is not None:
            like = api.load(self.like)
            if self.shape not in (None, like.shape):
                raise InputError(
                    "{}: its picture is {}x{}; drop --shape".format(self.like, *like.shape)
                )
            return like._operator
        assert self.shape is not None
        if self.indices is not None:
            indices = read_indices(self.indices)
            with about(self.indices):
                return instrument.indexed(
                    indices, self.basis or "natural", self.shape, self.one_based, by_columns
                )
        if self.matrix is not None:
            matrix = read_matrix(self.matrix)
            with about(self.matrix):
                return instrument.from_matrix(matrix, self.shape, self.block, by_columns)
        return None

    def named_operator(self, readings: int, showing: instrument.Showing) -> Operator:
        assert self.patterns is not None and self.shape is not None
        return instrument.named(
            self.patterns, self.shape, self.seed or 0, readings, showing, self.layout == "column"
        )

    @property
    def family(self) -> str:
        return self.patterns or (
            "matrix"
            if self.matrix
            else "copied"
            if self.like
            else f"indexed {self.basis or 'natural'}"
        )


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
@click.argument("files", metavar="READINGS...", nargs=-1, required=True, type=_PATH)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=_PATH,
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
    type=_PATH,
    help="The number of the Hadamard pattern behind each reading.",
)
@click.option(
    "--basis",
    type=click.Choice(["natural", "walsh", "sequency"]),
    help="The order that those numbers refer to.  [default: natural]",
)
@click.option("--one-based", is_flag=True, help="Those numbers count from 1, as in MATLAB.")
@click.option("--matrix", metavar="FILE", type=_PATH, help="Your own patterns, one in each row.")
@click.option(
    "--block",
    type=click.IntRange(1),
    metavar="B",
    help="The matrix was repeated over tiles of B x B pixels.",
)
@click.option(
    "--like",
    metavar="ARCHIVE",
    type=_PATH,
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
def command(
    files: tuple[str, ...],
    output: str,
    pairs: bool,
    binary: bool,
    column: str | None,
    frames: str | None,
    decimal: str | None,
    noise_variance: float | None,
    value_range: tuple[float, float] | None,
    **patterns: Any,
) -> None:
    """Join a detector's READINGS with the patterns that were shown, ready for `reconstruct`.

    READINGS is CSV, TSV or text, NPY, NPZ or MAT; FILE:NAME picks a variable. The picture comes out
    in the detector's units for each pixel.
    """
    shown, showing = _Shown(**patterns), instrument.Showing(pairs, binary)
    if pairs and binary:
        raise InputError("--pairs conflicts with --binary; give one of them")
    if column is not None and frames is not None:
        raise InputError("--column conflicts with --frames; give one of them")
    if not 0 <= (noise_variance or 0) < math.inf:
        raise InputError(f"--noise-variance is {noise_variance}; it must be 0 or more")
    in_folder, targets = outputs.is_folder(output, len(files)), output_names(files, output, "npz")
    destinations = outputs.Destinations([*files, shown.indices, shown.matrix, shown.like])
    for target in targets:
        check_archive_name(destinations.claim(target, in_folder))
    fixed = shown.fixed_operator()
    tiles = getattr(fixed, "tiles", 1)
    choice = Choice(
        column,
        frames,
        {"point": ".", "comma": ","}.get(decimal or ""),
        tiles if tiles > 1 else None,
    )

    for name, target in zip(files, targets, strict=True):
        with console.carrying_on(name):
            readings = read_readings(name, choice)
            with about(name):
                shown_operator = fixed or shown.named_operator(readings.values.shape[1], showing)
                y, operator, variance = instrument.convert(
                    readings.values, shown_operator, showing, noise_variance
                )
            meta = {
                "planes": "frames",
                "source": os.path.basename(name),
                "patterns": shown.family,
                "seed": shown.seed,
                "version": __version__,
            }
            made = api.Measurements(
                y[0] if len(y) == 1 else y, operator, variance, value_range, meta
            )
            outputs.write(target, functools.partial(write_archive, made), in_folder)
            for warning in instrument.suspicions(readings.values, operator, showing):
                console.warn(f"{display_name(name)}: {warning}")
            manner = " in pairs" if pairs else " of 0/1 patterns" if binary else ""
            console.say(
                f"{display_name(name)} -> {target}: {readings.values.shape[1]} readings{manner} "
                f"({readings.origin}) as {made._summary()}, {shown.layout or 'row'} layout"
            )
