"""One run of a sweep, as a task."""

from __future__ import annotations

import base64
import functools
import hashlib
import io
import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import api
from ..errors import SolverError, describe, is_bad_input
from ..files import reports
from ..files.pictures.reader import parse_picture
from ..files.sources import about
from ..metrics import real_or_size, span
from ..sensing.operators.base import Array
from ..sensing.operators.sparse import is_sparse
from ..sensing.picture import Picture, as_complex_scene
from ..solvers.monitor import Monitor
from .external import External
from .grid import SCENE_AXES, Run
from .tasks import check_code, code_digest

RECORD_VERSION = 1
_CROP_SIDE = 128


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def optics_digest(optics: Any) -> str:
    """Of a matrix, a point-spread function or masks, if there are any."""
    if optics is None:
        return ""
    parts = (optics.data, optics.indices, optics.indptr) if is_sparse(optics) else (optics,)
    return f"{''.join(digest(part.tobytes()) for part in parts)}{optics.shape}{optics.dtype}"


def run_key(run: Run, digests: Sequence[str], crops: bool) -> str:
    """A recorded run is reused only if this is the same. `digests` are of the files it reads."""
    parts = [run.cells(), digests, crops, code_digest(), _library_versions()]
    return digest(json.dumps(parts).encode())


@functools.cache
def _library_versions() -> list[str]:
    from importlib.metadata import version  # slow to import, and workers do not need it

    return [version(name) for name in ("numpy", "numba", "pillow")]


@dataclass(frozen=True, eq=False)
class Job:
    run: Run
    key: str
    source: str
    image_bytes: bytes
    variable: str | None
    matrix: Any
    crops: bool
    threads: int | None
    code: str
    external: External | None

    def execute(self) -> reports.Report:
        record, started = new_record(self.run, self.key, self.source), time.perf_counter()
        try:
            check_code(self.code)
            _fill(record, self)
        except Exception as error:
            reports.record_failure(record, error, describe(error, self.source))
            record["bug"] = not (is_bad_input(error) or isinstance(error, SolverError))
        record["seconds"]["total"] = time.perf_counter() - started
        return dict(reports.strict(record))

    def lost(self, reason: str) -> reports.Report:
        return {**new_record(self.run, self.key, self.source), "error": reason}


def new_record(run: Run, key: str, source: str) -> reports.Report:
    """A report, led by what identifies the run."""
    heading = {"sweep_version": RECORD_VERSION, "key": key, "settings": run.cells()}
    return {**heading, **reports.new_report(source, None, run.method)}


_last_scene: dict[object, tuple[api.Measurements, Picture]] = {}


def _scene(job: Job) -> tuple[api.Measurements, Picture]:
    """Runs come scene by scene, so the last one is kept."""
    run = job.run
    key = (
        digest(job.image_bytes),
        job.variable,
        optics_digest(job.matrix),
        *(getattr(run, axis) for axis in SCENE_AXES),
    )
    if (scene := _last_scene.get(key)) is None:
        _last_scene.clear()
        with as_complex_scene(bool(run.kspace)):
            picture = parse_picture(io.BytesIO(job.image_bytes), job.variable, bool(run.masks))
        measurements = api.measure(
            picture,
            **vars(run.setup(job.matrix)),
            gray=bool(run.gray),
            resize=run.resize,
            stretch=bool(run.stretch),
        )
        scene = _last_scene[key] = measurements, reports.as_measured(picture, measurements)
    return scene


def _fill(record: reports.Report, job: Job) -> None:
    with about(job.source):
        measurements, truth = _scene(job)
        if job.external is None:
            options = job.run.options(measurements.noise_variance or 0.0)
            result = api.solve(measurements, options, job.threads, Monitor())
        else:
            result = _solved_by(job.external, measurements, truth)
    record["warnings"] += truth.warnings
    reports.record_result(record, result, measurements, truth)
    if job.crops:
        image = real_or_size(result.image)
        planes = np.moveaxis(image, -1, 0) if truth.kind == "rgb" else image
        record["crops"] = _crops(truth, planes)


def _solved_by(
    external: External, measurements: api.Measurements, truth: Picture
) -> api.Reconstruction:
    shapes = {"gray": truth.shape, "rgb": (*truth.shape, 3), "frames": truth.planes.shape}
    image, seconds = external.solve(measurements, shapes[truth.kind])
    return api.Reconstruction(
        image,
        external.name,
        parameters={"command": list(external.words)},
        iterations=0,
        stop_reason="external",
        peak=span(measurements._finite_range or truth.planes),
        seconds=seconds,
        no_prediction_reason="an external method",
    )


def _crops(truth: Picture, estimate: Array) -> dict[str, object]:
    """The middle of both pictures as 8-bit pixels, so that a plot needs only the records."""
    sides = [min(side, _CROP_SIDE) for side in truth.shape]
    rows, columns = (
        slice((full - side) // 2, (full + side) // 2)
        for full, side in zip(truth.shape, sides, strict=True)
    )
    low, high = truth.value_range or (truth.planes.min(), truth.planes.max())
    channels = 3 if truth.kind == "rgb" else 1

    def encoded(planes: Array) -> str:
        crop = planes.reshape(truth.planes.shape)[:channels, rows, columns]
        levels = np.rint(255 * np.clip((crop - low) / (high - low or 1), 0, 1)).astype(np.uint8)
        return base64.b64encode(np.moveaxis(levels, 0, -1).tobytes()).decode()

    return {
        "shape": [*sides, channels],
        "original": encoded(truth.planes),
        "estimate": encoded(estimate),
    }
