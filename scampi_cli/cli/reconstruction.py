"""Takes one archive from its file to its picture, its report and its line on the console."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .. import api
from ..files import outputs, reports
from ..files.journal import digest_of
from ..files.pictures import writer
from ..files.pictures.reader import read_picture
from ..files.sources import about, display_name
from ..sensing.picture import Picture, as_complex_scene
from .console import GATE_FAILED, console
from .truths import only_truth

_WAYS = {
    "separate": "planes mostly on their own",
    "neighbours": "planes with their neighbours",
    "components": "planes as principal components",
}


@dataclass(frozen=True)
class Delivery:
    """What is the same for every archive."""

    method: str
    truth: str | None
    history: bool
    gates: reports.Gates
    kind: str
    in_folder: bool
    destinations: outputs.Destinations
    map_kind: str


@dataclass(frozen=True)
class Order:
    """One archive, and where its results go."""

    archive: str
    target: str
    truths: list[str]
    page: str | None
    error_map: str | None
    key: str | None = None
    """By which `--resume` knows it."""


class Errand:
    """It reads when it is made, and says nothing until `finish`, so that lines keep their order."""

    def __init__(self, delivery: Delivery, order: Order) -> None:
        self._delivery, self._order = delivery, order
        self._archive, self._target, self._page = order.archive, order.target, order.page
        self._report = reports.new_report(order.archive, order.target, delivery.method)
        self._report["seconds"]["total"] = 0.0
        self.measurements: api.Measurements | None = None
        self._truth: Picture | None = None
        self._error: Exception | None = None
        try:
            with self._timed():
                self.measurements = self._read(order.truths)
        except Exception as error:
            self._error = error

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._report["seconds"]["total"] += time.perf_counter() - started

    def _read(self, truths: list[str]) -> api.Measurements:
        delivery, target, warnings = self._delivery, self._target, self._report["warnings"]
        name = delivery.truth and only_truth(delivery.truth, self._archive, truths)
        measurements = api.load(self._archive)
        if name:
            with about(name), as_complex_scene(measurements._is_complex):
                is_stack = len(measurements.image_shape) == 3 and not measurements.is_color
                self._truth = reports.as_measured(read_picture(name, is_stack), measurements)
            warnings += [f"{name}: {warning}" for warning in self._truth.warnings]
        self._names = writer.file_names(target, delivery.kind, measurements)
        if self._names != [target]:
            for name in (one for one in self._names if one != target):
                delivery.destinations.claim(name, delivery.in_folder)
        self._map_names = []
        if error_map := self._order.error_map:
            self._map_names = writer.file_names(error_map, delivery.map_kind, measurements)
            for name in set(self._map_names) - {error_map}:
                delivery.destinations.claim(name, make_folders=True)
        if old := writer.earlier_frames(target, self._names):
            listing = " and ".join(old) if len(old) < 3 else f"{old[0]} to {old[-1]}"
            warnings.append(f"{listing} are from an earlier run; delete them")
        return measurements

    def finish(self, result: api.Reconstruction | Exception) -> reports.Report:
        try:
            if self._error:
                raise self._error
            if isinstance(result, Exception):
                with about(self._archive):
                    raise result
            self._report["seconds"]["total"] += result.seconds
            with self._timed():
                self._write(result)
            self._delivery.gates.judge(self._report)
            names = self._names
            tell(self._report, names[0] if len(names) == 1 else f"{names[0]} ... {names[-1]}")
        except BrokenPipeError:
            raise
        except Exception as error:
            reports.record_failure(self._report, error, console.report(error, self._archive))
        return self._report

    def _write(self, result: api.Reconstruction) -> None:
        delivery, report, measurements = self._delivery, self._report, self.measurements
        assert measurements is not None
        reports.record_result(report, result, measurements, self._truth)
        if delivery.history:
            report["history"] = result.history
        scale = writer.write_estimate(
            result.image, measurements, self._target, delivery.kind, delivery.in_folder
        )
        report["png_mapping"] = scale and scale.in_report()
        written = [*self._names, *filter(None, [self._page])]
        if self._order.error_map and result.error_map is not None:
            writer.write_error_map(
                result.error_map, measurements, self._order.error_map, delivery.map_kind
            )
            written += self._map_names
        elif any(map(os.path.exists, self._map_names)):
            report["warnings"].append(f"{self._map_names[0]} is from an earlier run; delete it")
        if self._page:
            from ..files.diagnostics import write_page

            name, kind = display_name(self._archive), outputs.figure_format(self._page) or "png"
            draw = functools.partial(write_page, name, result, measurements, kind)
            outputs.write(self._page, draw, make_folders=True)
        digest = digest_of(written) if self._order.key else None
        report["resume"] = {"key": self._order.key, "files": written, "digest": digest}


def tell(report: reports.Report, written: str) -> None:
    """Its warnings, its summary line and its failed gates."""
    archive = display_name(report["input"])
    for warning in report["warnings"]:
        console.warn(f"{archive}: {warning}")
    console.say(f"{archive} -> {written}: {_summary(report)}")
    for failure in reports.failed_gates(report):
        console.fail(f"{archive}: {failure}", GATE_FAILED)


def _summary(report: reports.Report) -> str:
    chosen = report["parameters"].get("chosen") if report["method"] == "auto" else None
    if solver := report["parameters"].get("solver"):
        chosen = f"solved with {solver}"
    parts = [
        report["method"] + (f" ({chosen})" if chosen else ""),
        f"{report['seconds']['solve']:.2f} s",
    ]
    if joined := report["parameters"].get("joined"):
        parts.append(_WAYS[max(joined, key=joined.get)])
    if width := report["parameters"].get("kernel_width"):
        parts.append(f"kernel narrowed to {width:.0%}")
    parts += filter(None, [reports.corrections_in_words(report["corrections"])])
    validation = report["validation"]
    parts.append(
        reports.prediction_in_words(validation["predicted_psnr_range_db"], validation["reason"])
    )
    if report["metrics"]["psnr_db"] is not None:
        parts.append(
            "PSNR {psnr_db:.2f} dB, NSNR {nsnr_db:.2f} dB, SSIM {ssim:.3f}".format(
                **report["metrics"]
            )
        )
    if better := report["parameters"].get("better_method"):
        parts[-1] += f"; --method {better} should do clearly better here"
    return ", ".join(parts)
