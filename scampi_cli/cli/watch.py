"""`scampi watch`."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Iterable
from typing import Any

import click

from .. import api
from ..errors import InputError
from ..files import outputs, reports
from ..files.journal import Journal
from ..files.lab.feed import Feed
from ..files.lab.growing import GrowingScan
from ..files.lab.import_options import ImportOptions
from ..files.lab.importer import Imported
from ..files.pictures import writer
from ..files.sources import about, display_name, split_variable
from ..solvers.options import METHODS
from .console import GATE_FAILED, console, printable
from .grouped_help import GroupedHelp
from .import_options import import_options
from .options import PATH, Parsed, common_options, finite, threads_option
from .reconstruction import tell


@click.command(
    "watch",
    cls=GroupedHelp,
    epilog="""\b
Examples:
  daq | scampi watch - --shape 64x64 --patterns scrambled --pairs -o live.png --until-psnr 28
  scampi watch log.csv --column diode --shape 32x32 --patterns zigzag -o live.png --idle 60
  scampi watch /dev/ttyACM0 --baud 115200 --shape 32x32 --patterns zigzag --pairs -o live.png""",
)
@click.argument("source", metavar="READINGS", type=PATH)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    required=True,
    type=PATH,
    help="The picture, which each new one replaces.",
)
@click.option(
    "--method",
    type=click.Choice(list(METHODS)),
    default="dct",
    show_default=True,
    help="As for `reconstruct`.",
)
@click.option(
    "--until-psnr",
    type=Parsed("DB", finite),
    help="Stop when the predicted range starts at this PSNR, and exit with 1 if it never does.",
)
@click.option(
    "--idle",
    type=Parsed("SECONDS", finite),
    default=10.0,
    help="Stop when a file or a port has been silent for so long.  [default: 10]",
)
@click.option(
    "--baud", type=click.IntRange(1), metavar="N", help="READINGS is a serial port of this speed."
)
@threads_option
@click.option(
    "--report",
    "report_name",
    metavar="FILE|-",
    type=PATH,
    help="Add a line of JSON for each picture.",
)
@import_options
@common_options
def command(
    source: str,
    output: str,
    method: str,
    until_psnr: float | None,
    idle: float,
    baud: int | None,
    threads: int | None,
    report_name: str | None,
    **options: Any,
) -> None:
    """Keep a picture up to date while READINGS arrive: from -, a growing text file or a port.

    The options of `import` say what the readings are. With --per-frame it is the latest frame.
    """
    known = ImportOptions.from_keywords(options)
    if idle < 0 or outputs.is_special(output):
        raise InputError(
            "--idle is 0 or more, and -o names a file that can be replaced; check them"
        )
    destinations, kind = (
        outputs.Destinations([source, *known.files]),
        writer.format_of(output, None),
    )
    if kind == "cfl":
        raise InputError("CFL is two files, which cannot be replaced at once; use npy")
    destinations.claim(output)
    if report_name:
        destinations.claim(report_name, binary=False)
    growing, report, told = GrowingScan(source, known), None, set[str]()
    unwritten: tuple[api.Reconstruction, api.Measurements] | None = None
    with contextlib.ExitStack() as stack:
        journal = stack.enter_context(Journal(report_name)) if report_name else None
        if journal:
            journal.keep_earlier()
        stack.enter_context(about(path := split_variable(source)[0]))
        feed = stack.enter_context(contextlib.closing(Feed(path, idle, baud)))
        show = stack.enter_context(console.status_line())
        while not feed.has_ended and not (report and _has_reached(report, until_psnr)):
            scan = growing.add(feed.arrived(), feed.has_ended, feed.has_stalled)
            for warning in (one for one in growing.bad_lines if one not in told):
                console.warn(f"{display_name(source)}: {warning}")
                told.add(warning)
            if scan is None:
                if growing.text.obstacle and not feed.has_ended:
                    show(printable(f"waiting, as {growing.text.obstacle}"))
                continue
            report, result = _solved(scan, source, output, method, threads)
            own_warnings = report["warnings"]
            report["warnings"] = _together(growing.warnings, own_warnings)
            unwritten = result, scan.measurements
            try:
                scale = writer.write_estimate(result.image, scan.measurements, output, kind, False)
                report["png_mapping"], unwritten = scale and scale.in_report(), None
            except InputError as error:
                if not isinstance(error.__cause__, PermissionError):  # a viewer may let go later
                    raise
            if journal:
                journal.add(report)
            validation = report["validation"]
            promise = reports.prediction_in_words(
                validation["predicted_psnr_range_db"], validation["reason"]
            )
            show(f"{report['measurements']} measurements, {promise}")
        if report is None:
            raise InputError(
                "it ended before one whole pattern was read; check the program that writes it"
            )
    if unwritten:
        writer.write_estimate(unwritten[0].image, unwritten[1], output, kind, False)
    warnings = _together(feed.warnings, growing.warnings, own_warnings)
    report["warnings"] = [one for one in warnings if one not in told]
    tell(report, f"{output}, from {report['measurements']} measurements")
    if until_psnr is not None and not _has_reached(report, until_psnr):
        console.fail(
            f"{display_name(source)}: it ended before --until-psnr {until_psnr:g} was reached",
            GATE_FAILED,
        )


def _together(*warnings: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(itertools.chain(*warnings)))


def _solved(
    scan: Imported, source: str, output: str, method: str, threads: int | None
) -> tuple[reports.Report, api.Reconstruction]:
    started, report = time.perf_counter(), reports.new_report(source, output, method)
    result = api.reconstruct(scan.measurements, method=method, threads=threads)
    reports.record_result(report, result, scan.measurements, None)
    report["warnings"] = _together(scan.warnings, report["warnings"])
    report["seconds"]["total"] = time.perf_counter() - started
    return report | {"measurements": scan.measurements.y.shape[-1]}, result


def _has_reached(report: reports.Report, psnr: float | None) -> bool:
    found = report["validation"]["predicted_psnr_range_db"]
    return psnr is not None and found is not None and found[0] >= psnr
