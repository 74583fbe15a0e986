"""The JSON report of one reconstruction, with its scores and gates."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .. import metrics
from ..errors import InputError, is_bad_input
from ..sensing.measurements import Measurements
from ..sensing.picture import Picture
from ..solvers.result import Corrections, Reconstruction
from ..version import __version__

SCHEMA_VERSION = 1
Report = dict[str, Any]


def new_report(source: str, output: str | None, method: str) -> Report:
    """Every field is present, whatever happens next."""
    return {
        "schema_version": SCHEMA_VERSION,
        "version": __version__,
        "input": source,
        "output": output,
        "status": "failed",
        "error": None,
        "gates": [],
        "method": method,
        "parameters": {},
        "corrections": {},
        "iterations": None,
        "stop_reason": None,
        "seconds": {"solve": None, "total": None},
        "peak": None,
        "png_mapping": None,
        "metrics": dict.fromkeys(("nsnr_db", "psnr_db", "ssim")),
        "validation": dict.fromkeys(
            (
                "explained",
                "predicted_nsnr_db",
                "predicted_psnr_db",
                "predicted_psnr_range_db",
                "reason",
            )
        ),
        "warnings": [],
    }


def as_measured(truth: Picture, measurements: Measurements) -> Picture:
    """The truth after the steps that the archive records, or an error if it cannot be the scene."""
    meta, expected = measurements.meta, (len(np.atleast_2d(measurements.y)), *measurements.shape)
    all_grey = truth.kind == "rgb" and expected[0] == 1 and (truth.planes == truth.planes[0]).all()
    truth = truth.prepared(
        bool(meta.get("gray") or all_grey), meta.get("resize"), bool(meta.get("stretch"))
    )
    if truth.planes.shape != expected:
        found, wanted = (
            "{1}x{2} with {0} plane(s)".format(*s) for s in (truth.planes.shape, expected)
        )
        raise InputError(
            f"the truth is {found}, but the archive's picture is {wanted}; "
            "give the picture that was measured"
        )
    return truth


def record_result(
    report: Report, result: Reconstruction, measurements: Measurements, truth: Picture | None
) -> None:
    peak = result.peak
    if truth is not None:
        if measurements._finite_range is None:
            peak = 1.0 if truth.value_range else metrics.span(truth.planes)
        planes = np.moveaxis(result.image, -1, 0) if measurements.is_color else result.image
        planes = planes.reshape(truth.planes.shape)
        with np.errstate(all="ignore"):
            report["metrics"] = {
                "nsnr_db": metrics.nsnr_db(planes, truth.planes),
                "psnr_db": metrics.psnr_db(planes, truth.planes, peak),
                "ssim": metrics.ssim(planes, truth.planes, peak),
            }
    error = result.predicted_rms_error
    report.update(
        status="ok",
        parameters=dict(result.parameters),
        corrections=dict(result.corrections),
        iterations=result.iterations,
        stop_reason=result.stop_reason,
        peak=peak,
        validation={
            "explained": result.explained,
            "predicted_nsnr_db": result.predicted_nsnr_db,
            "predicted_psnr_db": None if error is None else metrics.decibels(peak, error),
            "predicted_psnr_range_db": psnr_range(result, peak),
            "reason": result.no_prediction_reason,
        },
    )
    report["seconds"]["solve"] = result.seconds
    report["warnings"] += result.warnings


def psnr_range(result: Reconstruction, peak: float) -> list[float] | None:
    errors = result.predicted_rms_error_range
    return None if errors is None else [metrics.decibels(peak, error) for error in errors[::-1]]


def prediction_in_words(psnrs: list[float] | None, reason: str | None) -> str:
    if psnrs is None:
        return f"no predicted PSNR ({reason})"
    return "predicted PSNR {:.1f} to {:.1f} dB".format(*psnrs)


def corrections_in_words(corrections: Corrections) -> str:
    """Empty if nothing was."""
    parts = []
    if "offset" in corrections:
        parts.append(f"an offset of {corrections['offset']:.3g}")
    if "drift" in corrections:
        parts.append(f"a drift of {corrections['drift']:.3g}")
    if count := len(corrections.get("outliers", ())):
        parts.append(f"{count} outlier{'s' * (count > 1)}")
    if "gain" in corrections:
        parts.append(f"a lamp that varied by {1 - corrections['gain']:.0%}")
    for name in ("lag", "coupling", "saturation"):
        if name in corrections:
            parts.append(f"a {name} of {100 * cast(float, corrections.get(name)):.2g}%")
    if tones := corrections.get("hum"):
        parts.append(f"hum at {' and '.join(f'{tone:.4g}' for tone in tones)} cycles a value")
    listing = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return listing and f"corrected {listing}"


def record_failure(report: Report, error: BaseException, message: str) -> None:
    report.update(status="bad_input" if is_bad_input(error) else "failed", error=message)


@dataclass(frozen=True)
class Gates:
    min_psnr: float | None = None
    max_nsnr: float | None = None

    def judge(self, report: Report) -> list[str]:
        """Record each verdict, and return a sentence for each gate that failed."""
        failures = []
        for name, metric, sign in (("min_psnr", "psnr", 1), ("max_nsnr", "nsnr", -1)):
            if (limit := getattr(self, name)) is None:
                continue
            value = report["metrics"][f"{metric}_db"]
            passed = sign * value >= sign * limit
            verdict = "passed" if passed else "failed"
            report["gates"].append(
                {"name": name, "limit": limit, "value": value, "verdict": verdict}
            )
            if not passed:
                report["status"] = "gate_failed"
                failures.append(
                    f"{metric.upper()} {value:.2f} dB misses --{name.replace('_', '-')} {limit:g}"
                )
        return failures


def strict(value: Any) -> Any:
    """The value in plain JSON types, with null for what is not finite."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(strict(value), indent=indent, allow_nan=False) + "\n"
