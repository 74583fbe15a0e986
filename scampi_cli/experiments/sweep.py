"""A sweep from start to end: plan, resume, run, and write the tables and plots."""

from __future__ import annotations

import functools
import importlib
import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, describe, missing_extra
from ..files import outputs, reports
from ..files.pictures.reader import parse_picture
from ..files.sources import about, opened, split_variable
from ..files.staging import scratch_folder
from ..version import __version__
from . import results
from .baseline import Verdict
from .external import External
from .folder import RESULTS, SUMMARY, TABLE, SweepFolder
from .grid import Design, Run
from .jobs import RECORD_VERSION, Job, digest, new_record, optics_digest, run_key
from .tasks import Runner, code_digest


@functools.lru_cache(maxsize=1)
def _image_bytes(path: str) -> bytes:
    with opened(path) as stream:
        return stream.read()


@dataclass(frozen=True, eq=False)
class Plan:
    runs: Sequence[Run]
    sources: Mapping[str, str]
    """The file behind each image's name."""
    design: Design
    matrix: Any
    """Or the point-spread function."""
    externals: Mapping[str, External]

    @functools.cached_property
    def image_digests(self) -> dict[str, str | Exception]:
        """Or what is wrong with the image."""
        found: dict[str, str | Exception] = {}
        for name, source in self.sources.items():
            path, variable = split_variable(source)
            try:
                with about(path):
                    parse_picture(io.BytesIO(_image_bytes(path)), variable)
                found[name] = digest(_image_bytes(path)) + (variable or "")
            except (InputError, MemoryError) as error:
                found[name] = error
        return found

    @functools.cached_property
    def keys(self) -> dict[Run, str]:
        matrix_digest = optics_digest(self.matrix)
        commands = {name: external.fingerprint() for name, external in self.externals.items()}
        return {
            run: run_key(
                run,
                [str(self.image_digests[run.image]), matrix_digest, commands.get(run.method, "")],
                self.design.crops,
            )
            for run in self.runs
        }

    def _job(self, run: Run, threads: int | None, scratch: str | None) -> Job:
        external = self.externals.get(run.method)
        source = self.sources[run.image]
        path, variable = split_variable(source)
        data = _image_bytes(path)
        if digest(data) + (variable or "") != self.image_digests[run.image]:
            raise InputError(f"{path}: it changed during the sweep; repeat the command")
        return Job(
            run,
            self.keys[run],
            source,
            data,
            variable,
            self.matrix,
            self.design.crops,
            threads,
            code_digest(),
            external and replace(external, scratch=scratch),
        )

    def carry_out(
        self, runs: Sequence[Run], runner: Runner, threads: int | None
    ) -> Iterator[reports.Report]:
        ready = []
        for run in runs:
            if isinstance(error := self.image_digests[run.image], Exception):
                record = new_record(run, self.keys[run], self.sources[run.image])
                reports.record_failure(record, error, describe(error, record["input"]))
                yield record
            else:
                ready.append(run)
        if ready:
            with scratch_folder() if self.externals else nullcontext() as scratch:
                yield from runner(self._job(run, threads, scratch) for run in ready)


def write_results(
    folder: SweepFolder,
    records: Sequence[reports.Report],
    preset: str | None,
    design: Design,
    verdict: Verdict | None,
    plot_format: str | None,
) -> dict[str, Any]:
    """Returns the summary."""
    outputs.write_text(folder.file(RESULTS), results.results_csv(records))
    found = results.points(records)
    summary = {
        "sweep_version": RECORD_VERSION,
        "version": __version__,
        "preset": preset,
        "runs": len(records),
        "failed": sum(record["status"] != "ok" for record in records),
        "methods": results.by_method(found),
        "table": (table := results.table(found)),
        "points": [results.point_entry(point) for point in found],
        "baseline": verdict and {"passed": not verdict.failures, **vars(verdict)},
        "plots": _plot(folder, records, preset, design, plot_format),
    }
    outputs.write_text(folder.file(TABLE), results.markdown(results.table_cells(table)))
    outputs.write_text(folder.file(SUMMARY), reports.to_json(summary, indent=1))
    return summary


def load_plotting() -> bool:
    """Whether matplotlib is installed. Loading it takes as long as a run."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        for module in ("figure", "backends.backend_agg", "backends.backend_pdf"):
            importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        return False
    return True


def _plot(
    folder: SweepFolder,
    records: Sequence[reports.Report],
    preset: str | None,
    design: Design,
    kind: str | None,
) -> list[str]:
    if not load_plotting():
        logging.getLogger(__name__).info(
            "no plots were drawn: %s", missing_extra("plotting (matplotlib)", "plot")
        )
        return []
    from .plots import write_plots

    return write_plots(records, preset, design, kind, folder.path)
