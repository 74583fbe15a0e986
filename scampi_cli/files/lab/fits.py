"""FITS images and tables, through Astropy, which applies their scales and their blank values."""

from __future__ import annotations

import functools
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...sensing.operators.base import Array
from ..numpy_files import Header
from ..sources import decoding, library, peek
from .base import Hints, Reader, Variable


def _image(unit: Any) -> Array:
    Header(unit.shape, np.dtype(np.float64)).check_size(f"'{unit.name}'")
    blank = unit.header.get("BLANK")
    values = np.array(unit.data, unit.data.dtype.newbyteorder("="))
    if blank is None or values.dtype.kind == "f":
        return values
    return np.where(values == blank + unit.header.get("BZERO", 0), np.nan, values)


def _records(unit: Any) -> Array:
    columns = {one.name: (np.asarray(unit.data[one.name]), one) for one in unit.columns}
    for name, (values, column) in columns.items():
        if isinstance(column.null, int) and values.dtype.kind in "iuf":
            blank = column.null * (column.bscale or 1) + (column.bzero or 0)
            columns[name] = np.where(values == blank, np.nan, values), column
    kinds = [(name, one.dtype, one.shape[1:]) for name, (one, _) in columns.items()]
    records = np.empty(len(unit.data), kinds)
    for name, (values, _) in columns.items():
        records[name] = values
    return records


def _variables(stream: BinaryIO, hints: Hints) -> dict[str, Variable]:
    fits, variables = library("astropy.io.fits", "a FITS file", "fits"), dict[str, Variable]()
    size, _ = stream.seek(0, 2), stream.seek(0)
    with decoding("FITS file"):
        units = fits.open(stream, memmap=False)
        hints.closing.callback(units.close, closed=False)
        for at, unit in enumerate(units):
            name = unit.name if unit.name and unit.name not in variables else str(at)
            is_packed = isinstance(unit, fits.CompImageHDU)
            if not is_packed and unit.fileinfo()["datLoc"] + unit.size > size:
                raise InputError(f"it is truncated within '{name}'; copy it again")
            if unit.is_image and unit.shape:
                read = functools.partial(_image, unit)
                variables[name] = Variable(unit.shape, read, marks_gaps=True)
            elif hasattr(unit, "columns"):
                shape, read = (
                    (unit.header["NAXIS2"], len(unit.columns)),
                    functools.partial(_records, unit),
                )
                variables[name] = Variable(shape, read, marks_gaps=True, columns=unit.columns.names)
    return variables


READER = Reader(lambda stream, _: peek(stream, 9) == b"SIMPLE  =", _variables, "extension")
