"""The options of `import` and `identify`, grouped by the question that each answers."""

from __future__ import annotations

import math
import os
import re
from typing import Any

import click

from ..sensing.measurements import PLANE_KINDS
from ..sensing.operators.families import NAMES
from ..sensing.operators.indexed import BASES
from .grouped_help import Answer
from .options import (
    MOSAIC,
    PATH,
    SHAPE,
    STEPS,
    VALUE_RANGE,
    Parsed,
    finite,
    or_word,
    together,
    whole,
)


def _integer(text: str) -> int:
    if not re.fullmatch(r"[-+]?[0-9]{1,12}", text):
        raise ValueError("a whole number")
    return int(text)


def _value_or_file(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) and not os.path.exists(text) else text
    except ValueError:
        return text


def _group(question: str, *options: tuple[str, Any, str]) -> Any:
    """Each option is its name with any metavar, its type or None for a switch, and its help."""

    def made(usage: str, kind: Any, help: str) -> Any:
        name, _, metavar = usage.partition(" ")
        settings: dict[str, Any] = {"type": kind} if kind else {"is_flag": True}
        return click.option(
            name, cls=Answer, question=question, metavar=metavar or None, help=help, **settings
        )

    return together(*(made(*option) for option in options))


_WHOLE, _POSITIVE = Parsed("N", whole), click.IntRange(1)

import_options = together(
    _group(
        "Which patterns were shown",
        ("--shape", SHAPE, "The picture's height and width."),
        (
            "--patterns NAME",
            click.Choice(NAMES),
            f"The first patterns of this order: {', '.join(NAMES)}.",
        ),
        (
            "--matrix FILE|DIR",
            PATH,
            "Your own patterns: one in each row (dense, sparse or complex), a stack, a TIFF, or a "
            "folder of pictures.",
        ),
        ("--indices FILE", PATH, "The number, or the (u, v), of the pattern behind each reading."),
        ("--priority FILE", PATH, "A table whose highest entry (u, v) was shown first."),
        ("--spectrum", None, "READINGS is a table, and entry (u, v) is that pattern's reading."),
        ("--complex", None, "The readings and the scene are complex, as in holography."),
        ("--like ARCHIVE", PATH, "The patterns and the shape are those of this archive."),
    ),
    _group(
        "A camera with a sensor",
        (
            "--psf FILE",
            PATH,
            "READINGS is a sensor's picture, and FILE that of one point of light.",
        ),
        (
            "--bayer RGGB",
            MOSAIC,
            "READINGS is a colour sensor's mosaic, whose top left 2x2 pixels are RGGB, BGGR, GRBG "
            "or GBRG.",
        ),
        (
            "--masks FILE",
            PATH,
            "READINGS is a snapshot camera's pictures, and FILE has a mask for each frame or band.",
        ),
        ("--dispersion STEP", _POSITIVE, "With one mask: each band lands STEP columns further on."),
        (
            "--encoding linear|srgb|GAMMA",
            Parsed("linear|srgb|GAMMA", or_word(or_word(finite, "srgb"), "linear")),
            "How a sensor's picture encodes light. It is undone, and put back in a PNG.  [default: "
            "linear]",
        ),
    ),
    _group(
        "A scanner",
        (
            "--kspace",
            None,
            "READINGS is Cartesian k-space, of one coil or many; 0 or NaN was not measured.",
        ),
        ("--coils FILE", PATH, "The coils' maps.  [default: from the centre of k-space]"),
        (
            "--angles LIST|FILE",
            PATH,
            "READINGS is a table of parallel projections at these degrees: 0,2,4, or "
            "START:STOP:COUNT without STOP.",
        ),
        (
            "--flat",
            Parsed("VALUE|FILE", _value_or_file),
            "With --angles: READINGS is transmitted light, and this is the light with no object.",
        ),
    ),
    _group(
        "How the patterns were made and numbered",
        ("--seed", _WHOLE, "The seed of scrambled or Gaussian patterns.  [default: 0]"),
        (
            "--basis NAME",
            click.Choice(BASES),
            f"What the numbers refer to: {', '.join(BASES)}.  [default: natural]",
        ),
        ("--one-based", None, "The numbers count from 1, as in MATLAB."),
        (
            "--layout",
            click.Choice(["row", "column"]),
            "Pixels run along rows, or down columns as in MATLAB.  [default: row]",
        ),
        (
            "--permutation FILE",
            PATH,
            "Your own shuffle of the pixels, under natural or walsh patterns.",
        ),
        ("--block B", _POSITIVE, "The matrix was repeated over tiles of B x B pixels."),
        (
            "--partial",
            None,
            "The scan stopped before the end of --matrix or --indices, or of its file.",
        ),
    ),
    _group(
        "How they were put on the mirrors",
        ("--pairs", None, "Positive and negative halves alternate, positive first."),
        ("--halves", None, "With --pairs: all the positive halves came first."),
        ("--abba", None, "With --pairs: every second pair came negative half first."),
        ("--negatives FILE", PATH, "With --pairs: the negative halves are in this file."),
        ("--binary", None, "The patterns were shown as 0 and 1, the all-ones one among them."),
        ("--steps", STEPS, "The steps of phase of Fourier patterns.  [default: 4]"),
    ),
    _group(
        "Where the readings are in the file",
        (
            "--column NAME|NUMBER",
            str,
            "The signal's column, counted from 1. With --pairs, A,B are the two halves.",
        ),
        ("--frames", click.Choice(["rows", "columns"]), "Each row, or each column, is one plane."),
        ("--planes", click.Choice(PLANE_KINDS), "What the planes are.  [default: frames]"),
        (
            "--per-frame M",
            _POSITIVE,
            "One stream is a video of M readings a frame, and the patterns run on.",
        ),
        (
            "--skip",
            Parsed("N", _integer),
            "Pass over the first N values. Below 0, the first patterns have no reading.",
        ),
        ("--count N", _POSITIVE, "Use only the next N values."),
        (
            "--samples",
            Parsed("N|auto", or_word(finite, "auto")),
            "N values belong to each pattern shown, and are averaged. N need not be whole; 'auto' "
            "finds the clock, the start and the end in the signal.",
        ),
        ("--trigger NAME|NUMBER", str, "Each rising edge of this column starts a pattern."),
        (
            "--settle K",
            _WHOLE,
            "Drop each pattern's first K values.  [default: 0; with auto or --trigger, the data "
            "decide]",
        ),
        (
            "--decimal",
            click.Choice(["point", "comma"]),
            "The decimal mark, where the text leaves it in doubt.",
        ),
        (
            "--dtype TYPE",
            str,
            "The file is raw binary of this NumPy type, such as float64 or '>i2'.",
        ),
    ),
    _group(
        "What the detector is like",
        (
            "--dark",
            Parsed("VALUE|FILE", _value_or_file),
            "Subtract this dark level. A file also gives the noise.",
        ),
        ("--invert", None, "The signal falls as the light rises."),
        ("--counts", None, "The readings are photon counts."),
        (
            "--noise-variance",
            Parsed("V", finite),
            "The variance of one reading's noise, if you know it.",
        ),
        (
            "--value-range",
            VALUE_RANGE,
            "The least and the greatest value of a pixel; 0,inf says that light is positive.",
        ),
    ),
)
