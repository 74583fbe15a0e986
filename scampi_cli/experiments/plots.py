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

from ..files import outputs
from ..files.reports import Report
from .grid import COLUMNS, SCENE_AXES, TUNING_AXES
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
    "rate": "Rate (measurements per pixel)",
    "isnr": "ISNR (dB)",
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
_SETTINGS: Any = {"text.parse_math": False, "font.size": 9, "axes.titlesize": 9, "pdf.fonttype": 42}


def _words(cells: dict[str, str], axes: Sequence[str]) -> str:
    text = ", ".join(
        _WORDS.get(axis, axis.replace("_", " ") + " {}").format(cells[axis])
        for axis in axes
        if cells[axis]
    )
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _varying(records: Sequence[Report], axis: str) -> int:
    return len({record["settings"][axis] for record in records} - {""})


def _legend(point: Point, x_axis: str, solver_axes: Sequence[str]) -> str:
    cells = point.settings
    name, details = _METHOD_NAMES.get(cells["method"], cells["method"]), []
    if cells["paper"] == "true":
        details.append("published")
    elif cells["method"] != "direct" and not any(cells[axis] for axis in TUNING_AXES):
        details.append("self-tuned")
    details += [f"oracle {axis.replace('omega', 'ω')}" for axis in point.oracle]
    details += filter(
        None, [_words(cells, [a for a in solver_axes if a != x_axis and a not in point.oracle])]
    )
    return name + (f" ({', '.join(details)})" if details else "")


def _position(cell: str) -> float:
    return float(cell) if cell not in ("", "auto") else math.nan


def _draw_panel(panel: Any, found: Sequence[Point], x_axis: str, names: dict[int, str]) -> None:
    """A run with no finite place on the axis, such as one that chose its own ω, is a level line."""
    order = list(dict.fromkeys(names.values()))
    for series in grouped(found, lambda point: names[id(point)]):
        name = names[id(series[0])]
        colour, marker = _STYLES[order.index(name) % len(_STYLES)]
        curve = sorted(
            (x, p.nsnr_db) for p in series if math.isfinite(x := _position(p.settings[x_axis]))
        )
        if curve:
            line = "-" if order.index(name) < len(_STYLES) else "--"
            panel.plot(
                *zip(*curve, strict=True),
                line,
                color=colour,
                marker=marker,
                markersize=4,
                linewidth=1.1,
                label=name,
            )
        for point in series:
            if not math.isfinite(_position(cell := point.settings[x_axis])):
                label = f"{name}, {_words(point.settings, [x_axis])}" if cell else name
                panel.axhline(point.nsnr_db, color=colour, linestyle=":", label=label)
    places = [x for point in found if math.isfinite(x := _position(point.settings[x_axis]))]
    if places and min(places) > 0 and max(places) > 50 * min(places):
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3, linewidth=0.5)


def curve_figures(records: Sequence[Report], x_axis: str | None) -> Iterator[Figure]:
    """NSNR along the axis with the most values, with a panel for each picture and condition."""
    if x_axis is None or _varying(records, x_axis) < 2:
        x_axis = max(_AXIS_LABELS, key=lambda axis: _varying(records, axis))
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
            _draw_panel(panel, shown, x_axis, names)
            panel.set_title(_words(shown[0].settings, ["image", *conditions]))
            if at + across >= len(page):
                panel.set_xlabel(_AXIS_LABELS[x_axis] if _varying(records, x_axis) else "")
            if at % across == 0:
                panel.set_ylabel("NSNR (dB, lower is better)")
            handles, labels = panel.get_legend_handles_labels()
            legend.update(zip(labels, handles, strict=True))
        figure.legend(
            legend.values(),
            list(legend),
            loc="outside lower center",
            ncols=min(len(legend), max(across, 2)),
            frameon=False,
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


def write_plots(
    records: Sequence[Report], stem: str, x_axis: str | None, crops: bool, folder: str
) -> list[str]:
    """Each figure as PNG and PDF. Returns the files' names."""
    names = []
    with matplotlib.rc_context(_SETTINGS):
        figures = crop_figures(records) if crops else curve_figures(records, x_axis)
        for page, figure in enumerate(figures, start=1):
            for kind in ("png", "pdf"):
                names.append(f"{stem}{f'-{page}' if page > 1 else ''}.{kind}")
                outputs.write(
                    os.path.join(folder, names[-1]),
                    functools.partial(figure.savefig, format=kind, dpi=130),
                )
    return names
