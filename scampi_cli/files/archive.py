"""The NPZ archive of measurements. docs/formats.md is its specification."""

from __future__ import annotations

import json
import math
from typing import Any, BinaryIO

import numpy as np

from .. import limits
from ..errors import InputError
from ..sensing.hadamard import HadamardOperator, next_power_of_two
from ..sensing.matrix import MatrixOperator, tile_grid
from ..sensing.measurements import Measurements
from ..sensing.operator import Array, Operator, Shape
from .numpy_files import ZIP_MAGIC, Npz
from .sources import opened, peek

FORMAT_VERSION = 1
_LONGEST_META = 1 << 24


def write_archive(measurements: Measurements, file: BinaryIO) -> None:
    operator = measurements._operator
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "y": measurements.y,
        "shape": operator.shape,
    }
    if isinstance(operator, HadamardOperator):
        arrays |= {"rows": operator.rows, "permutation": operator.permutation}
    elif isinstance(operator, MatrixOperator):
        arrays |= {"matrix": operator.matrix, "block": operator.block}
    arrays |= {
        "noise_variance": measurements.noise_variance,
        "value_range": measurements.value_range,
        "meta": json.dumps(dict(measurements.meta)),
    }
    np.savez(file, **{key: value for key, value in arrays.items() if value is not None})


def read_archive(name: str) -> Measurements:
    with opened(name) as stream:
        return parse_archive(stream)


def parse_archive(stream: BinaryIO) -> Measurements:
    if peek(stream, 2) != ZIP_MAGIC:
        raise InputError(
            "this is not an NPZ archive; make one with `scampi measure` or `scampi import`"
        )
    npz = Npz(stream)
    if "format_version" in npz.names:
        version = _whole_numbers(npz, "format_version", 1)[0]
        if version != FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, and this program reads version "
                f"{FORMAT_VERSION}; upgrade Scampi"
            )
    for key in ("y", "shape"):
        if key not in npz.names:
            raise InputError(
                f"it has no '{key}', so it is no Scampi archive; "
                "for raw readings use `scampi import`"
            )
    if ("rows" in npz.names) == ("matrix" in npz.names):
        raise InputError("it must hold either 'rows' or 'matrix'; see docs/formats.md")
    height, width = _whole_numbers(npz, "shape", 2)
    limits.check_shape(height, width)
    y_shape = npz.header("y").shape
    if len(y_shape) not in (1, 2) or 0 in y_shape:
        raise InputError(f"'y' has shape {y_shape}; it must be (M,) or (K, M), and not empty")
    read_operator = _hadamard if "rows" in npz.names else _matrix
    planes = math.prod(y_shape[:-1])
    operator = read_operator(npz, (height, width), y_shape[-1])
    limits.check_planes(planes)
    y = _finite(npz, "y").astype(np.float64, copy=False)
    meta = _meta(npz)
    if meta.get("planes") == "rgb" and planes not in (1, 3):
        raise InputError(f"'meta' says rgb, but 'y' has {planes} planes; set planes to 'frames'")
    return Measurements(y, operator, _noise_variance(npz), _value_range(npz), meta)


def _finite(npz: Npz, key: str, size: int | None = None) -> Array:
    header = npz.header(key)
    if size is not None and header.size != size:
        raise InputError(f"'{key}' holds {header.size} values; it must hold {size}")
    if not header.is_real and not header.dtype.hasobject:
        raise InputError(f"'{key}' is of type {header.dtype}; it must hold real numbers")
    array = npz.read(key)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError(f"'{key}' holds NaN or infinity; mend or remove those values")
    return array


def _whole(npz: Npz, key: str, size: int | None = None) -> Array:
    """MATLAB and others store whole numbers as floats."""
    array = _finite(npz, key, size).ravel()
    if array.dtype.kind == "b" or (array.dtype.kind == "f" and (array != np.round(array)).any()):
        raise InputError(f"'{key}' must hold whole numbers")
    return array


def _whole_numbers(npz: Npz, key: str, size: int) -> list[int]:
    return [int(value) for value in _whole(npz, key, size)]


def _distinct_indices(npz: Npz, key: str, size: int) -> Array:
    values = _whole(npz, key)
    if values.min() < 0 or int(values.max()) >= size:
        raise InputError(
            f"'{key}' runs from {values.min()} to {values.max()}; it must lie in 0..{size - 1}, "
            "counted from 0"
        )
    indices, seen = values.astype(np.int32, copy=False), np.zeros(size, bool)
    seen[indices] = True
    if np.count_nonzero(seen) != indices.size:
        raise InputError(f"'{key}' repeats a value; each must occur once")
    return indices


def _check_count(found: int, expected: int, source: str) -> None:
    if found != expected:
        raise InputError(f"'y' has {found} readings, but {source} {expected}; they must agree")


def _hadamard(npz: Npz, shape: Shape, count: int) -> Operator:
    if "block" in npz.names:
        raise InputError("'block' goes with 'matrix', not with 'rows'; remove one")
    _check_count(count, npz.header("rows").size, "'rows' has")
    pixels = shape[0] * shape[1]
    size = (
        npz.header("permutation").size if "permutation" in npz.names else next_power_of_two(pixels)
    )
    if size < pixels or size != next_power_of_two(size) or size > limits.TRANSFORM_LENGTH:
        raise InputError(
            f"'permutation' has {size} entries; for a 'shape' of {shape[0]}x{shape[1]} it needs a "
            f"power of two from {next_power_of_two(pixels)} to {limits.TRANSFORM_LENGTH}"
        )
    if count > size:
        raise InputError(f"'rows' has {count} entries, but this 'shape' has only {size} patterns")
    limits.check_memory(
        24 * size, f"a {shape[0]}x{shape[1]} picture", "check 'shape', or use a larger machine"
    )
    rows = _distinct_indices(npz, "rows", size)
    if "permutation" in npz.names:
        return HadamardOperator(shape, rows, _distinct_indices(npz, "permutation", size))
    return HadamardOperator(shape, rows, np.arange(size, dtype=np.int32))


def _matrix(npz: Npz, shape: Shape, count: int) -> Operator:
    if "permutation" in npz.names:
        raise InputError("'permutation' goes with 'rows', not with 'matrix'; remove one")
    block = _whole_numbers(npz, "block", 1)[0] if "block" in npz.names else None
    if block is not None and block < 1:
        raise InputError(f"'block' is {block}; it must be 1 or more")
    dimensions = npz.header("matrix").shape
    if len(dimensions) == 2:
        limits.check_matrix(*dimensions)
    operator = MatrixOperator.checked(shape, npz.read("matrix"), block)
    source = (
        f"'matrix' on {math.prod(tile_grid(shape, block))} tiles gives" if block else "'matrix' has"
    )
    _check_count(count, operator.count, source)
    return operator


def _noise_variance(npz: Npz) -> float | None:
    if "noise_variance" not in npz.names:
        return None
    variance = float(_finite(npz, "noise_variance", 1).item())
    if variance < 0:
        raise InputError(f"'noise_variance' is {variance}; it must be 0 or more")
    return variance


def _value_range(npz: Npz) -> tuple[float, float] | None:
    if "value_range" not in npz.names:
        return None
    low, high = map(float, _finite(npz, "value_range", 2).ravel())
    if not 0 < high - low < math.inf:
        raise InputError(f"'value_range' is ({low}, {high}); it must be (low, high)")
    return low, high


def _is_size(value: object) -> bool:
    return type(value) is int and 0 < value <= limits.PIXELS


_META_CHECKS = {
    "planes": lambda value: value in ("rgb", "frames"),
    "bit_depth": _is_size,
    "gray": lambda value: value in (True, False),
    "stretch": lambda value: value in (True, False),
    "resize": lambda value: (
        isinstance(value, list) and len(value) == 2 and all(map(_is_size, value))
    ),
}


def _meta(npz: Npz) -> dict[str, Any]:
    if "meta" not in npz.names:
        return {}
    header, meta = npz.header("meta"), None
    if header.size == 1 and header.dtype.kind in "USO" and header.dtype.itemsize < _LONGEST_META:
        stored = npz.read("meta")
        try:
            meta = json.loads(stored.item(), parse_constant=lambda _: None)
        except (ValueError, RecursionError, SystemError):
            meta = None
    if not isinstance(meta, dict):
        raise InputError(
            "'meta' is not the text of a JSON object; save json.dumps({...}), or leave it out"
        )
    if isinstance(meta.get("resize"), str) and (sides := meta["resize"].split("x")):
        meta["resize"] = [
            int(side) if side.isdecimal() and len(side) < 10 else side for side in sides
        ]
    for key, is_valid in _META_CHECKS.items():
        if meta.get(key) is not None and not is_valid(meta[key]):
            raise InputError(
                f"'meta' has {key} = {str(meta[key])[:40]}; see docs/formats.md for its values"
            )
    return meta
