"""The operator for the patterns that a lab says it showed."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from ... import limits
from ...errors import InputError
from ...sensing import acquisition
from ...sensing.noise.pairs import sums_are_steady
from ...sensing.operators import families, indexed
from ...sensing.operators.base import Array, Operator, Shape
from ...sensing.operators.matrix import MatrixOperator
from ...sensing.operators.own import densified, is_complex, own_operator
from ..archive import read_archive
from ..notices import collecting, notice
from ..sources import about
from .import_options import ImportOptions
from .masks import Masks, read_masks
from .readings import Source, read_grid, read_indices

_Read = TypeVar("_Read")
_LIT = 0.2  # the negative halves' mean reading over the positive ones'


def naming(source: Source | None) -> contextlib.AbstractContextManager[None]:
    return about(source) if isinstance(source, str) else contextlib.nullcontext()


@dataclass
class PatternFiles:
    """Reads each file once, for any number of scans or of guesses at a set-up."""

    _read: dict[object, Any] = field(default_factory=dict)

    def get(self, read: Callable[..., _Read], source: Source, *arguments: object) -> _Read:
        key = read, source if isinstance(source, str) else id(source), arguments
        if key not in self._read:
            with collecting() as said:
                self._read[key] = read(source, *arguments), said
        found, said = self._read[key]
        for one in said:
            notice(f"{source}: {one}")
        return cast(_Read, found)

    def masks(self, options: ImportOptions, count: int) -> Masks:
        assert options.matrix is not None
        tile = (options.block, options.block) if options.block else options.shape
        return self.get(read_masks, options.matrix, tile, (count, count // 2), options.mark)

    def tiles(self, options: ImportOptions) -> int:
        if options.like:
            return self.get(read_archive, options.like)._operator.tiles
        return math.prod(-(-side // (options.block or side)) for side in options.shape or ())


def shown_operator(
    options: ImportOptions, files: PatternFiles, readings: Array, places: Array | None
) -> Operator:
    """For (K, count) readings. `places` are indices that came with them."""
    by_columns, shape = options.layout == "column", options.shape
    if options.like is not None:
        like = files.get(read_archive, options.like)
        if shape not in (None, like.shape):
            raise InputError(
                "{}: its picture is {}x{}; drop --shape".format(options.like, *like.shape)
            )
        if like._operator.planes > 1:
            raise InputError(
                f"{options.like}: it is a mosaic, a snapshot or a complex scene, and no scan; use "
                "the options that made it"
            )
        return like._operator
    if options.matrix is not None:
        masks = files.masks(options, readings.shape[1])
        with naming(options.matrix):
            return _from_masks(masks, options, readings)
    basis = options.patterns or options.basis or "natural"
    if options.priority is not None:
        table = files.get(read_grid, options.priority, options.mark).values
        shape = shape or (table.shape[0], table.shape[1])
        with naming(options.priority):
            places = indexed.by_priority(table, basis, shape)
    elif options.indices is not None and places is None:
        places = files.get(read_indices, options.indices, options.mark)
    assert shape is not None
    limits.check_shape(*shape)
    if options.permutation is not None:
        permutation = files.get(read_indices, options.permutation, options.mark)
        with naming(options.permutation):
            return indexed.shuffled(
                places, basis, shape, permutation, options.one_based, by_columns
            )
    if places is not None:
        with naming(options.indices):
            return indexed.indexed(
                places, basis, shape, options.one_based, by_columns, options.steps
            )
    return acquisition.named(
        basis,
        shape,
        options.seed or 0,
        options.steps,
        readings.shape[1],
        options.modulation,
        bool(options.per_frame),
        by_columns,
    )


def has_complex_rows(options: ImportOptions, files: PatternFiles, readings: Array) -> bool:
    """Whether the patterns mix the two parts of a complex scene."""
    return options.matrix is not None and is_complex(files.masks(options, readings.shape[1]).matrix)


def most_readings(options: ImportOptions, files: PatternFiles, readings: Array) -> int:
    """How many all of the patterns give."""
    if (
        options.patterns
        and options.shape
        and options.permutation is None
        and options.patterns != "fourier"
    ):
        return families.available(options.patterns, options.shape) * (1 + options.pairs)
    return options.modulation.shown(shown_operator(options, files, readings[:, :2], None))


def _from_masks(masks: Masks, options: ImportOptions, readings: Array) -> Operator:
    shape: Shape | None = options.shape or masks.shape
    if shape is None:
        raise InputError("a table does not show the picture's size; give --shape HxW")
    limits.check_shape(*shape)
    by_columns = options.layout == "column"
    if by_columns and masks.shape is not None:
        raise InputError("its patterns are pictures, which show their own layout; drop --layout")
    in_parts = np.iscomplexobj(readings) and not options.complex
    operator = own_operator(shape, masks.matrix, options.block, in_parts)
    if options.pairs and operator.is_nonnegative:
        halves = MatrixOperator.checked(shape, densified(masks.matrix), options.block)
        operator = MatrixOperator.checked(shape, _signed(halves, options, readings), options.block)
    return replace(cast(Any, operator), shape=shape[::-1]).transposed() if by_columns else operator


def _signed(operator: MatrixOperator, options: ImportOptions, readings: Array) -> Array:
    """Masks of light are the halves as shown, or only the positive ones."""
    matrix, modulation = operator.matrix, options.modulation
    matrix = matrix.astype(
        np.result_type(matrix, np.int8) if matrix.max() <= 1 else np.result_type(matrix, np.float32)
    )
    if len(matrix) % 2 == 0:
        positive, negative = (half.T for half in modulation.split(matrix.T))
        is_disjoint = not np.minimum(positive, negative).any()
        if operator.count == readings.shape[1] or (
            is_disjoint and 2 * operator.count != readings.shape[1]
        ):
            return positive - negative
    # The negative half was the complement, whose sums are steady, or else a dark frame.
    positive, negative = modulation.split(np.nan_to_num(readings[0, : readings.shape[1] // 2 * 2]))
    is_lit = abs(negative.mean()) > _LIT * abs(positive.mean())
    if is_lit and sums_are_steady(positive + negative, positive - negative):
        return 2 * matrix - matrix.max()
    return operator.matrix
