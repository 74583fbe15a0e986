"""The figures of a sweep. Importing this needs matplotlib."""

from __future__ import annotations

import base64
import functools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..files import outputs
from ..files.figures import SETTINGS
from ..files.reports import Report
from .grid import COLUMNS, SCENE_AXES, TUNING_AXES, Design, uses
from .results import Point, grouped, points

# Okabe and Ito's colours, with a marker each, so that colour is never the only cue.
_STYLES = list(
    zip(
        ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9"),
        "os^*Dvp",
        strict=True,
    )
)
_AXIS_LABELS = {
    "rate": "Sampling rate",
    "isnr": "ISNR (dB)",
    "photons": "Photons under the all-ones pattern",
    "noise_variance": "Noise variance (squared pixel units)",
    "gamma": "γ (given ÷ true noise variance)",
    "omega": "ω (log odds of a flat edge)",
    "weight": "TV weight (pixel units)",
    "temperature": "T (squared pixel units)",
}
_WORDS = {
    "isnr": "ISNR {} dB",
    "gamma": "γ = {}",
    "omega": "ω = {}",
    "temperature": "T = {}",
    "image": "{}",
    "patterns": "{}",
}
_METHOD_NAMES = {"scampi": "Scampi", "grampa": "GrAMPA", "tv": "TV"}
_MOST_PANELS, _MOST_COLUMNS, _MOST_FIGURES = 24, 6, 20
_FIGURES = {
    "nsnr_db": ("nsnr", "NSNR (dB, lower is better)"),
    "psnr_db": ("psnr", "PSNR (dB)"),
    "ssim": ("ssim", "SSIM"),
    "seconds": ("time", "Time (s)"),
}
"""Each one's file and its axis's label."""
_SHORT_NAME = 22  # letters: three such names fit on a line of the narrowest figure
_MOST_TICKS = 7  # up to so many values of an axis are each marked
_SCREEN_DPI, _PRINT_DPI = 130, 300


def _words(cells: dict[str, str], axes: Sequence[str]) -> str:
    text = ", ".join(
        _WORDS.get(axis, axis.replace("_", " ") + " {}").format(cells[axis])
        for axis in axes
        if cells[axis]
    )
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _varying(records: Sequence[Report], axis: str) -> int:
    return len({record["settings"][axis] for record in records} - {""})


def _legend(point: Point, x_axis: str | None, solver_axes: Sequence[str]) -> str:
    cells = point.settings
    name, details = _METHOD_NAMES.get(cells["method"], cells["method"]), []
    if cells["paper"] == "true":
        details.append("published")
    elif uses(cells["method"], "max_iter") and not any(cells[axis] for axis in TUNING_AXES):
        details.append("self-tuned")
    details += [f"oracle {axis.replace('omega', 'ω')}" for axis in point.oracle]
    details += filter(
        None, [_words(cells, [a for a in solver_axes if a != x_axis and a not in point.oracle])]
    )
    return name + (f" ({', '.join(details)})" if details else "")


def _position(cell: str) -> float:
    return float(cell) if cell not in ("", "auto") else math.nan


def _draw_series(
    panel: Any,
    places: Sequence[float],
    series: Sequence[Point],
    figure: str,
    number: int,
    name: str,
) -> None:
    """The means, with bars of one standard deviation over the seeds."""
    colour, marker = _STYLES[number % len(_STYLES)]
    means, spreads = [getattr(p, figure) for p in series], [p.spread[figure] for p in series]
    line = "-" if number < len(_STYLES) else "--"
    panel.plot(
        places, means, line, color=colour, marker=marker, markersize=4, linewidth=1.1, label=name
    )
    if any(spreads):
        # A bar of time may not reach 0 on its logarithmic axis.
        below = np.minimum(spreads, 0.9 * np.array(means)) if figure == "seconds" else spreads
        panel.errorbar(
            places, means, [below, spreads], fmt="none", ecolor=colour, elinewidth=0.8, capsize=2.5
        )


def _draw_panel(
    panel: Any, found: Sequence[Point], x_axis: str | None, names: dict[int, str], figure: str
) -> None:
    """A run with no finite place on the axis, such as one that chose its own ω, is a level line.

    With no axis, the methods stand side by side.
    """
    order = list(dict.fromkeys(names.values()))

    def place(point: Point) -> float:
        return _position(point.settings[x_axis]) if x_axis else order.index(names[id(point)])

    for series in grouped(found, lambda point: names[id(point)]):
        number = order.index(name := names[id(series[0])])
        if curve := sorted((p for p in series if math.isfinite(place(p))), key=place):
            _draw_series(panel, [place(p) for p in curve], curve, figure, number, name)
        for point in series:
            if x_axis and not math.isfinite(place(point)):
                words, colour = _words(point.settings, [x_axis]), _STYLES[number % len(_STYLES)][0]
                label = f"{name}, {words}" if words else name
                panel.axhline(getattr(point, figure), color=colour, linestyle=":", label=label)
    places = sorted({x for point in found if math.isfinite(x := place(point))})
    if x_axis is None:
        panel.set(xticks=[], xlim=(-0.7, len(order) - 0.3))
    elif places and places[0] > 0 and places[-1] > 50 * places[0]:
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
    elif 1 < len(places) <= _MOST_TICKS and np.diff(places).min() > np.ptp(places) / _MOST_TICKS:
        panel.set_xticks(places)
        panel.xaxis.set_major_formatter("{x:g}")
    if figure == "seconds" and all(point.seconds > 0 for point in found):
        panel.set_yscale("log")
        is_wide = np.ptp(np.log10(panel.get_ylim())) > 3
        panel.yaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.3, linewidth=0.5)


def curve_figures(
    records: Sequence[Report], x_axis: str | None, figure_of_merit: str = "nsnr_db"
) -> Iterator[Figure]:
    """Along the axis with the most values, with a panel for each picture and condition."""
    if x_axis is None or _varying(records, x_axis) < 2:
        x_axis = max(_AXIS_LABELS, key=lambda axis: _varying(records, axis))
    x_axis = x_axis if _varying(records, x_axis) > 1 else None
    found = points(records, x_axis)
    conditions = [
        axis
        for axis in SCENE_AXES[1:]
        if axis not in (x_axis, "seed") and _varying(records, axis) > 1
    ]
    solver_axes = [
        axis for axis in COLUMNS[3:] if axis not in SCENE_AXES and _varying(records, axis) > 1
    ]
    names = {id(point): _legend(point, x_axis, solver_axes) for point in found}
    seeds = max((point.seeds for point in found), default=0)
    panels = grouped(
        found, lambda point: tuple(point.settings[axis] for axis in ("image", *conditions))
    )
    each_image = math.ceil(len(panels) / max(_varying(records, "image"), 1))
    columns = each_image if 1 < each_image <= _MOST_COLUMNS else 4
    on_page = _MOST_PANELS // columns * columns
    for start in range(0, len(panels), on_page)[:_MOST_FIGURES]:
        page = panels[start : start + on_page]
        across = min(columns, len(page))
        down = math.ceil(len(page) / across)
        figure = Figure(figsize=(max(2.9 * across, 5.0), 2.3 * down + 0.9), layout="constrained")
        legend: dict[str, Any] = {}
        for at, shown in enumerate(page):
            panel = figure.add_subplot(down, across, at + 1)
            _draw_panel(panel, shown, x_axis, names, figure_of_merit)
            panel.set_title(_words(shown[0].settings, ["image", *conditions]))
            if x_axis and at + across >= len(page):
                panel.set_xlabel(_AXIS_LABELS[x_axis])
            if at % across == 0:
                panel.set_ylabel(_FIGURES[figure_of_merit][1])
            handles, labels = panel.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
        is_short = max(map(len, legend), default=0) < _SHORT_NAME
        figure.legend(
            legend.values(),
            list(legend),
            loc="outside lower center",
            ncols=min(len(legend) or 1, max(across, 3 if is_short else 2)),
            frameon=False,
            title=f"Mean and standard deviation over {seeds} seeds" if seeds > 1 else None,
        )
        yield figure


def crop_figures(records: Sequence[Report]) -> Iterator[Figure]:
    """A row for each picture and condition: the original, and each method's estimate."""
    shown = [record for record in records if "crops" in record]
    scenes = grouped(shown, lambda record: tuple(record["settings"][axis] for axis in SCENE_AXES))
    solver_axes = [
        axis for axis in ("gamma", *TUNING_AXES) if axis == "omega" or _varying(records, axis) > 1
    ]
    for start in range(0, len(scenes), _MOST_COLUMNS)[:_MOST_FIGURES]:
        page = scenes[start : start + _MOST_COLUMNS]
        across = 1 + min(max(map(len, page)), _MOST_PANELS)
        figure = Figure(figsize=(2.3 * across, 2.6 * len(page)), layout="constrained")
        for row, scene in enumerate(page):
            cells = scene[0]["settings"]
            tiles = [
                (
                    scene[0]["crops"]["original"],
                    f"{_words(cells, ['image'])}\n{_words(cells, ['rate', 'isnr'])}",
                )
            ]
            for record in scene[: across - 1]:
                method, nsnr = record["settings"]["method"], record["metrics"]["nsnr_db"]
                title = (
                    f"{_METHOD_NAMES.get(method, method)} {_words(record['settings'], solver_axes)}"
                )
                tiles.append(
                    (
                        record["crops"]["estimate"],
                        f"{title}\nNSNR {math.nan if nsnr is None else nsnr:.2f} dB",
                    )
                )
            for column, (pixels, title) in enumerate(tiles):
                panel = figure.add_subplot(len(page), across, row * across + column + 1)
                levels = np.frombuffer(base64.b64decode(pixels), np.uint8).reshape(
                    scene[0]["crops"]["shape"]
                )
                panel.imshow(levels, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
                panel.set_title(title)
                panel.set_axis_off()
        yield figure


def _figures(
    records: Sequence[Report], preset: str | None, design: Design
) -> Iterator[tuple[str, Iterator[Figure]]]:
    """Each file's stem, and its pages. A preset's own figure comes first, under its name."""
    if design.crops:
        yield preset or "crops", crop_figures(records)
    for figure, (stem, _) in _FIGURES.items():
        is_presets = preset and figure == "nsnr_db" and not design.crops
        yield str(preset) if is_presets else stem, curve_figures(records, design.x_axis, figure)


def write_plots(
    records: Sequence[Report], preset: str | None, design: Design, kind: str | None, folder: str
) -> list[str]:
    """Returns the files' names. With no `kind` they are PNG, and the first figure is a PDF too."""
    names, dpi = [], _PRINT_DPI if kind else _SCREEN_DPI
    with matplotlib.rc_context(SETTINGS):
        for number, (stem, figures) in enumerate(_figures(records, preset, design)):
            for page, figure in enumerate(figures, start=1):
                for suffix in [kind] if kind else ["png"] + ["pdf"] * (number == 0):
                    names.append(f"{stem}{f'-{page}' if page > 1 else ''}.{suffix}")
                    outputs.write(
                        os.path.join(folder, names[-1]),
                        functools.partial(figure.savefig, format=suffix, dpi=dpi),
                    )
    return names
