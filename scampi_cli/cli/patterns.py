"""`scampi patterns`."""

from __future__ import annotations

import os
from typing import Any

import click

from .. import api
from ..errors import InputError
from ..files import outputs
from ..files.pictures import pattern_writer
from ..sensing.operators.base import Operator, Shape
from ..sensing.operators.families import NAMES
from ..sensing.simulate import Setup
from .console import console
from .options import COUNT, PATH, SHAPE, STEPS, Parsed, common_options, number, whole


@click.command(
    "patterns",
    epilog="""\b
Examples:
  scampi patterns zigzag --shape 64x64 --rate 0.25 --pairs -o mirrors/
  scampi patterns scan.npz -o patterns.npy""",
)
@click.argument("source", metavar="ARCHIVE|NAME", type=PATH)
@click.option(
    "-o",
    "--output",
    metavar="DIR|FILE.npy",
    required=True,
    type=PATH,
    help="A folder of numbered PNGs (+1 is white), one array, or - for that array on stdout.",
)
@click.option("--shape", type=SHAPE, help="The picture's height and width.")
@click.option(
    "--rate",
    type=Parsed("R", number),
    help="Patterns for each pixel, above 0 and at most 1.  [default: 0.25]",
)
@click.option("--measurements", type=COUNT, help="The number of patterns, instead of --rate.")
@click.option(
    "--seed",
    type=Parsed("N", whole),
    help="The seed of scrambled or Gaussian patterns.  [default: 0]",
)
@click.option(
    "--pairs",
    is_flag=True,
    help="Write each pattern's positive half and then its negative half, as 0 and 1.",
)
@click.option("--steps", type=STEPS, help="The steps of phase of Fourier patterns.  [default: 4]")
@click.option(
    "--canvas",
    type=SHAPE,
    help="The mirror array's size: each pattern is enlarged to fit, and centred on black.",
)
@click.option(
    "--projector-gamma",
    type=Parsed("G", number),
    help="Raise grey patterns to 1/G, so that a projector of that gamma shows them linearly.",
)
@click.option(
    "--dither", is_flag=True, help="With --canvas: make grey patterns 0 and 1, for mirrors."
)
@common_options
def command(
    source: str,
    output: str,
    shape: Shape | None,
    pairs: bool,
    canvas: Shape | None,
    projector_gamma: float | None,
    dither: bool,
    **family: Any,
) -> None:
    """Write patterns in the order of measurement: those of an ARCHIVE, or a family by NAME.

    NAME is one that `scampi measure --patterns` takes, such as zigzag, fourier or scrambled.
    """
    operator, destinations = _operator(source, shape, family), outputs.Destinations([source])
    display = pattern_writer.Display(operator, pairs, canvas, projector_gamma, dither)
    as_stack = output.lower().endswith(".npy") or outputs.is_special(output)
    if not as_stack and os.path.splitext(output)[1] and not outputs.is_folder(output):
        raise InputError(
            f"{output}: patterns go to a folder or to FILE.npy; end a folder's name in /"
        )
    with console.progress("writing", " patterns", display.count) as advance:
        if as_stack:
            pattern_writer.write_stack(display, destinations.claim(output), advance)
        else:
            names = pattern_writer.picture_names(display, output)
            destinations.claim(names[0], make_folders=True)
            pattern_writer.write_pictures(display, names, advance)
    what = f"{operator.count} pairs" if pairs else f"{display.count} patterns"
    placed = ", enlarged {} times on {}x{}".format(display.enlargement, *canvas) if canvas else ""
    console.say("{} of {}x{}{} -> {}".format(what, *operator.shape, placed, output))


def _operator(source: str, shape: Shape | None, family: dict[str, Any]) -> Operator:
    given = {name: value for name, value in family.items() if value is not None}
    if source in NAMES:
        if shape is None:
            raise InputError("the patterns' size is needed; give --shape HxW")
        return Setup(patterns=source, **given).operator(shape)
    if shape or given:
        raise InputError(
            f"{source}: --shape, --rate, --measurements, --steps and --seed go with one of "
            f"{', '.join(NAMES)}; "
            "an archive brings its own"
        )
    if (operator := api.load(source)._operator).planes > 1:
        raise InputError(f"{source}: its camera mixes planes and shows no patterns; give a scan")
    return operator
