"""K-space and its coils' maps, as `import --kspace` takes them."""

from __future__ import annotations

import math

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.coils import estimated_maps
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Array
from ...sensing.operators.kspace import KspaceOperator
from ...sensing.operators.products import interleaved
from .base import Hints, Variable
from .import_options import ImportOptions
from .readers import Wanted
from .readings import Source, found_in
from .shown import naming
from .table import Table

_MOST_COILS = 128
_NEAR = 1 / 8  # of each side, about the centre or the corner
_CONCENTRATED = 2.0  # k-space has this many times more power there than a picture would
_IN_CORNER = (
    "its centre is in a corner, as fft2 leaves it, and was moved to the middle; if the picture's "
    "quarters are swapped, save fftshift(fft2(ifftshift(x)))"
)


def _check_size(variable: Variable) -> None:
    limits.check_memory(64 * math.prod(variable.shape), "this k-space", "give one slice")


def _read(source: Source, decimal: str | None) -> Array:
    """Two axes or three."""
    wanted = Wanted(lambda sides: sum(side > 1 for side in sides) > 1, _check_size)
    with found_in(source, Hints(decimal, has_columns=True, is_grid=True), wanted) as found:
        values = found.contents
        if isinstance(values, Table):
            values = values.values + (0 if values.imaginary is None else 1j * values.imaginary)
        values = np.squeeze(values)
        if values.dtype.kind not in "iufc" or values.ndim not in (2, 3):
            raise InputError(
                f"its values are {values.dtype} of shape {values.shape}; give one slice, as HxW "
                "numbers with any coils along the first axis or the last"
            )
        return values


def _is_measured(values: Array) -> Array:
    return np.asarray(np.isfinite(values) & (values != 0))


def _coils_first(values: Array) -> Array:
    """Every coil has the same samples, and the coils are fewer than the samples on a side."""
    if values.ndim == 2:
        return values[None]
    ways = [one for one in (values, np.moveaxis(values, -1, 0)) if len(one) <= _MOST_COILS]
    alike = [one for one in ways if (_is_measured(one) == _is_measured(one[0])).all()]
    ways = sorted(alike or ways, key=len)
    if not ways or (len(ways) == 2 and len(ways[0]) == len(ways[1])):
        raise InputError(
            f"its shape, {values.shape}, does not show which axis has the coils; give one slice "
            f"with at most {_MOST_COILS} coils, and fewer than it has columns"
        )
    return ways[0]


def _given_maps(source: Source, decimal: str | None, like: Array, is_last: bool) -> Array:
    maps = _read(source, decimal)
    ways = [maps[None]] if maps.ndim == 2 else [maps, np.moveaxis(maps, -1, 0)][:: 1 - 2 * is_last]
    for way in (one for one in ways if one.shape == like.shape):
        return np.where(np.isnan(way), 0, way)  # some programs mark the background so
    with naming(source):
        raise InputError(
            "the maps have shape {}, and k-space has {} coil(s) of {}x{}; give a map of that size "
            "for each coil, or drop --coils".format(maps.shape, *like.shape)
        )


def _power_about_centre(powers: Array) -> float:
    down, across = (np.abs(np.arange(n) - n // 2) <= _NEAR * n for n in powers.shape)
    return float(powers[np.ix_(down, across)].mean())


def read_kspace(source: Source, options: ImportOptions) -> tuple[Measurements, str, list[str]]:
    """The measurements, what was understood, and any warnings."""
    values, warnings = _read(source, options.mark), []
    with naming(source):
        if values.dtype.kind != "c":
            raise InputError(
                "its values are real, and k-space is complex; join its real and imaginary parts "
                "into one complex array"
            )
        spectra = _coils_first(values)
        is_last = values.ndim == 3 and spectra.strides != values.strides
        spectra = np.where(np.isfinite(spectra).all(axis=0), spectra, 0)
        powers = np.sum(np.abs(spectra / (np.abs(spectra).max() or 1)) ** 2, axis=0)
        central, cornered = map(_power_about_centre, (powers, np.fft.fftshift(powers)))
        if cornered > _CONCENTRATED * max(central, powers.mean()):
            spectra, warnings = np.fft.fftshift(spectra, (1, 2)), [_IN_CORNER]
        elif central < _CONCENTRATED * powers.mean():
            warnings = ["its power does not gather at its centre; check that it is k-space"]
        is_sampled, coils, maps = np.asarray(spectra.any(axis=0)), None, ""
        if options.coils is not None:
            coils = _given_maps(options.coils, options.mark, spectra, is_last)
        elif len(spectra) > 1 and is_sampled.any():
            coils, maps = estimated_maps(spectra, is_sampled), ", with maps from its centre"
        operator = KspaceOperator.checked(is_sampled.shape, np.flatnonzero(is_sampled), coils)
    variance = options.noise_variance and options.noise_variance / 2  # of each part
    y = interleaved(spectra[:, is_sampled].ravel())
    made = Measurements(y, operator, variance, meta={"planes": "complex"})
    coil_count = f"{len(spectra)} coil{'s' * (len(spectra) > 1)}"
    return made, f"k-space of {coil_count}, {is_sampled.mean():.1%} sampled{maps}", warnings
