"""The values of one HDF5 dataset, as its attributes say that they are meant.

Packing and missing values follow the CF conventions, sections 2.5.1 and 8.1, as netCDF does.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ..notices import notice
from ..numpy_files import Header
from .table import IN_DECIBELS

_MARKS = ("_FillValue", "missing_value")
_BOUNDS = ("valid_range", "valid_min", "valid_max")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(dataset: Any, name: str) -> Array:
    """Of an attribute. Empty if it is absent."""
    try:
        return np.ravel(np.asarray(dataset.attrs.get(name, ()), np.float64))
    except (TypeError, ValueError):
        raise InputError(f"the {name} of '{dataset.name}' is no number; fix or remove it") from None


def _has_own_fill(dataset: Any) -> bool:
    """HDF5's own, for what was never written. 0 and 1 are ordinary values of a mask."""
    return dataset.dtype.kind in "iuf" and dataset.fillvalue not in (0, 1)


def marks_gaps(dataset: Any) -> bool:
    return any(name in dataset.attrs for name in (*_MARKS, *_BOUNDS)) or _has_own_fill(dataset)


def _unmeasured(dataset: Any, values: Array, stored: Array) -> Array:
    marks = [_numbers(dataset, name) for name in _MARKS]
    marks += [np.array([dataset.fillvalue])] if _has_own_fill(dataset) else []
    with np.errstate(all="ignore"):
        marked = np.concatenate(marks)
        gaps = np.isin(stored, marked.astype(stored.dtype) if stored.dtype.kind == "f" else marked)
    both, least, most = (_numbers(dataset, name) for name in _BOUNDS)
    low, high = (*both[:1], *least, -math.inf)[0], (*both[1:], *most, math.inf)[0]
    return gaps | (values < low) | (values > high)


def _as_meant(dataset: Any, stored: Array) -> Array:
    values = stored
    if text_of(dataset.attrs.get("_Unsigned", "")).lower() == "true" and stored.dtype.kind == "i":
        values = stored.view(stored.dtype.str.replace("i", "u"))
    gaps = _unmeasured(dataset, values, stored) if marks_gaps(dataset) else np.zeros((), bool)
    scale, offset = (_numbers(dataset, name) for name in ("scale_factor", "add_offset"))
    if max(scale.size, offset.size) > 1:
        raise InputError(f"'{dataset.name}' has several of scale_factor or add_offset; unpack it")
    if scale.size or offset.size:
        values = values.astype(np.float64) * (*scale, 1.0)[0] + (*offset, 0.0)[0]
    if not gaps.any():
        return values
    notice(
        f"{np.count_nonzero(gaps)} values of '{dataset.name}' are its fill value or outside its "
        "valid range, and count as not measured"
    )
    return np.where(gaps, np.nan, values)


def _check_written(dataset: Any) -> None:
    if dataset.is_virtual or not dataset.size or marks_gaps(dataset):
        return
    due, written = 1, int(dataset.id.get_storage_size() > 0)
    if dataset.chunks:
        due = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks()
    if written < due:
        notice(
            f"{due - written} of the {due} chunks of '{dataset.name}' were never written, and "
            "read as its fill value; if the scan stopped early, give --count"
        )


def _check_filters(dataset: Any) -> None:
    from h5py import h5z

    settings = dataset.id.get_create_plist()
    for code, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(code):
            raise InputError(
                f"'{dataset.name}' is compressed with the plug-in {text_of(name)[:20] or code}; "
                "set HDF5_PLUGIN_PATH to its folder, or save it with gzip"
            )


def read(dataset: Any, by_columns: bool = False, copies: int = 1) -> Array:
    """`copies` like it will be read, which must all fit."""
    Header((copies, *dataset.shape), dataset.dtype).check_size(f"'{dataset.name}'")
    try:
        values = np.asarray(dataset[()])
    except OSError:
        _check_filters(dataset)
        raise
    _check_written(dataset)
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    elif text_of(dataset.attrs.get("MATLAB_class", "")) == "logical":
        values = values.astype(bool)
    elif values.dtype.kind in "iuf":
        values = _as_meant(dataset, values)
    if text_of(dataset.attrs.get("units", "")).startswith("dB"):
        notice(IN_DECIBELS)
    return values.T if by_columns else values
