"""`scampi score`."""

from __future__ import annotations

import statistics
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from .. import metrics
from ..errors import InputError
from ..files import outputs, reports
from ..files.journal import Journal
from ..files.lab.photographs import read_planes
from ..files.pictures.reader import read_picture
from ..files.sources import STREAM, about, display_name, split_variable
from ..sensing.operators.base import Array
from ..sensing.picture import Picture, as_complex_scene
from .console import GATE_FAILED, console, printable
from .options import PATH, Parsed, common_options, finite, inputs, truth_gates
from .truths import only_truth, truth_candidates

_FIGURES = ("psnr_db", "nsnr_db", "ssim")
_TABLES = (".mat", ".csv", ".txt", ".tsv", ".xlsx", ".h5", ".hdf5", ".fits", ".cfl")


@click.command(
    "score",
    epilog="""\b
Examples:
  scampi score theirs.png --truth photo.png
  scampi score theirs.npy --truth photo.png --fit affine --crop 4
  scampi score theirs/*.png --truth originals/ --report scores.jsonl --min-psnr 28""",
)
@inputs("pictures", "PICTURE...")
@click.option(
    "--truth",
    metavar="IMAGE|DIR",
    required=True,
    type=PATH,
    help="The true picture. A folder is matched by name.",
)
@click.option(
    "--report",
    "report_name",
    metavar="FILE|-",
    type=PATH,
    help="Write a JSON report, one line each for several pictures or in FILE.jsonl.",
)
@click.option(
    "--fit",
    type=click.Choice(["gain", "affine"]),
    help="First give each picture the gain, or the gain and level, that suit its truth best.",
)
@click.option(
    "--peak",
    type=Parsed("VALUE", finite),
    help="The peak of PSNR and SSIM.  [default: the truth's white, or else its span]",
)
@click.option(
    "--crop",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Leave out N pixels at each border.",
)
@truth_gates
@common_options
def command(
    pictures: tuple[str, ...],
    truth: str,
    report_name: str | None,
    fit: str | None,
    peak: float | None,
    crop: int,
    min_psnr: float | None,
    max_nsnr: float | None,
) -> None:
    """Score any program's PICTURE exactly as `reconstruct --truth` scores ours."""
    if peak is not None and peak <= 0:
        raise InputError(f"--peak is {peak:g}; it must be above 0")
    if truth == STREAM and (STREAM in pictures or len(pictures) > 1):
        raise InputError("standard input can be read only once; name a file for --truth")
    candidates, journal, scored = truth_candidates(truth, pictures), None, []
    if report_name is not None:
        sources = [*pictures, *(name for found in candidates for name in found)]
        outputs.Destinations(sources).claim(report_name, binary=False)
        is_lone = len(pictures) == 1 and not report_name.lower().endswith(".jsonl")
        journal = click.get_current_context().with_resource(
            Journal(report_name, indent=2 if is_lone else None)
        )
    for name, found in zip(pictures, candidates, strict=True):
        report = reports.new_report(name, None, None)
        try:
            pair = _read_pair(report, name, only_truth(truth, name, found))
            with about(name):
                _score(report, *pair, fit, peak, crop)
            reports.Gates(min_psnr, max_nsnr).judge(report)
            scored.append(report)
        except Exception as error:
            reports.record_failure(report, error, console.report(error, name))
        for warning in report["warnings"]:
            console.warn(warning)
        for failure in reports.failed_gates(report):
            console.fail(f"{display_name(name)}: {failure}", GATE_FAILED)
        if journal:
            journal.add(report)
    if scored and report_name != STREAM:
        outputs.write_text(STREAM, _table(scored))


def _read(name: str) -> Picture:
    is_table = Path(split_variable(name)[0]).suffix.lower() in _TABLES
    with as_complex_scene():
        picture = read_planes(name) if is_table else read_picture(name)
    if (gaps := np.argwhere(np.isnan(picture.planes))).size:
        with about(name):
            raise InputError(
                f"{len(gaps)} of its pixels are NaN or empty, the first in row {gaps[0, 1] + 1}, "
                f"column {gaps[0, 2] + 1}; replace them"
            )
    return picture


def _read_pair(report: reports.Report, name: str, truth_name: str) -> tuple[Array, Picture]:
    picture, truth = _read(name), _read(truth_name)
    for source, one in ((name, picture), (truth_name, truth)):
        report["warnings"] += [f"{display_name(source)}: {warning}" for warning in one.warnings]
    if len(picture.planes) != len(truth.planes):  # grey may have been saved as three equal colours
        picture, truth = (
            one.prepared(gray=bool((one.planes == one.planes[0]).all())) for one in (picture, truth)
        )
    with about(name):
        if picture.planes.shape != truth.planes.shape:
            found, wanted = (
                "{1}x{2} with {0} plane(s)".format(*one.planes.shape) for one in (picture, truth)
            )
            raise InputError(f"it is {found}, but {truth_name} is {wanted}; give its own truth")
    return picture.planes, truth


def _score(
    report: reports.Report,
    planes: Array,
    truth: Picture,
    fit: str | None,
    peak: float | None,
    crop: int,
) -> None:
    name, (height, width) = display_name(report["input"]), truth.shape
    peak = peak or metrics.span(truth.value_range or truth.planes)
    if 2 * crop >= min(height, width):
        raise InputError(
            f"--crop {crop} leaves nothing of {height}x{width} pixels; "
            f"give {(min(height, width) - 1) // 2} or less"
        )
    inside = np.s_[:, crop : height - crop, crop : width - crop]
    planes, truth = planes[inside], replace(truth, planes=truth.planes[inside])
    report.update(crop=crop, fit=None)
    if fit:
        gain, level = metrics.best_fit(planes, truth.planes, with_level=fit == "affine")
        planes, report["fit"] = gain * planes + level, {"kind": fit, "gain": gain, "level": level}
        if gain < 0:
            report["warnings"].append(f"{name}: its best gain is below 0, so it is a negative")
    elif warning := reports.scale_warning(planes, truth):
        report["warnings"].append(f"{name}: {warning}, or --fit gain")
    report.update(status="ok", peak=peak, metrics=reports.scores(planes, truth, peak))


def _table(scored: list[reports.Report]) -> str:
    rows = [
        (printable(display_name(one["input"])), [one["metrics"][name] for name in _FIGURES])
        for one in scored
    ]
    rows.append(
        (
            "mean",
            [statistics.fmean(column) for column in zip(*(row[1] for row in rows), strict=True)],
        )
    )
    width = max(len(name) for name, _ in [*rows, ("picture", [])])
    lines = [
        "{:<{}}  {:7.2f}  {:7.2f}  {:6.4f}".format(name, width, *figures) for name, figures in rows
    ]
    return "\n".join([f"{'picture':<{width}}  PSNR dB  NSNR dB    SSIM", *lines, ""])
