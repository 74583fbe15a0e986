"""The tables of a sweep: a row for each run, and curves with the oracle's choices marked."""

from __future__ import annotations

import csv
import io
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.reports import Report
from .grid import COLUMNS, LATER_COLUMNS, TUNING_AXES, cell_text

_CHOSEN = ("omega", "temperature", "weight")
_MEANS = ("nsnr_db", "psnr_db", "ssim", "seconds")
_CONDITIONS = ("patterns", "rate", "measurements", "isnr", "noise_variance", "photons", "gamma")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return "'" + cell if cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


def _row(record: Report) -> dict[str, str]:
    parameters = record["parameters"]
    figures = {
        **record["metrics"],
        "iterations": record["iterations"],
        "seconds": record["seconds"]["solve"] and round(record["seconds"]["solve"], 4),
        "status": record["status"],
        **{
            f"chosen_{name}": None if record["settings"][name] else parameters.get(name)
            for name in _CHOSEN
        },
        "chosen_method": parameters.get("chosen"),
        "predicted_psnr_db": record["validation"]["predicted_psnr_db"],
        "stop_reason": record["stop_reason"],
        "error": record["error"],
    }
    row = {**record["settings"], **{name: cell_text(value) for name, value in figures.items()}}
    row |= {name: row.pop(name, "") for name in LATER_COLUMNS}
    return row | {
        name: _as_text(row[name])
        for name in ("image", "matrix", "psf", "masks", "kspace", "angles", "error")
    }


def results_csv(records: Sequence[Report]) -> str:
    rows, text = [_row(record) for record in records], io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@dataclass(frozen=True)
class Point:
    """One method under one condition, averaged over the seeds."""

    settings: dict[str, str]
    nsnr_db: float
    psnr_db: float
    ssim: float
    seconds: float
    oracle: tuple[str, ...]
    """The parameters whose best value was picked by the truth."""
    at_edge: bool
    """Whether that value is the first or the last that was tried."""
    seeds: int
    spread: dict[str, float]
    """The standard deviation of each figure over the seeds; 0 with one seed."""

    @property
    def series(self) -> str:
        name = self.settings["method"] + (" --paper" if self.settings["paper"] == "true" else "")
        return name + (f" (oracle {', '.join(self.oracle)})" if self.oracle else "")


def grouped(items: Iterable[Any], key: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _values(runs: Sequence[Report], figure: str) -> list[float]:
    values = (
        run["seconds"]["solve"] if figure == "seconds" else run["metrics"][figure] for run in runs
    )
    return [math.nan if value is None else value for value in values]


def points(records: Sequence[Report], x_axis: str | None = None) -> list[Point]:
    """Where a parameter other than `x_axis` took several values, the best one stands for all."""
    tuning = [axis for axis in TUNING_AXES if axis != x_axis]

    def condition(record: Report) -> tuple[object, ...]:
        cells = record["settings"]
        return tuple(
            bool(cells[name]) if name in tuning else cells[name]
            for name in COLUMNS
            if name != "seed"
        )

    found = []
    for group in grouped((r for r in records if r["metrics"]["nsnr_db"] is not None), condition):
        candidates = grouped(
            group, lambda record: tuple(record["settings"][axis] for axis in tuning)
        )
        best = min(candidates, key=lambda runs: statistics.fmean(_values(runs, "nsnr_db")))
        settings = {name: cell for name, cell in best[0]["settings"].items() if name != "seed"}
        tried = {
            axis: {float(record["settings"][axis]) for record in group}
            for axis in tuning
            if settings[axis]
        }
        oracle = tuple(axis for axis, values in tried.items() if len(values) > 1)
        at_edge = any(
            float(settings[axis]) in (min(tried[axis]), max(tried[axis])) for axis in oracle
        )
        figures = {name: _values(best, name) for name in _MEANS}
        found.append(
            Point(
                settings,
                **{name: statistics.fmean(values) for name, values in figures.items()},
                oracle=oracle,
                at_edge=at_edge,
                seeds=len(best),
                spread={
                    name: float(np.std(values, ddof=int(len(values) > 1)))
                    for name, values in figures.items()
                },
            )
        )
    return found


def by_method(found: Sequence[Point], axes: Sequence[str] = ()) -> list[dict[str, Any]]:
    """The means of each method, apart for each value of these axes."""
    return [
        {
            "method": group[0].series,
            **{axis: group[0].settings.get(axis, "") for axis in axes},
            "points": len(group),
            **{name: statistics.fmean(getattr(point, name) for point in group) for name in _MEANS},
        }
        for group in grouped(found, lambda point: (point.series, *map(point.settings.get, axes)))
    ]


def table(found: Sequence[Point]) -> list[dict[str, Any]]:
    """A row for each method under each rate and noise level, with the means over the pictures."""
    values = {axis: {point.settings.get(axis, "") for point in found} for axis in _CONDITIONS}
    return by_method(
        found,
        [axis for axis, own in values.items() if any(own) and (len(own) > 1 or axis != "patterns")],
    )


def table_cells(rows: Sequence[dict[str, Any]]) -> list[list[str]]:
    """With its heading."""
    axes = [axis for axis in _CONDITIONS if rows and axis in rows[0]]
    heading = ["method", *(axis.replace("_", " ").replace("isnr", "ISNR dB") for axis in axes)]
    return [
        [*heading, "points", "NSNR dB", "PSNR dB", "SSIM", "seconds"],
        *(
            [row["method"], *(row[axis] for axis in axes), str(row["points"])]
            + [f"{row[name]:.{2 + (name == 'ssim')}f}" for name in _MEANS]
            for row in rows
        ),
    ]


def markdown(cells: Sequence[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(cells[0]) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [cells[0], rule, *cells[1:]])


def point_entry(point: Point) -> dict[str, Any]:
    return {
        **{name: cell for name, cell in point.settings.items() if cell},
        "nsnr_db": point.nsnr_db,
        "psnr_db": point.psnr_db,
        "ssim": point.ssim,
        "seconds": point.seconds,
        "seeds": point.seeds,
        "spread": point.spread,
        "oracle": point.oracle,
        "oracle_at_edge": point.at_edge,
    }
