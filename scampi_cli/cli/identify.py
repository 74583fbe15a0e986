"""`scampi identify`."""

from __future__ import annotations

import functools
import os
import shlex
import sys
from collections.abc import Sequence
from typing import Any

import click

from ..errors import InputError
from ..files import outputs
from ..files.lab.import_options import ImportOptions
from ..files.reports import to_json
from ..files.sources import STREAM, display_name
from .console import GATE_FAILED, console, printable
from .grouped_help import GroupedHelp
from .import_options import import_options
from .options import PATH, common_options


@click.command(
    "identify",
    cls=GroupedHelp,
    epilog="""\b
Examples:
  scampi identify log.csv -o candidates.png
  scampi identify log.csv --indices order.txt --shape 32x32 --json""",
)
@click.argument("source", metavar="READINGS", type=PATH)
@click.option(
    "-o", "--output", metavar="SHEET.png", type=PATH, help="Draw the best candidates side by side."
)
@click.option(
    "--json", "as_json", is_flag=True, help="Print the candidates and their scores as JSON."
)
@import_options
@common_options
def command(source: str, output: str | None, as_json: bool, **options: Any) -> None:
    """Try the set-ups that could have made READINGS, and print `import` lines, best first.

    Any option of `import` that you give is taken as known. Exits with 1 if none is convincing.
    """
    known = ImportOptions.from_keywords(options)
    if known.is_sensor:
        raise InputError(f"--{known.family} says the whole set-up; use `scampi import`")
    if output is not None:
        if not output.lower().endswith(".png"):
            raise InputError(f"{output}: the sheet is a PNG; end its name in .png")
        outputs.Destinations([source, *known.files]).claim(output)
    from ..identify.ranking import Identification

    search = Identification(source, known)
    with console.progress("identifying", " set-ups", search.steps) as advance:
        candidates = search.candidates(advance)
    is_convincing = bool(candidates) and candidates[0].is_convincing
    words = [list(one.options.words()) for one in candidates]
    if output is not None and candidates:
        from ..identify.sheet import write_sheet

        captions = [
            f"{at}. score {one.score:.2f}: {' '.join(own)}"
            for at, (one, own) in enumerate(zip(candidates, words, strict=True), 1)
        ]
        outputs.write(
            output, functools.partial(write_sheet, list(map(search.picture, candidates)), captions)
        )
    if as_json:
        listed = [
            {"options": own, "score": one.score} for one, own in zip(candidates, words, strict=True)
        ]
        outputs.write_text(STREAM, to_json({"candidates": listed, "convincing": is_convincing}))
    else:
        name = os.path.join(".", source) if source.startswith("-") and source != STREAM else source
        outputs.write_text(STREAM, "".join(_command_line([name, *own]) + "\n" for own in words))
    for warning in search.recording.warnings:
        console.warn(f"{display_name(source)}: {warning}")
    if is_convincing:
        console.say(
            f"{display_name(source)}: the first of these is convincing (score "
            f"{candidates[0].score:.2f}); add -o to run it. "
            "A transposed, mirrored or enlarged picture cannot be told from the true one: look at "
            "it, and "
            "change --layout or --shape"
        )
    else:
        console.fail(
            f"{display_name(source)}: no set-up is convincing; give what you know, such as "
            "--shape, --samples, --seed, --indices or --matrix",
            GATE_FAILED,
            "not identified",
        )


def _quoted(word: str) -> str:
    """So that a shell takes it as text, and a terminal shows it as such."""
    if sys.platform == "win32":
        return word if shlex.quote(word) == word else f'"{printable(word)}"'
    if printable(word) == word:
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def _command_line(words: Sequence[str]) -> str:
    return " ".join(["scampi import", *map(_quoted, words)])
