"""`scampi reconstruct`."""

from __future__ import annotations

import collections
import importlib.util
import logging
import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, missing_extra
from ..experiments.solves import Solve
from ..experiments.tasks import Runner, code_digest, in_order
from ..files import outputs, reports
from ..files.journal import Journal, fingerprint
from ..files.pictures import writer as image_writer
from ..files.sources import STREAM
from ..solvers.options import FAULTS, METHODS, Options
from ..version import __version__
from .batch import output_names
from .console import console
from .grouped_help import OTHERS, GroupedHelp
from .options import (
    PATH,
    Parsed,
    common_options,
    finite,
    inputs,
    or_word,
    solver_options,
    truth_gates,
)
from .reconstruction import Delivery, Errand, Order, tell
from .truths import truth_candidates
from .workers import check_workers, worker_options, workers


@click.command(
    "reconstruct",
    cls=GroupedHelp,
    questions={
        "What to write": "--output --format --error-map --diagnostics --report --history",
        "How to recover the picture": "--method --noise-variance --correct --planes --max-iter "
        "--tol",
        "When to fail": "--min-predicted-psnr --fail-on-warning --truth --min-psnr --max-nsnr",
        "How to run a batch": "--resume --jobs --scheduler --threads",
        OTHERS: "",
        "The paper's own parameters": "--paper --omega --temperature --no-learn-noise --damping "
        "--weight --tv",
    },
    epilog="""\b
Examples:
  scampi reconstruct photo.npz -o out.png --method auto
  scampi reconstruct photo.npz -o out.png --truth photo.png --report run.json --min-psnr 28
  scampi reconstruct archives/*.npz -o pictures/ --truth originals/ --report - --jobs 2
  scampi reconstruct scans/*.npz -o out/ --report runs.jsonl --resume --min-predicted-psnr 25""",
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
    help=f"The faults to correct, of {', '.join(FAULTS)}. 'auto' corrects those that the "
    "readings show.  [default: auto; none with direct, --paper or --weight]",
)
@solver_options
@click.option(
    "--diagnostics",
    metavar="FILE",
    type=PATH,
    help="Draw the picture, the residuals and the corrections as PNG, SVG or PDF; a folder for "
    "several.",
)
@click.option(
    "--error-map",
    metavar="FILE",
    type=PATH,
    help="Write each pixel's expected rms error, in any picture format; a folder for several.",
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
    help="Write a JSON report, one line each for several archives or in FILE.jsonl.",
)
@click.option(
    "--resume", is_flag=True, help="Pass over the archives that --report FILE shows as done."
)
@click.option("--history", is_flag=True, help="Put the figures of each iteration in the report.")
@click.option(
    "--min-predicted-psnr",
    type=Parsed("DB", finite),
    help="Exit with 1 if the predicted range starts lower, or there is none. Needs no truth.",
)
@click.option("--fail-on-warning", is_flag=True, help="Exit with 1 if there is any warning.")
@truth_gates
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
    error_map: str | None,
    resume: bool,
    history: bool,
    min_predicted_psnr: float | None,
    fail_on_warning: bool,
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
    gates = reports.Gates(min_psnr, max_nsnr, min_predicted_psnr, fail_on_warning)
    if truth is None and gates.need_truth:
        raise InputError("--min-psnr and --max-nsnr compare with the truth; give --truth IMAGE")
    if history and report_name is None:
        raise InputError("--history goes into the report; give --report FILE")
    if resume and (report_name is None or outputs.is_special(report_name)):
        raise InputError("--resume reads what is done from the report; give --report FILE")
    if truth == STREAM and (STREAM in archives or len(archives) > 1):
        raise InputError("standard input can be read only once; name a file for --truth")
    in_folder = outputs.is_folder(output, len(archives))
    kind = kind or "png" if in_folder else image_writer.format_of(output, kind)
    targets = output_names(archives, output, kind)
    candidates = truth_candidates(truth, archives)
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
    maps, map_kind = _error_maps(error_map, archives, destinations)
    delivery = Delivery(
        options.method, truth, history, gates, kind, in_folder, destinations, map_kind
    )
    orders = [
        Order(archive, target, found, pages.get(archive), maps.get(archive))
        for archive, target, found in zip(archives, targets, candidates, strict=True)
    ]
    journal, done = None, dict[str, reports.Report]()
    if report_name is not None:
        is_lone = len(archives) == 1 and not report_name.lower().endswith(".jsonl")
        journal = click.get_current_context().with_resource(
            Journal(report_name, report_in_folder, 2 if is_lone else None)
        )
        settings = __version__, options, gates, history, kind
        orders = [
            replace(one, key=fingerprint([one.archive, *one.truths], (settings, one)))
            for one in orders
        ]
    if journal and resume:
        done, aside = journal.resume([one.key for one in orders])
        if aside:
            console.warn(
                f"{report_name}: it had runs of other archives or options, which {aside} keeps"
            )
        for report in done.values():
            tell(report, f"{report['output']} (done already)")
    solve = Solve(
        options, threads, history, bool(pages), None, console.stages, keep_error_map=bool(maps)
    )
    errands, count = (
        (Errand(delivery, one) for one in orders if one.key not in done),
        len(orders) - len(done),
    )
    fresh = []
    with (
        workers(jobs, scheduler) as team,
        console.progress("reconstructing", " archives", len(orders), len(done)) as advance,
    ):
        if team.are_elsewhere(count):
            solve = replace(solve, threads=threads or 1, code=code_digest(), progress=nullcontext)
        for report in _carry_out(errands, solve, team.runner(count)):
            if journal:
                journal.add(report)
            fresh += [report] * bool(done)
            advance()
    if journal and done:
        journal.rewrite([done[one.key] if one.key in done else fresh.pop(0) for one in orders])


def _error_maps(
    name: str | None, archives: tuple[str, ...], destinations: outputs.Destinations
) -> tuple[dict[str, str], str]:
    """Each archive's, and their format."""
    if name is None:
        return {}, ""
    in_folder = outputs.is_folder(name, len(archives))
    if (
        in_folder
        and Path(name).suffix.lstrip(".") in image_writer.FORMATS
        and not os.path.isdir(name)
    ):
        raise InputError(f"{name}: several archives need a map each; give --error-map FOLDER/")
    kind = "tif" if in_folder else image_writer.format_of(name, None)
    # Beside the pictures, a map needs a name of its own.
    is_shared = any(destinations.is_taken(one) for one in output_names(archives, name, kind))
    maps = output_names(archives, name, f"errors.{kind}" if is_shared else kind)
    return {
        archive: destinations.claim(one, in_folder)
        for archive, one in zip(archives, maps, strict=True)
    }, kind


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
    in_folder, kind = outputs.is_folder(name, len(archives)), outputs.figure_format(name)
    if in_folder and kind and not os.path.isdir(name):
        raise InputError(f"{name}: several archives need a page each; give --diagnostics FOLDER/")
    if not (in_folder or kind or outputs.is_special(name)):
        raise InputError(
            f"{name}: the page of diagnostics is a figure; end its name in .png, .svg or .pdf"
        )
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError(missing_extra("--diagnostics", "plot"))
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    pages = output_names(archives, name, "diagnostics.png")
    return {
        archive: destinations.claim(page, in_folder)
        for archive, page in zip(archives, pages, strict=True)
    }
