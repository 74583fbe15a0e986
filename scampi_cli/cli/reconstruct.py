"""`scampi reconstruct`."""

from __future__ import annotations

import functools
import importlib.util
import logging
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import click

from .. import api
from ..errors import InputError, missing_extra
from ..files import outputs, reports
from ..files.pictures import writer as image_writer
from ..files.pictures.reader import SUFFIXES, read_picture
from ..files.sources import STREAM, about, display_name
from ..solvers.methods.table import METHODS
from ..solvers.monitor import Monitor
from ..solvers.options import Options
from .batch import output_names
from .console import GATE_FAILED, console
from .options import PATH, Parsed, common_options, finite, inputs, or_word, solver_options


@dataclass(frozen=True)
class _Job:
    options: Options
    threads: int | None
    history: bool
    diagnostics: Mapping[str, str]
    """The page for each archive."""
    gates: reports.Gates
    kind: str
    in_folder: bool
    destinations: outputs.Destinations


@click.command(
    "reconstruct",
    short_help="Recover pictures from archives of measurements.",
    epilog="""\b
Examples:
  scampi reconstruct photo.npz -o out.png --method auto
  scampi reconstruct photo.npz -o out.png --truth photo.png --report run.json --min-psnr 28
  scampi reconstruct archives/*.npz -o pictures/ --truth originals/ --report -""",
)
@inputs("archives", "ARCHIVE...")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=PATH,
    help="The picture (.png, or floats as .tif, .npy, .npz, .mat or .csv), a folder for several, "
    "or - for stdout.",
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
    **solver: Any,
) -> None:
    """Recover the picture in each ARCHIVE (or - for stdin).

    Nothing needs tuning: a parameter that you give is used, and the others are chosen from the
    data. For the best picture, use --method auto.
    """
    options = Options(learn_noise=not fixed_noise, **solver)
    gates = reports.Gates(min_psnr, max_nsnr)
    if truth is None and gates != reports.Gates():
        raise InputError("--min-psnr and --max-nsnr compare with the truth; give --truth IMAGE")
    if history and report_name is None:
        raise InputError("--history goes into the report; give --report FILE")
    if truth == STREAM and (STREAM in archives or len(archives) > 1):
        raise InputError("standard input can be read only once; name a file for --truth")
    in_folder = outputs.is_folder(output, len(archives))
    kind = kind or "png" if in_folder else image_writer.format_of(output, kind)
    image_writer.check_format(kind)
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

    job, lines = _Job(options, threads, history, pages, gates, kind, in_folder, destinations), []
    with console.progress("reconstructing", " archives", len(archives)) as advance:
        for archive, target, found in zip(archives, targets, candidates, strict=True):
            report = reports.new_report(archive, target, options.method)
            started = time.perf_counter()
            try:
                _reconstruct(job, report, truth and _only_truth(truth, archive, found))
            except BrokenPipeError:
                raise
            except Exception as error:
                reports.record_failure(report, error, console.report(error, archive))
            report["seconds"]["total"] = time.perf_counter() - started
            lines.append(reports.to_json(report, indent=2 if len(archives) == 1 else None))
            if report_name == STREAM:
                outputs.write_text(STREAM, lines[-1])
            advance()
    if report_name not in (None, STREAM):
        outputs.write(
            report_name, lambda file: file.write("".join(lines).encode()), report_in_folder
        )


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


def _only_truth(truth: str, archive: str, found: list[str]) -> str:
    if not found:
        raise InputError(
            f"{archive}: {truth} has no picture named {Path(archive).stem}; add it, "
            "or name the file"
        )
    if len(found) > 1:
        raise InputError(
            f"{archive}: its truth could be {' or '.join(found)}; keep one, or name the file"
        )
    return found[0]


def _reconstruct(job: _Job, report: reports.Report, truth_name: str | None) -> None:
    archive, target = report["input"], report["output"]
    measurements, truth = api.load(archive), None
    if truth_name:
        with about(truth_name):
            truth = reports.as_measured(
                read_picture(truth_name, measurements.y.ndim == 2 and not measurements.is_color),
                measurements,
            )
        report["warnings"] += [f"{truth_name}: {warning}" for warning in truth.warnings]
    names = image_writer.file_names(target, job.kind, measurements)
    if names != [target]:
        for name in names:
            job.destinations.claim(name, job.in_folder)
    if earlier := image_writer.earlier_frames(target, names):
        listing = " and ".join(earlier) if len(earlier) < 3 else f"{earlier[0]} to {earlier[-1]}"
        report["warnings"].append(f"{listing} are from an earlier run; delete them")
    with about(archive), console.stages() as show:
        monitor = Monitor(
            on_progress=show, keep_history=job.history, keep_evidence=bool(job.diagnostics)
        )
        result = api.solve(measurements, job.options, job.threads, monitor)
    reports.record_result(report, result, measurements, truth)
    if job.history:
        report["history"] = result.history
    scale = image_writer.write_estimate(result.image, measurements, target, job.kind, job.in_folder)
    report["png_mapping"] = scale and asdict(scale)
    if page := job.diagnostics.get(archive):
        from ..files.diagnostics import write_page

        draw = functools.partial(write_page, display_name(archive), result, measurements)
        outputs.write(page, draw, make_folders=True)

    for warning in report["warnings"]:
        console.warn(f"{display_name(archive)}: {warning}")
    written = names[0] if len(names) == 1 else f"{names[0]} ... {names[-1]}"
    console.say(f"{display_name(archive)} -> {written}: {_summary(report)}")
    for failure in job.gates.judge(report):
        console.fail(f"{display_name(archive)}: {failure}", GATE_FAILED)


def _summary(report: reports.Report) -> str:
    chosen = report["parameters"].get("chosen") if report["method"] == "auto" else None
    parts = [
        report["method"] + (f" ({chosen})" if chosen else ""),
        f"{report['seconds']['solve']:.2f} s",
    ]
    parts += filter(None, [reports.mended_in_words(report["corrections"])])
    if (predicted := report["validation"]["predicted_psnr_db"]) is not None:
        parts.append(f"predicted PSNR {predicted:.1f} dB")
    if report["metrics"]["psnr_db"] is not None:
        parts.append(
            "PSNR {psnr_db:.2f} dB, NSNR {nsnr_db:.2f} dB, SSIM {ssim:.3f}".format(
                **report["metrics"]
            )
        )
    return ", ".join(parts)
