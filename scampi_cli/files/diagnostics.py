"""The page that a lab looks at to trust its scan. Importing this needs matplotlib."""

from __future__ import annotations

import textwrap
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..metrics import real_or_size
from ..sensing.measurements import Measurements
from ..sensing.operators.base import Array
from ..solvers.result import Diagnostics, Reconstruction
from .figures import SETTINGS
from .pictures.writer import GreyScale
from .reports import corrections_in_words, prediction_in_words, psnr_range

_BLUE, _ORANGE, _RED = "#0072B2", "#E69F00", "#D55E00"
_MOST_POINTS = 20_000
_MOST_VECTOR_POINTS = 2000  # more make an SVG or a PDF slow to open
_MOST_BANDS = 28


def _draw_picture(panel: Any, image: Array, measurements: Measurements, plane: int) -> None:
    scale, is_stack = (
        GreyScale.of(image, measurements),
        image.ndim == 3 and not measurements.is_color,
    )
    levels = scale.levels(image[plane] if is_stack else image) / (2**scale.bits - 1)
    panel.imshow(levels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    which = f"Plane {plane} of {len(image)}" if is_stack else "Picture"
    panel.set_title(f"{which}, from {scale.low:.3g} (black) to {scale.high:.3g}")


def _draw_bands(sheet: Any, image: Array, measurements: Measurements) -> None:
    scale = GreyScale.of(image, measurements)
    shown = np.unique(np.linspace(0, len(image) - 1, _MOST_BANDS).round().astype(int))
    panels = sheet.subplots(1 + (shown.size > _MOST_BANDS // 2), _MOST_BANDS // 2).ravel()
    for panel in panels:
        panel.set_axis_off()
    for panel, band in zip(panels, shown, strict=False):
        panel.imshow(scale.levels(image[band]), cmap="gray", vmin=0, vmax=2**scale.bits - 1)
        panel.set_title(f"Band {band}")


def _draw_error_map(panel: Any, errors: Array, measurements: Measurements, plane: int) -> None:
    if measurements.is_color:
        errors = np.sqrt(np.mean(errors**2, axis=-1))
    shown = panel.imshow(
        errors[plane] if errors.ndim == 3 else errors, cmap="magma", vmin=0, interpolation="nearest"
    )
    panel.figure.colorbar(shown, ax=panel, shrink=0.8)
    panel.set_title("Expected rms error")


def _draw_residuals(panel: Any, evidence: Diagnostics) -> None:
    """Outliers would flatten the rest, so those off the scale sit on its edge."""
    usual = np.flatnonzero(~evidence.outliers)
    shown = usual[:: 1 + usual.size // _MOST_POINTS]
    panel.plot(shown, evidence.residual[shown], ".", color=_BLUE, markersize=2, label="readings")
    if evidence.trend.any():
        panel.plot(evidence.trend, color=_ORANGE, linewidth=1.2, label="fitted offset and drift")
    low, high = panel.get_ylim()
    if (outliers := np.flatnonzero(evidence.outliers)).size:
        values, margin = evidence.residual[outliers], 0.1 * (high - low)
        places = np.clip(values, low - margin, high + margin)
        for marker, part in (
            ("x", places == values),
            ("^", places < values),
            ("v", places > values),
        ):
            if part.any():
                label = "outliers" if marker == "x" else "outliers off the scale"
                panel.plot(
                    outliers[part], places[part], marker, color=_RED, markersize=5, label=label
                )
    handles = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    panel.legend(
        handles.values(), handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False
    )
    panel.set_title("Each reading less what the others predict", loc="left")
    panel.set(xlabel="Order of measurement", ylabel="Residual, in the units of y")


def _draw_sums(panel: Any, evidence: Diagnostics, is_corrected: bool) -> None:
    if evidence.sums is None:
        panel.text(
            0.5,
            0.5,
            "No sums: these readings came without pairs",
            ha="center",
            transform=panel.transAxes,
        )
        panel.set_axis_off()
        return
    shown = np.arange(0, evidence.sums.size, 1 + evidence.sums.size // _MOST_POINTS)
    for sums, colour, label in (
        (evidence.sums, _ORANGE, "as read"),
        (evidence.calibrated_sums if is_corrected else None, _BLUE, "calibrated"),
    ):
        if sums is not None:
            panel.plot(shown, sums[shown], ".", color=colour, markersize=2, label=label)
    panel.legend(frameon=False, markerscale=4)
    panel.set(title="Sums of pairs, which should be steady", xlabel="Order of measurement")


def _draw_path(panel: Any, path: list[list[float]], count: int) -> None:
    times = np.linspace(0, count - 1, len(path))
    for shifts, colour, label in zip(
        np.transpose(path), (_BLUE, _ORANGE), ("down", "right"), strict=True
    ):
        panel.plot(times, shifts, color=colour, label=label)
    panel.legend(frameon=False)
    panel.set(
        title="The scene's path",
        xlabel="Order of measurement",
        ylabel="Pixels from its middle place",
    )


def _draw_spectrum(panel: Any, evidence: Diagnostics) -> None:
    """Hum is a line, lag a slope, and drift a rise at the left."""
    rest = np.where(evidence.outliers, 0, evidence.residual - evidence.trend)
    for series, colour, label in (
        (evidence.sums, _ORANGE, "sums as read"),
        (rest, _BLUE, "residuals"),
    ):
        if series is not None and series.size > 3:
            series = (series - series.mean()) * np.hanning(series.size)
            amplitudes = np.abs(np.fft.rfft(series))[1:] / (3 * series.size / 8) ** 0.5
            frequencies = np.fft.rfftfreq(series.size)[1:] / evidence.values_each
            panel.plot(frequencies, amplitudes, color=colour, linewidth=0.6, label=label, alpha=0.8)
    if any(np.any(line.get_ydata()) for line in panel.lines):
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter("{x:g}")  # the usual labels need mathematics, which is off
        panel.tick_params(which="minor", labelleft=False)
        panel.legend(frameon=False)
    panel.set(title="Spectrum, in which hum is a line", xlabel="Cycles for each value shown")


def _draw_histogram(panel: Any, evidence: Diagnostics) -> None:
    rest = (evidence.residual - evidence.trend)[~evidence.outliers]
    deviation = float(np.std(rest / (np.abs(rest).max() or 1))) * float(np.abs(rest).max()) or 1.0
    counts, edges, _ = panel.hist(
        np.clip(rest / deviation, -6, 6), np.linspace(-6, 6, 49), color=_BLUE
    )
    bell = counts.sum() * (edges[1] - edges[0]) * np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    panel.plot(edges, bell, color="black", linewidth=1, label="Gaussian")
    panel.legend(frameon=False)
    panel.set(
        title="What is left after correcting",
        xlabel=f"Residual, in standard deviations of {deviation:.3g}",
    )


def _draw_held_out(panel: Any, evidence: Diagnostics, explained: float | None) -> None:
    readings, predicted = evidence.held_out
    if not readings.size:
        panel.text(0.5, 0.5, "No readings were held out", ha="center", transform=panel.transAxes)
        panel.set_axis_off()
        return
    ends = [readings.min(), readings.max()]
    panel.plot(ends, ends, color="black", linewidth=0.8)
    panel.plot(predicted, readings, ".", color=_BLUE, markersize=3)
    share = "" if explained is None else f": {explained:.1%} explained"
    panel.set(title=f"Held-out readings{share}", xlabel="Predicted from the others", ylabel="Read")


def write_page(
    name: str, result: Reconstruction, measurements: Measurements, kind: str, file: BinaryIO
) -> None:
    evidence = result._diagnostics
    assert evidence is not None
    figure_of_merit = prediction_in_words(
        psnr_range(result, result.peak), result.no_prediction_reason
    )
    lines = [f"{name}: {result.method}, {figure_of_merit}"]
    lines += [corrections_in_words(result.corrections) or "no fault was corrected"]
    lines += [f"warning: {warning}" for warning in result.warnings]
    printable = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    with matplotlib.rc_context(SETTINGS):
        is_cube = measurements._plane_kind == "bands" and result.image.ndim == 3
        figure = Figure(figsize=(13, 10 + 3 * is_cube), layout="constrained")
        figure.suptitle(
            "\n".join(textwrap.fill(line, 160) for line in printable), x=0.01, ha="left"
        )
        top, *sheets, middle, bottom = np.ravel(np.array(figure.subfigures(3 + is_cube), object))
        for sheet in sheets:
            _draw_bands(sheet, result.image, measurements)
        panels = top.subplot_mosaic("PHV" if result.error_map is None else "PEHV")
        path = result.corrections.get("motion")
        panels |= {**middle.subplot_mosaic("RRM" if path else "R"), **bottom.subplot_mosaic("SF")}
        if path:
            _draw_path(panels["M"], path, evidence.residual.size)
        if result.error_map is not None:
            _draw_error_map(panels["E"], result.error_map, measurements, evidence.plane)
        _draw_picture(panels["P"], real_or_size(result.image), measurements, evidence.plane)
        _draw_residuals(panels["R"], evidence)
        _draw_sums(panels["S"], evidence, bool(result.corrections))
        _draw_spectrum(panels["F"], evidence)
        _draw_histogram(panels["H"], evidence)
        _draw_held_out(panels["V"], evidence, result.explained)
        for line in (line for panel in figure.axes for line in panel.lines):
            line.set_rasterized(np.size(line.get_xdata()) > _MOST_VECTOR_POINTS)
        figure.savefig(file, format=kind, dpi=110 if kind == "png" else 300)
