"""The JSON report of one reconstruction, with its scores and gates."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .. import metrics
from ..errors import InputError, is_bad_input
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array
from ..sensing.picture import Picture
from ..solvers.result import Corrections, Reconstruction
from ..version import __version__

SCHEMA_VERSION = 1
Report = dict[str, Any]


def new_report(source: str, output: str | None, method: str | None) -> Report:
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
        "resume": None,
    }


def as_measured(truth: Picture, measurements: Measurements) -> Picture:
    """The truth after the steps that the archive records, or an error if it cannot be the scene."""
    meta, expected = measurements.meta, (measurements._picture_planes, *measurements.shape)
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
    return _in_whole_numbers(truth, measurements) if meta.get("patterns") == "masks" else truth


def _in_whole_numbers(truth: Picture, measurements: Measurements) -> Picture:
    """A snapshot's readings keep their whole numbers, so its truth must too, if they are such."""
    if not truth.value_range or measurements.value_range:
        return truth
    white, operator = truth.white, measurements._operator
    simulated = operator.forward(truth.planes[: operator.planes]).sum()
    if np.atleast_2d(measurements.y)[0].sum() < math.sqrt(white) * simulated:
        return truth
    return replace(truth, planes=truth.planes * white, value_range=(0.0, white))


def scores(planes: Array, truth: Picture, peak: float) -> dict[str, float]:
    """The report's `metrics`, of (K, H, W) planes."""
    with np.errstate(all="ignore"):
        return {
            "nsnr_db": metrics.nsnr_db(planes, truth.planes),
            "psnr_db": metrics.psnr_db(planes, truth.planes, peak),
            "ssim": metrics.ssim(planes, truth.planes, peak),
        }


def scale_warning(planes: Array, truth: Picture) -> str | None:
    """If the picture is plainly in other units than the truth."""
    if (factor := metrics.scale_between(planes, truth.planes)) is None:
        return None
    return (
        f"the picture is on about {factor:.3g} times the truth's scale, so the scores mostly show "
        "that; give both in the same units"
    )


def record_result(
    report: Report, result: Reconstruction, measurements: Measurements, truth: Picture | None
) -> None:
    peak = own_peak = result.peak
    if truth is not None:
        if measurements._finite_range is None:
            peak = truth.value_range[1] if truth.value_range else metrics.span(truth.planes)
        image = metrics.real_or_size(result.image)
        planes = np.moveaxis(image, -1, 0) if measurements.is_color else image
        report["metrics"] = scores(planes := planes.reshape(truth.planes.shape), truth, peak)
        # The prediction takes the score's peak, to compare with it, if their units agree.
        if warning := scale_warning(planes, truth):
            report["warnings"].append(warning)
        else:
            own_peak = peak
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
            "predicted_psnr_db": None if error is None else metrics.decibels(own_peak, error),
            "predicted_psnr_range_db": psnr_range(result, own_peak),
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
    if path := corrections.get("motion"):
        travel = max(math.dist(one, other) for one in path for other in path)
        parts.append(f"a scene that moved by {travel:.1f} pixels")
    if "axis" in corrections:
        parts.append(f"an axis {corrections['axis']:+.2f} cells from the middle")
    if dead := corrections.get("dead"):
        cells = ", ".join(map(str, dead[:8])) + ", ..." * (len(dead) > 8)
        parts.append(f"{'dead cells' if len(dead) > 1 else 'a dead cell'} ({cells})")
    if "rings" in corrections:
        parts.append(f"rings of {corrections['rings']:.3g}")
    listing = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return listing and f"corrected {listing}"


def record_failure(report: Report, error: BaseException, message: str) -> None:
    report.update(status="bad_input" if is_bad_input(error) else "failed", error=message)


@dataclass(frozen=True)
class Gates:
    min_psnr: float | None = None
    max_nsnr: float | None = None
    min_predicted_psnr: float | None = None
    fail_on_warning: bool = False

    @property
    def need_truth(self) -> bool:
        return self.min_psnr is not None or self.max_nsnr is not None

    def judge(self, report: Report) -> None:
        """Record each verdict, and the status if one failed."""
        lowest = (report["validation"]["predicted_psnr_range_db"] or [None])[0]
        for name, limit, value, sign in (
            ("min_psnr", self.min_psnr, report["metrics"]["psnr_db"], 1),
            ("max_nsnr", self.max_nsnr, report["metrics"]["nsnr_db"], -1),
            ("min_predicted_psnr", self.min_predicted_psnr, lowest, 1),
            ("fail_on_warning", 0 if self.fail_on_warning else None, len(report["warnings"]), -1),
        ):
            if limit is not None:
                passed = value is not None and sign * value >= sign * limit
                verdict = "passed" if passed else "failed"
                report["gates"].append(
                    {"name": name, "limit": limit, "value": value, "verdict": verdict}
                )
                report["status"] = report["status"] if passed else "gate_failed"


def failed_gates(report: Report) -> Iterator[str]:
    """A sentence for each."""
    figures = {
        "min_psnr": "PSNR",
        "max_nsnr": "NSNR",
        "min_predicted_psnr": "a predicted PSNR from",
    }
    for gate in (one for one in report["gates"] if one["verdict"] == "failed"):
        name, value, flag = gate["name"], gate["value"], "--" + gate["name"].replace("_", "-")
        if name not in figures:
            yield f"{value} warning{'s' * (value > 1)}, with {flag}"
        elif value is None:
            yield f"there is no figure to meet {flag} {gate['limit']:g}"
        else:
            yield f"{figures[name]} {value:.2f} dB misses {flag} {gate['limit']:g}"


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
