"""A lab's own patterns: a table with one in each row, a stack, a TIFF, or a folder of pictures."""

from __future__ import annotations

import functools
import math
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing.operators.base import Array, Shape
from ...sensing.operators.sparse import checked_rows, is_sparse
from ..notices import notice
from ..pictures import tiff
from ..pictures.pattern_writer import SIGNED_MARK
from ..pictures.reader import SUFFIXES, parse_picture
from ..sources import STREAM, about, opened, peek
from ..variables import is_table_or_stack
from .base import Hints, Variable
from .readers import Wanted
from .readings import Source, as_table, found_in
from .table import Table


@dataclass(frozen=True, eq=False)
class Masks:
    matrix: Any
    """One pattern in each row: an array, a sparse matrix, or an operator."""
    shape: Shape | None = None
    """Where they came as pictures."""


def _factor(found: tuple[int, ...], shape: Shape | None) -> int:
    """By which the pictures are larger than the shape, or 0 if that is no whole number."""
    factor = found[0] // shape[0] if shape else 1
    return factor if shape is None or found == (factor * shape[0], factor * shape[1]) else 0


def _reduced(pictures: Array, shape: Shape | None) -> Array:
    if not (factor := _factor(pictures.shape[1:], shape)):
        raise InputError(
            "its patterns are {}x{}, which is no whole multiple of {}x{}; check --shape, or crop "
            "any margin".format(*pictures.shape[1:], *shape or ())
        )
    if shape is None or factor == 1:
        return pictures
    blocks = pictures.reshape(-1, shape[0], factor, shape[1], factor)
    precise, kept = (np.result_type(pictures, one) for one in (np.float64, np.float32))
    return blocks.mean(axis=(2, 4), dtype=precise).astype(kept if kept.kind == "c" else np.float32)


def _from_pictures(pictures: Array) -> Masks:
    limits.check_matrix(len(pictures), pictures[0].size)
    return Masks(pictures.reshape(len(pictures), -1), (pictures.shape[1], pictures.shape[2]))


def _from_stack(
    stack: Array, shape: Shape | None, counts: tuple[int, ...], is_column_major: bool
) -> Masks:
    """(M, H, W) or (H, W, M): the shape tells which, or else the count, or else the file's kind."""
    if stack.dtype.kind not in "biufc" or not stack.size:
        raise InputError(
            f"its values are {stack.dtype} of shape {stack.shape}; they must be numbers"
        )
    ways = [stack, np.moveaxis(stack, -1, 0)][:: -1 if is_column_major else 1]
    best = max(
        ways,
        key=lambda way: (
            _factor(way.shape[1:], shape) > 0,
            len(way) in counts,
            way.shape[1] == way.shape[2],
            len(way),
        ),
    )
    return _from_pictures(_reduced(best, shape))


def _natural(name: str) -> list[tuple[int, str]]:
    """2 comes before 10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part)
        for part in re.split(r"(\d+)", name.casefold())
    ]


def _planes(name: str, shape: Shape | None) -> Array:
    with opened(name) as stream:
        is_signed = SIGNED_MARK in peek(stream, 256)
        picture = parse_picture(stream, is_stack=True)
        for warning in picture.warnings:
            notice(warning)
        planes = picture.prepared(gray=True).planes
        return _reduced(
            (2 * planes - 1 if is_signed else planes).round(9).astype(np.float32), shape
        )


def _from_folder(folder: str, shape: Shape | None) -> Masks:
    try:
        names = [
            name
            for name in os.listdir(folder)
            if name.lower().endswith(SUFFIXES) and name[0] != "."
        ]
    except OSError as error:
        raise InputError(f"cannot be listed ({error.strerror}); check its permissions") from None
    if not 0 < len(names) <= limits.MASK_FILES:
        raise InputError(
            f"it has {len(names):,} pictures; a folder of patterns needs 1 to {limits.MASK_FILES:,}"
        )
    names.sort(key=lambda name: (_natural(name), name))
    _check_series(names)
    first = _planes(os.path.join(folder, names[0]), shape)
    limits.check_matrix(len(names), first.size)
    pictures = np.empty((len(names), *first.shape[1:]), np.float32)
    for target, name in zip(pictures, names, strict=True):
        if (planes := _planes(os.path.join(folder, name), shape)).shape != (1, *target.shape):
            raise InputError(
                "{} is {} page(s) of {}x{}; each must be one of {}x{}".format(
                    name, *planes.shape, *target.shape
                )
            )
        target[:] = planes[0]
    return _from_pictures(pictures)


def _check_series(names: list[str]) -> None:
    """A missing picture would shift every later pattern."""
    numbers = [re.findall(r"\d{1,15}", os.path.splitext(name)[0]) for name in names]
    if len(names) > 4 and all(numbers):
        steps = np.diff([int(found[-1]) for found in numbers])
        if (steps > 0).all() and 0 < (
            gaps := np.flatnonzero(steps > 1)
        ).size <= 1 + steps.size // 50:
            raise InputError(
                f"a picture is missing between {names[gaps[0]]} and {names[gaps[0] + 1]}; add it, "
                "or renumber the rest"
            )


def _is_tiff(name: str) -> bool:
    if name == STREAM or not os.path.isfile(name):
        return False
    with opened(name) as stream:
        return tiff.recognises(peek(stream, 4))


def _check_size(shape: Shape | None, variable: Variable) -> None:
    """A stack's count is its first side or its last, and its pictures may yet be reduced."""
    sides = variable.shape
    if len(sides) == 3:
        ways = (sides[0], sides[1:]), (sides[2], sides[:2])
        if sizes := [(n, math.prod(shape or own)) for n, own in ways if _factor(own, shape)]:
            limits.check_matrix(*min(sizes))
    elif len(sides) == 2 and not variable.is_sparse:
        limits.check_matrix(sides[0], min(sides[1], math.prod(shape)) if shape else sides[1])


def read_masks(
    source: Source,
    shape: Shape | None = None,
    counts: tuple[int, ...] = (),
    decimal: str | None = None,
) -> Masks:
    """`counts` are the numbers of patterns that would fit the readings."""
    if not isinstance(source, str | np.ndarray):
        return Masks(source)
    if isinstance(source, str) and (os.path.isdir(source) or _is_tiff(source)):
        with about(source):
            return (
                _from_folder(source, shape)
                if os.path.isdir(source)
                else _from_pictures(_planes(source, shape))
            )
    wanted = Wanted(is_table_or_stack, functools.partial(_check_size, shape))
    with found_in(source, Hints(decimal, has_columns=True), wanted) as found:
        contents = found.contents
        if found.column is not None:
            raise InputError(f"it is one table, and has no part named {found.column!r}; drop that")
        if is_sparse(contents):
            return Masks(checked_rows(contents))
        if isinstance(contents, Table):
            return Masks(contents.block(contents.numeric_columns()))
        if isinstance(contents, list):
            if any(cell.ndim != 2 or cell.shape != contents[0].shape for cell in contents):
                raise InputError("its cells are not pictures of one size; save a plain array")
            return _from_pictures(
                _reduced(np.array([as_table(cell).values for cell in contents]), shape)
            )
        return (
            _from_stack(contents, shape, counts, found.is_column_major)
            if contents.ndim == 3
            else Masks(contents)
        )


def read_matrix(name: str) -> Any:
    return read_masks(name).matrix
