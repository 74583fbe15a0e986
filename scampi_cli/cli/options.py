"""The option types, and the options that several commands share."""

from __future__ import annotations

import glob
import math
import os
import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from .console import console

_Command = TypeVar("_Command", bound=Callable[..., Any])

PATH = click.Path(readable=False)


def _expand(context: click.Context, argument: click.Parameter, names: Any) -> tuple[str, ...]:
    """Windows' shells leave wildcards to the program. Click would expand the options' too."""
    if sys.platform != "win32":
        return tuple(names)
    return tuple(
        found
        for name in map(os.path.expanduser, names)
        for found in ([] if os.path.exists(name) else sorted(glob.glob(name))) or [name]
    )


def inputs(name: str, metavar: str) -> Callable[[Any], Any]:
    return click.argument(
        name, metavar=metavar, nargs=-1, required=True, type=PATH, callback=_expand
    )


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """An option read by a function that raises ValueError, saying what it expects."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value.strip()) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r} is not {error}.", param, ctx)

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return self.name


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in text:
        raise ValueError("a number, such as 0.25")
    return value


def finite(text: str) -> float:
    if math.isinf(value := number(text)):
        raise ValueError("a finite number")
    return value


def whole(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise ValueError("a whole number, 0 or more")
    return int(text)


def or_word(parse: Callable[[str], Any], word: str) -> Callable[[str], Any]:
    def parse_either(text: str) -> Any:
        try:
            return word if text.lower() == word else parse(text)
        except ValueError as error:
            raise ValueError(f"'{word}' or {error}") from None

    return parse_either


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError(f"one of {', '.join(choices)}")
        return text

    return parse


def list_option(name: str, parse: Callable[[str], Any], help: str) -> Callable[[Any], Any]:
    """Given twice, it has the items of both."""

    def joined(context: click.Context, option: click.Parameter, lists: Any) -> Any:
        return tuple(dict.fromkeys(item for items in lists for item in items)) or None

    return click.option(name, type=list_of(parse), multiple=True, callback=joined, help=help)


def list_of(parse: Callable[[str], Any]) -> Parsed:
    def parse_list(text: str) -> tuple[Any, ...]:
        try:
            return tuple(dict.fromkeys(parse(item.strip()) for item in text.split(",")))
        except ValueError as error:
            raise ValueError(f"a comma-separated list in which each item is {error}") from None

    return Parsed("LIST", parse_list)


def _shape(text: str) -> tuple[int, int]:
    sides = re.fullmatch(r"([0-9]{1,12})\s*[xX×]\s*([0-9]{1,12})", text)
    if not sides or 0 in (shape := (int(sides[1]), int(sides[2]))):
        raise ValueError("HEIGHTxWIDTH, such as 64x128")
    return shape


def _value_range(text: str) -> tuple[float, float]:
    ends = [number(end) for end in text.split(",")]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError("LOW,HIGH with LOW below HIGH, such as 0,255 or 0,inf")
    return ends[0], ends[1]


SHAPE, VALUE_RANGE = Parsed("HxW", _shape), Parsed("LOW,HIGH", _value_range)
MOSAIC = click.Choice(["RGGB", "BGGR", "GRBG", "GBRG"], case_sensitive=False)
STEPS = Parsed("3|4", lambda text: int(one_of("3", "4")(text)))
COUNT = Parsed("M|all", or_word(whole, "all"))


def together(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _switch(*names: str, help: str) -> Callable[[Any], Any]:
    def turn_on(context: click.Context, option: click.Parameter, value: bool) -> None:
        if value:
            setattr(console, str(option.name), True)

    return click.option(
        *names, is_flag=True, is_eager=True, expose_value=False, callback=turn_on, help=help
    )


common_options = together(
    _switch(
        "-q", "--quiet", help="Show no progress and no summary; warnings and errors still show."
    ),
    _switch("--debug", help="Show the traceback of an error."),
)

scene_options = together(
    click.option(
        "--measurements",
        type=COUNT,
        help="The number of measurements, instead of --rate; 'all' is every pattern.",
    ),
    click.option(
        "--steps", type=STEPS, help="The steps of phase of Fourier patterns.  [default: 4]"
    ),
    click.option(
        "--matrix",
        metavar="FILE",
        help="Your own patterns: one in each row, a stack, or a folder of pictures.",
    ),
    click.option(
        "--psf", metavar="FILE", help="Blur by this picture of one point of light, instead."
    ),
    click.option(
        "--bayer",
        type=MOSAIC,
        metavar="RGGB",
        help="Read one colour at each pixel: RGGB, BGGR, GRBG or GBRG. Alone, or after --psf.",
    ),
    click.option(
        "--masks", metavar="FILE", help="Add a stack's planes under these masks, as a snapshot."
    ),
    click.option(
        "--dispersion",
        type=click.IntRange(1),
        metavar="STEP",
        help="With one mask: move each band STEP columns further on.",
    ),
    click.option(
        "--kspace", metavar="FILE", help="Keep the samples of k-space where this picture is not 0."
    ),
    click.option(
        "--angles",
        metavar="LIST|FILE",
        help="Take parallel projections at these degrees: 0,2,4, or START:STOP:COUNT without STOP.",
    ),
    click.option(
        "--block",
        type=click.IntRange(1),
        metavar="B",
        help="Repeat the patterns over tiles of B x B pixels.",
    ),
    click.option("--gray", is_flag=True, help="Turn colour to grey first."),
    click.option("--resize", type=SHAPE, help="Scale the picture to this height and width first."),
    click.option(
        "--stretch", is_flag=True, help="Map the darkest pixel to 0 and the brightest to 1 first."
    ),
)

truth_gates = together(
    click.option(
        "--min-psnr",
        type=Parsed("DB", finite),
        help="Exit with 1 if the PSNR is lower. Needs --truth.",
    ),
    click.option(
        "--max-nsnr",
        type=Parsed("DB", finite),
        help="Exit with 1 if the NSNR (relative error) is higher. Needs --truth.",
    ),
)

threads_option = click.option(
    "--threads",
    type=click.IntRange(1),
    metavar="N",
    help="Threads for one solve. The result is the same for any number.",
)
solver_options = together(
    click.option(
        "--paper",
        is_flag=True,
        help="Run the published Scampi or GrAMPA literally, with no self-tuning.",
    ),
    click.option(
        "--tv",
        type=click.Choice(["iso", "aniso"]),
        help="The kind of total variation.  [default: iso]",
    ),
    click.option(
        "--no-learn-noise",
        "fixed_noise",
        is_flag=True,
        help="Keep Scampi's noise variance at the given one.",
    ),
    click.option(
        "--damping",
        type=Parsed("B", finite),
        help="The fraction of the old messages to keep, from 0 to below 1. "
        "More is slower and steadier.",
    ),
    click.option(
        "--max-iter", type=click.IntRange(1), metavar="N", help="The most iterations in one run."
    ),
    click.option(
        "--tol",
        type=Parsed("E", finite),
        help="Stop when the picture changes by less than this fraction.",
    ),
    click.option(
        "--planes",
        type=click.Choice(["joint", "separate"]),
        help="Solve colours, frames or bands together or one by one.  [default: the data decide]",
    ),
    threads_option,
)
