"""The `scampi` command: signals, the table of subcommands, and the way out."""

from __future__ import annotations

import contextlib
import gc
import importlib
import keyword
import logging
import os
import signal
import sys
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

import click

from .. import limits
from ..errors import is_closed_pipe
from ..files.notices import relay_warnings
from ..version import __version__
from .console import BAD_INPUT, console
from .options import common_options

_COMMANDS = {
    "measure": "Simulate a compressive camera on pictures.",
    "reconstruct": "Recover pictures from archives of measurements.",
    "import": "Make an archive from a real camera's readings.",
    "watch": "Show the picture while a scan is still running.",
    "identify": "Find the set-up behind a column of readings.",
    "patterns": "Write the patterns to show on a mirror array.",
    "sweep": "Run a grid of experiments, or guard quality in CI.",
    "score": "Score any program's pictures against the truth.",
    "info": "Describe an archive.",
}
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # neither imports nor solves leave cycles
_CLOSED_PIPE = 141  # what a shell reports for any filter whose reader has gone


@contextlib.contextmanager
def _minding_closed_pipes() -> Iterator[None]:
    """Click would exit with 1, which here means a failed gate."""
    try:
        yield
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        console.exit_code = _CLOSED_PIPE
        raise click.exceptions.Exit from None


class _Commands(click.Group):
    """Imports a subcommand only when it is wanted."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _minding_closed_pipes():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _minding_closed_pipes():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        limits.make_room_for_numpy()
        module = cmd_name + "_" * keyword.iskeyword(cmd_name)
        command: click.Command = importlib.import_module(f".{module}", __package__).command
        command.short_help = _COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
    epilog="""\b
Examples:
  scampi measure photo.png --rate 0.25 --isnr 30 -o photo.npz
  scampi reconstruct photo.npz -o out.png --method auto
  scampi import readings.csv --shape 64x64 --patterns zigzag --pairs -o scan.npz""",
)
@click.version_option(__version__, prog_name="scampi")
@common_options
@click.pass_context
def scampi(context: click.Context) -> None:
    """Recover images from few, noisy linear measurements.

    For the best picture, use `reconstruct --method auto`.

    Exit codes: 0 done, 1 a quality gate failed, 2 bad usage or input, 3 a solver failed, 4 a bug.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help(), err=True)
        console.exit_code = BAD_INPUT


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    """Clean up and leave from here: an exception could be swallowed by whatever is running."""
    # Only what is loaded can have anything to clean up.
    getattr(sys.modules.get("scampi_cli.processes"), "kill_descendants", lambda: None)()
    for child in getattr(sys.modules.get("multiprocessing"), "active_children", list)():
        child.kill()
        child.join()
    getattr(sys.modules.get("scampi_cli.files.outputs"), "discard_unfinished", lambda: None)()
    with contextlib.suppress(OSError):
        os.write(2, b"\ninterrupted\n" if os.isatty(2) else b"interrupted\n")
    os._exit(128 + number)


def _unless_zip_file(failure: sys.UnraisableHookArgs) -> None:
    """After a failed write, NumPy 1 leaves its zip file open, which fails again when collected."""
    if getattr(failure.object, "__qualname__", "") != "ZipFile.__del__":
        sys.__unraisablehook__(failure)


def run_command(arguments: list[str] | None = None) -> int:
    try:
        scampi.main(arguments, prog_name="scampi", standalone_mode=False, windows_expand_args=False)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        console.fail(" ".join(error.format_message().split("\n")) + hint, BAD_INPUT)
    except Exception as error:
        console.report(error)
    return console.exit_code


def main() -> NoReturn:
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    relay_warnings()
    sys.unraisablehook = _unless_zip_file
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    log = logging.getLogger("scampi_cli")
    log.addHandler(console)
    log.setLevel(logging.INFO)
    exit_code = run_command()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # reported already; Python would complain again, and change the exit code
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # or Python would sift through every module once more on its way out
    sys.exit(exit_code)
