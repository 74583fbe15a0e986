"""`scampi sweep`."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from typing import Any

import click

from ..errors import InputError, missing_extra
from ..experiments import baseline as gate
from ..experiments import grid
from ..experiments.external import External, parse_externals
from ..experiments.folder import RESULTS, RUNS, SUMMARY, TABLE, SweepFolder
from ..experiments.presets import PRESETS
from ..experiments.results import table_cells
from ..experiments.sweep import Plan, load_plotting, write_results
from ..files import outputs
from ..files.reports import Report
from ..files.sources import STREAM, opened
from ..sensing.operators.families import NAMES
from ..solvers.options import METHODS
from .console import BUG, GATE_FAILED, SOLVER_FAILED, console, printable
from .optics import READERS
from .options import (
    PATH,
    Parsed,
    common_options,
    finite,
    inputs,
    list_option,
    number,
    one_of,
    or_word,
    scene_options,
    solver_options,
    whole,
)
from .workers import check_workers, worker_options, workers

_LISTS = (
    "rate",
    "isnr",
    "noise_variance",
    "photons",
    "patterns",
    "seed",
    "omega",
    "temperature",
    "weight",
    "gamma",
)
_MOST_LINES = 10


@click.command(
    "sweep",
    epilog="""\b
Examples:
  scampi sweep *.png --rate 0.1,0.5 --isnr 20,40 --method scampi,grampa,tv -o study/
  scampi sweep *.png --seed 0,1,2 --external 'mine=python mine.py {archive} {output}' -o study/
  scampi sweep *.png --preset robustness --stretch --jobs 2 -o robustness/
  scampi sweep *.png --isnr 30 --baseline baseline.csv -o check/""",
)
@inputs("images", "IMAGE...")
@click.option(
    "-o",
    "--output",
    metavar="DIR",
    required=True,
    type=PATH,
    help="The folder for the results. Repeat the command to finish a stopped sweep.",
)
@list_option("--rate", number, help="Measurements for each pixel.  [default: 0.25]")
@list_option(
    "--isnr",
    number,
    help="Signal-to-noise ratios in dB; inf is no noise.  [default: no noise]",
)
@list_option(
    "--noise-variance",
    finite,
    help="Variances of the noise to add, instead of --isnr.",
)
@list_option(
    "--photons", finite, help="Photons that the all-ones pattern collects, instead of --isnr."
)
@list_option(
    "--patterns",
    one_of(*NAMES),
    help=f"From {', '.join(NAMES)}.  [default: scrambled]",
)
@list_option("--seed", whole, help="Seeds of the patterns and the noise.  [default: 0]")
@list_option(
    "--method",
    one_of(*METHODS),
    help=f"From {', '.join(METHODS)}.  [default: scampi]",
)
@click.option(
    "--external",
    "externals",
    metavar="NAME=COMMAND",
    multiple=True,
    help="Another program as a method. It reads {archive}, and writes its picture as NPY at "
    "{output}. Repeat the option for several.",
)
@click.option(
    "--plot-format",
    type=click.Choice(outputs.FIGURE_FORMATS),
    help="Of the plots of NSNR, PSNR, SSIM and time.  [default: png, and NSNR as pdf too]",
)
@list_option("--omega", finite, help="Values of omega for Scampi and GrAMPA.")
@list_option("--temperature", finite, help="Fixed temperatures for Scampi.")
@list_option("--weight", finite, help="Weights for total variation.")
@list_option(
    "--gamma",
    or_word(finite, "auto"),
    help="Tell the solver this multiple of the true noise variance; auto tells it none.",
)
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    help="One of the paper's experiments. Other options override its axes.",
)
@scene_options
@solver_options
@worker_options
@click.option(
    "--baseline",
    metavar="RESULTS.csv",
    type=PATH,
    help="Exit with 1 if a run is worse than in this earlier sweep, or is missing.",
)
@click.option(
    "--tolerance", type=Parsed("DB", finite), help="How much worse a run may be.  [default: 0.05]"
)
@click.option(
    "--replace", is_flag=True, help="Discard the folder's runs that are not in this grid."
)
@click.option("--dry-run", is_flag=True, help="List the runs, and do nothing.")
@common_options
def command(
    images: tuple[str, ...],
    output: str,
    method: tuple[str, ...] | None,
    externals: tuple[str, ...],
    plot_format: str | None,
    preset: str | None,
    threads: int | None,
    jobs: int | None,
    scheduler: str | None,
    baseline: str | None,
    tolerance: float | None,
    replace: bool,
    dry_run: bool,
    **settings: Any,
) -> None:
    """Measure and reconstruct each IMAGE under every combination of the settings.

    A LIST is comma-separated. DIR gets results.csv, runs.jsonl, summary.json, table.md and plots.
    """
    check_workers(jobs, scheduler)
    if tolerance is not None and (baseline is None or tolerance < 0):
        raise InputError("--tolerance is 0 or more, and goes with --baseline")
    if STREAM in (*images, output):
        raise InputError("a sweep reads files and writes a folder; name them instead of -")
    if plot_format and importlib.util.find_spec("matplotlib") is None:
        raise InputError(missing_extra("--plot-format", "plot"))
    design = PRESETS[preset] if preset else grid.Design()
    plan = _plan(images, design, settings, method or (), parse_externals(externals))
    expected = None
    if baseline is not None:
        with opened(baseline) as stream:
            expected = gate.parse_baseline(stream)
    if dry_run:
        outputs.write_text(
            STREAM, "".join(printable(grid.label(run.cells())) + "\n" for run in plan.runs)
        )
        for error in plan.image_digests.values():
            if isinstance(error, Exception):
                console.report(error)
        return

    folder, destinations = (
        SweepFolder(output),
        outputs.Destinations([*images, *map(settings.get, READERS), baseline]),
    )
    for name in (RUNS, RESULTS, SUMMARY, TABLE):
        destinations.claim(folder.file(name), make_folders=True)
    folder.read()
    with workers(jobs, scheduler) as team, folder.locked():
        done = folder.resume(plan.keys, replace)
        if folder.dropped:
            console.warn(
                f"{output}: discarded {folder.dropped} recorded runs, whose image, "
                "settings, command or code differ now"
            )
        if done:
            console.say(f"{output}: reusing {len(done)} of {len(plan.runs)} runs")
        to_do = [run for run in plan.runs if plan.keys[run] not in done]
        threads = threads or (1 if team.are_elsewhere(len(to_do)) else None)
        with console.progress("sweep", " runs", len(plan.runs), len(done)) as advance:
            for record in plan.carry_out(to_do, team.runner(len(to_do)), threads):
                folder.append(record)
                done[record["key"]] = record
                advance()
                if len(plan.runs) - len(done) < team.jobs:  # a core is idle from here on
                    load_plotting()
        records = [done[key] for key in plan.keys.values()]
        verdict = (
            None
            if expected is None
            else gate.compare(records, expected, 0.05 if tolerance is None else tolerance)
        )
        _show_table(
            write_results(folder, records, preset, plan.design, verdict, plot_format), output
        )
    _show_faults(plan, records, verdict)


def _plan(
    images: Sequence[str],
    design: grid.Design,
    settings: dict[str, Any],
    methods: Sequence[str],
    externals: dict[str, External],
) -> Plan:
    names = [
        name.encode(errors="backslashreplace").decode()
        for name in outputs.distinct_names(images, keep_suffix=True)
    ]
    files = {name: settings[name] for name in READERS}
    if len(given := [name for name, file in files.items() if file]) > 1:
        raise InputError(f"--{given[0]} conflicts with --{given[1]}; give one of them")
    settings = settings | {name: file and os.path.basename(file) for name, file in files.items()}
    asked = {
        axis: value if axis in _LISTS else (value,)
        for axis, value in settings.items()
        if value is not None and value is not False
    }
    table = next((READERS[name](str(files[name])) for name in given), None)
    runs = grid.expand(design, {"image": names, **asked}, methods, table, list(externals))
    return Plan(runs, dict(zip(names, images, strict=True)), design, table, externals)


def _show_table(summary: dict[str, Any], output: str) -> None:
    cells = table_cells(summary["table"])
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    for method, *figures in cells:
        console.say("  ".join([method.ljust(first), *map(str.rjust, figures, widths)]))
    if at_edge := sum(point["oracle_at_edge"] for point in summary["points"]):
        console.say(
            f"at {at_edge} points the oracle's value is the first or last one tried; "
            f"{SUMMARY} marks them"
        )
    console.say(f"{summary['runs']} runs, {summary['failed']} failed -> {output}")


def _abridged(lines: Sequence[str]) -> list[str]:
    rest = len(lines) - _MOST_LINES
    return [
        *lines[:_MOST_LINES],
        *([f"... and {rest} more, all in {RUNS} or {SUMMARY}"] if rest > 0 else []),
    ]


def _show_faults(plan: Plan, records: Sequence[Report], verdict: gate.Verdict | None) -> None:
    unreadable = {
        name: error for name, error in plan.image_digests.items() if isinstance(error, Exception)
    }
    for name, error in unreadable.items():
        console.report(error, plan.sources[name])
    notes = (
        f"{grid.label(record['settings'])}: {note}"
        for record in records
        for note in record["warnings"]
    )
    for line in _abridged(list(dict.fromkeys(notes))):
        console.warn(line)
    failed = [
        record
        for record in records
        if record["status"] != "ok" and record["settings"]["image"] not in unreadable
    ]
    exit_code = BUG if any(record.get("bug") for record in failed) else SOLVER_FAILED
    for line in _abridged(
        [f"{grid.label(record['settings'])}: {record['error']}" for record in failed]
    ):
        console.fail(line, exit_code)
    if verdict is not None:
        for line in _abridged([f"{name}: not in the baseline" for name in verdict.unguarded]):
            console.warn(line)
        for line in verdict.failures:
            console.fail(line, GATE_FAILED)
