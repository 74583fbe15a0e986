"""A table of parallel projections, as `import --angles` takes it."""

from __future__ import annotations

import os
import re

import numpy as np

from ...errors import InputError
from ...sensing.angles import angles_in, doubts_about
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from ...sensing.operators.projection import ProjectionOperator, check_angles
from ...sensing.sinograms.cells import filled
from .import_options import ImportOptions
from .readings import Choice, Source, read_readings
from .shown import naming
from .snapshots import read_stacks

_STEADIER = 3.0  # times: along the views' own axis, the sums vary so much less
_DARKEST = 1e-4  # of the flat: a ray with less light has no logarithm worth the name
_BRIGHTEST = 1.5  # times the flat, in the median: no object adds light
_LIKE_LIGHT = 0.5  # of the range: line integrals are lowest at the ends, and light is highest


def read_angles(given: Source, decimal: str | None = None) -> Array:
    """In degrees: from a list, START:STOP:COUNT, a file or an array."""
    is_list = isinstance(given, str) and re.fullmatch(r"[-+.,:\deE\s]+", given)
    if is_list and not os.path.exists(str(given)):
        return angles_in(str(given))
    if isinstance(given, str):
        given = read_readings(given, Choice(decimal=decimal)).values
    check_angles(angles := np.atleast_1d(np.squeeze(given)))
    return angles


def _table(source: Source, decimal: str | None) -> Array:
    ways = [one for one in read_stacks(source, decimal) if len(one) == 1]
    if not ways:
        with naming(source):
            raise InputError("it holds several tables; give the sinogram of one slice")
    return ways[0][0].astype(np.float64)


def _for_each_ray(given: Source | float, decimal: str | None, shape: tuple[int, ...]) -> Array:
    """A level, a level for each cell, or several such lines, whose mean is taken."""
    if not isinstance(given, str | np.ndarray):
        return np.full(shape, float(given))
    try:
        levels = _table(given, decimal)
    except InputError:
        levels = read_readings(given, Choice(decimal=decimal)).values
    if levels.size == 1:
        return np.full(shape, levels.item())
    for lines in (one for one in (levels, levels.T) if one.shape[1] == shape[1]):
        return np.broadcast_to(np.nanmean(lines, axis=0), shape)
    with naming(given):
        raise InputError(
            "it is {}x{}, and the detector has {} cells; give a value for each cell, or one "
            "number".format(*levels.shape, shape[1])
        )


def _unsteadiness(views: Array) -> float:
    """Every view holds the whole object, so their sums agree."""
    return float(np.std(np.nansum(views, axis=1)))


def _views_in_rows(table: Array, count: int, is_light: bool) -> Array:
    ways = [one for one in (table, table.T) if len(one) == count]
    if not ways:
        raise InputError(
            "it is {}x{}, and there are {} angles; give one angle for each row or for each column "
            "(START:STOP:COUNT leaves out STOP)".format(*table.shape, count)
        )
    if len(ways) == 1 or count == 1:
        return ways[0]
    floor = _DARKEST * np.nanmax(table)
    sums = [_unsteadiness(np.log(np.maximum(one, floor)) if is_light else one) for one in ways]
    if not max(sums) > _STEADIER * min(sums):
        raise InputError(
            "it is square, and its sums do not show whether the views are its rows or its columns; "
            "leave out one view and its angle"
        )
    return ways[int(np.argmin(sums))]


def _line_integrals(light: Array, flat: Array) -> tuple[Array, Array]:
    """And each ray's weight: the light around it, in which its own noise has no say."""
    from scipy.ndimage import median_filter, uniform_filter

    if not np.nanmedian(flat) > 0:
        raise InputError("the flat field is no brighter than the dark level; check --flat")
    shares = light / np.where(flat > 0, flat, np.nan)
    if np.nanmedian(shares) > _BRIGHTEST:
        raise InputError(
            f"its light is {np.nanmedian(shares):.3g} times the flat field's; give --flat in the "
            "same units"
        )
    shares = np.maximum(shares, _DARKEST)
    nearby = median_filter(filled(shares, np.isnan(shares)) * np.nan_to_num(flat), (1, 3))
    weights = uniform_filter(nearby, 3)
    return -np.log(shares), np.maximum(weights / np.median(weights), _DARKEST)


def read_sinogram(source: Source, options: ImportOptions) -> tuple[Measurements, str, list[str]]:
    """The measurements, what was understood, and any warnings."""
    assert options.angles is not None
    angles, mark = read_angles(options.angles, options.mark), options.mark
    table, warnings = _table(source, mark), doubts_about(angles)
    with naming(source):
        views = _views_in_rows(table, angles.size, options.flat is not None)
        along = "row" if views is table else "column"
        dark = _for_each_ray(0.0 if options.dark is None else options.dark, mark, views.shape)
        views, weights = np.where(np.isfinite(views), views - dark, np.nan), np.ones(views.shape)
        if np.isnan(views).all():
            raise InputError("every value is NaN, so nothing was measured; check the file")
        views = -views if options.invert else views
        if options.flat is not None:
            flat = _for_each_ray(options.flat, mark, views.shape) - dark
            views, weights = _line_integrals(views, flat)
        lacking = np.isnan(views)
        views, weights = filled(views, lacking), weights * ~lacking
        low, high = np.quantile(views, [0.01, 0.99])
        if low >= 0 and np.median(views[:, [0, -1]]) > low + _LIKE_LIGHT * (high - low) > low:
            warnings.append(
                "its values are highest at the detector's ends, as light is, and were taken as "
                "line integrals; if it is transmitted light, give --flat"
            )
        cells = views.shape[1]
        operator = ProjectionOperator.checked(options.shape or (cells, cells), angles, cells)
    made = Measurements(
        views.ravel(), operator, options.noise_variance, meta={"planes": "frames"},
        _weights=None if (weights == 1).all() else weights.ravel(),
    )  # fmt: skip
    steps = [
        f"{angles.size} views of {cells} cells, one in each {along}",
        f"from {angles.min():g}° to {angles.max():g}°",
        "as transmitted light" * (options.flat is not None),
        f"{np.count_nonzero(lacking)} rays not measured" * bool(lacking.any()),
    ]
    return made, ", ".join(filter(None, steps)), warnings
