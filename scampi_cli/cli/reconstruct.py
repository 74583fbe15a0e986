"""`scampi reconstruct`."""

from __future__ import annotations

import collections
import importlib.util
import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, missing_extra
from ..experiments.solves import Solve
from ..experiments.tasks import Runner, code_digest, in_order
from ..files import outputs, reports
from ..files.pictures import writer as image_writer
from ..files.pictures.reader import SUFFIXES
from ..files.sources import STREAM
from ..solvers.options import METHODS, Options
from .batch import output_names
from .console import console
from .options import PATH, Parsed, common_options, finite, inputs, or_word, solver_options
from .reconstruction import Delivery, Errand
from .workers import check_workers, worker_options, workers


@click.command(
    "reconstruct",
    epilog="""\b
Examples:
  scampi reconstruct photo.npz -o out.png --method auto
  scampi reconstruct photo.npz -o out.png --truth photo.png --report run.json --min-psnr 28
  scampi reconstruct archives/*.npz -o pictures/ --truth originals/ --report - --jobs 2""",
)
@inputs("archives", "ARCHIVE...")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=PATH,
    help="The picture (.png, a moving .gif, or floats as .tif, .npy, .npz, .mat or .csv), a folder "
    "for several, or - for stdout.",
)
@click.option(
    "--format",
    "kind",
    type=click.Choice(image_writer.FORMATS),
    help="The format in a folder or on stdout.  [default: png]",
)
@click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default="scampi",
    show_default=True,
    help="'auto' gives the best picture, 'dct' a good one soonest, and 'direct' the plain inverse.",
)
@click.option(
    "--omega",
    type=Parsed("W", finite),
    help="How strongly Scampi or GrAMPA expects flat regions: 0 suits photographs, "
    "1 or 2 cartoons.",
)
@click.option(
    "--temperature",
    type=Parsed("T", finite),
    help="Fix Scampi's slack between neighbours; 0 suits cartoons.",
)
@click.option(
    "--weight", type=Parsed("L", finite), help="The weight of total variation. More is smoother."
)
@click.option(
    "--noise-variance",
    type=Parsed("V|auto", or_word(finite, "auto")),
    help="The variance of the noise in y; 'auto' ignores the archive's.",
)
@click.option(
    "--correct",
    metavar="auto|none|LIST",
    help="The detector's faults to mend, of offset, drift, outliers and gain. 'auto' mends those "
    "that the readings show.  [default: auto; none with direct, --paper or --weight]",
)
@solver_options
@click.option(
    "--diagnostics",
    metavar="FILE.png",
    type=PATH,
    help="Draw a page with the picture, the residuals and what was mended; a folder for several.",
)
@click.option(
    "--truth",
    metavar="IMAGE|DIR",
    type=PATH,
    help="Score the result against this picture, which never influences it. "
    "A folder is matched by name.",
)
@click.option(
    "--report",
    "report_name",
    metavar="FILE|-",
    type=PATH,
    help="Write a JSON report, one line each for several archives.",
)
@click.option("--history", is_flag=True, help="Put the figures of each iteration in the report.")
@click.option(
    "--min-psnr", type=Parsed("DB", finite), help="Exit with 1 if the PSNR is lower. Needs --truth."
)
@click.option(
    "--max-nsnr",
    type=Parsed("DB", finite),
    help="Exit with 1 if the NSNR (relative error) is higher. Needs --truth.",
)
@worker_options
@common_options
def command(
    archives: tuple[str, ...],
    output: str,
    kind: str | None,
    fixed_noise: bool,
    threads: int | None,
    diagnostics: str | None,
    truth: str | None,
    report_name: str | None,
    history: bool,
    min_psnr: float | None,
    max_nsnr: float | None,
    jobs: int | None,
    scheduler: str | None,
    **solver: Any,
) -> None:
    """Recover the picture in each ARCHIVE (or - for stdin).

    Nothing needs tuning: a parameter that you give is used, and the others are chosen from the
    data. For the best picture, use --method auto.
    """
    options = Options(learn_noise=not fixed_noise, **solver)
    check_workers(jobs, scheduler)
    gates = reports.Gates(min_psnr, max_nsnr)
    if truth is None and gates != reports.Gates():
        raise InputError("--min-psnr and --max-nsnr compare with the truth; give --truth IMAGE")
    if history and report_name is None:
        raise InputError("--history goes into the report; give --report FILE")
    if truth == STREAM and (STREAM in archives or len(archives) > 1):
        raise InputError("standard input can be read only once; name a file for --truth")
    in_folder = outputs.is_folder(output, len(archives))
    kind = kind or "png" if in_folder else image_writer.format_of(output, kind)
    targets = output_names(archives, output, kind)
    candidates = _truth_candidates(truth, archives)
    destinations = outputs.Destinations(
        [*archives, *(name for found in candidates for name in found)]
    )
    for target in targets:
        destinations.claim(target, in_folder)
    report_in_folder = (
        in_folder and Path(report_name or "").absolute().parent == Path(output).absolute()
    )
    if report_name is not None:
        destinations.claim(report_name, report_in_folder, binary=False)

    pages = _diagnostics_pages(diagnostics, archives, destinations)

    delivery, lines = (
        Delivery(options.method, truth, history, gates, kind, in_folder, destinations),
        [],
    )
    errands = (
        Errand(delivery, archive, target, found, pages.get(archive))
        for archive, target, found in zip(archives, targets, candidates, strict=True)
    )
    solve, count = (
        Solve(options, threads, history, bool(pages), None, console.stages),
        len(archives),
    )
    with (
        workers(jobs, scheduler) as team,
        console.progress("reconstructing", " archives", count) as advance,
    ):
        if team.are_elsewhere(count):
            solve = Solve(options, threads or 1, history, bool(pages), code_digest())
        for report in _carry_out(errands, solve, team.runner(count)):
            lines.append(reports.to_json(report, indent=2 if count == 1 else None))
            if report_name == STREAM:
                outputs.write_text(STREAM, lines[-1])
            advance()
    if report_name not in (None, STREAM):
        outputs.write(
            report_name, lambda file: file.write("".join(lines).encode()), report_in_folder
        )


def _carry_out(errands: Iterator[Errand], solve: Solve, runner: Runner) -> Iterator[reports.Report]:
    begun = collections.deque[Errand]()

    def begin(errand: Errand) -> Solve:
        begun.append(errand)
        return replace(solve, measurements=errand.measurements)

    for result in in_order(map(begin, errands), runner):
        yield begun.popleft().finish(result)


def _diagnostics_pages(
    name: str | None, archives: tuple[str, ...], destinations: outputs.Destinations
) -> dict[str, str]:
    if name is None:
        return {}
    in_folder, is_png = outputs.is_folder(name, len(archives)), name.lower().endswith(".png")
    if in_folder and is_png:
        raise InputError(f"{name}: several archives need a page each; give --diagnostics FOLDER/")
    if not (in_folder or is_png or outputs.is_special(name)):
        raise InputError(f"{name}: the page of diagnostics is a PNG; end its name in .png")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(missing_extra("--diagnostics", "plot"))
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    pages = output_names(archives, name, "diagnostics.png")
    return {
        archive: destinations.claim(page, in_folder)
        for archive, page in zip(archives, pages, strict=True)
    }


def _truth_candidates(truth: str | None, archives: tuple[str, ...]) -> list[list[str]]:
    """For each archive, the files that could be its truth."""
    if truth is None or not os.path.isdir(truth):
        return [[truth] if truth else [] for _ in archives]
    by_name: dict[str, list[str]] = {}
    names = outputs.distinct_names(archives)
    for folder in {os.path.dirname(name) for name in names} | {""}:
        for path in sorted(Path(truth, folder).glob("*")):
            if path.suffix.lower() in SUFFIXES:
                by_name.setdefault(Path(folder, path.stem).as_posix(), []).append(str(path))
    return [by_name.get(name) or by_name.get(os.path.basename(name), []) for name in names]
