"""Joins a lab's readings with the patterns that were shown."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from ...sensing import acquisition
from ...sensing.draws import check_seed
from ...sensing.measurements import Measurements
from ...sensing.operators.base import Operator, Shape
from ...version import __version__
from ..archive import read_archive
from ..sources import about
from .readings import Choice, read_indices, read_matrix, read_readings

_NEEDS = {"seed": "patterns", "basis": "indices", "one_based": "indices", "block": "matrix"}


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    shape: Shape | None = None
    patterns: str | None = None
    seed: int | None = None
    indices: str | None = None
    basis: str | None = None
    one_based: bool = False
    matrix: str | None = None
    block: int | None = None
    like: str | None = None
    layout: str | None = None
    pairs: bool = False
    binary: bool = False
    column: str | None = None
    frames: str | None = None
    decimal: str | None = None
    noise_variance: float | None = None
    value_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if sum(source is not None for source in (self.patterns, *self.files)) != 1:
            raise InputError(
                "say which patterns were shown, with one of --patterns, --indices, "
                "--matrix or --like"
            )
        for option, source in _NEEDS.items():
            if getattr(self, option) and getattr(self, source) is None:
                raise InputError(f"--{option.replace('_', '-')} goes with --{source}; drop it")
        if self.like is None and self.shape is None:
            raise InputError("the picture's size is needed; give --shape HxW")
        if self.like is not None and self.layout == "column":
            raise InputError("--like brings its own layout; drop --layout")
        check_seed(self.seed or 0)
        if self.pairs and self.binary:
            raise InputError("--pairs conflicts with --binary; give one of them")
        if self.column is not None and self.frames is not None:
            raise InputError("--column conflicts with --frames; give one of them")
        if not 0 <= (self.noise_variance or 0) < math.inf:
            raise InputError(f"--noise-variance is {self.noise_variance}; it must be 0 or more")

    @property
    def files(self) -> list[str | None]:
        return [self.indices, self.matrix, self.like]

    @property
    def family(self) -> str:
        if self.indices:
            return f"indexed {self.basis or 'natural'}"
        return self.patterns or ("matrix" if self.matrix else "copied")


@dataclass(frozen=True, eq=False)
class Scan:
    measurements: Measurements
    understood: str
    warnings: Sequence[str]


class Importer:
    """Reads the patterns once, for any number of scans."""

    def __init__(self, options: ImportOptions) -> None:
        self.options = options
        self._operator: Operator | None = None

    def prepare(self) -> None:
        """A named family has to wait, since its count comes from the readings."""
        options, by_columns = self.options, self.options.layout == "column"
        if options.like is not None:
            self._operator = read_archive(options.like)._operator
            if options.shape not in (None, shape := self._operator.shape):
                raise InputError(
                    "{}: its picture is {}x{}; drop --shape".format(options.like, *shape)
                )
        elif options.indices is not None and options.shape:
            indices, basis = read_indices(options.indices), options.basis or "natural"
            with about(options.indices):
                self._operator = acquisition.indexed(
                    indices, basis, options.shape, options.one_based, by_columns
                )
        elif options.matrix is not None and options.shape:
            matrix = read_matrix(options.matrix)
            with about(options.matrix):
                self._operator = acquisition.from_matrix(
                    matrix, options.shape, options.block, by_columns
                )

    def read(self, name: str) -> Scan:
        options, shown = self.options, self._operator
        modulation = acquisition.Modulation(options.pairs, options.binary)
        mark = {"point": ".", "comma": ","}.get(options.decimal or "")
        tiles = shown.tiles if shown and shown.tiles > 1 else None
        readings = read_readings(name, Choice(options.column, options.frames, mark, tiles))
        count, layout = readings.values.shape[1], options.layout or "row"
        with about(name):
            if shown is None:
                assert options.patterns and options.shape
                shown = acquisition.named(
                    options.patterns,
                    options.shape,
                    options.seed or 0,
                    count,
                    modulation,
                    layout == "column",
                )
            y, operator, variance, sums = acquisition.convert(
                readings.values, shown, modulation, options.noise_variance
            )
        meta = {
            "planes": "frames",
            "source": os.path.basename(name),
            "patterns": options.family,
            "seed": options.seed,
            "version": __version__,
        }
        made = Measurements(
            y[0] if len(y) == 1 else y,
            operator,
            variance,
            options.value_range,
            meta,
            _pair_sums=None if sums is None else sums[0] if len(y) == 1 else sums,
        )
        manner = " in pairs" if options.pairs else " of 0/1 patterns" if options.binary else ""
        return Scan(
            made,
            f"{count} readings{manner} ({readings.origin}) as {made._summary()}, {layout} layout",
            acquisition.suspicions(readings.values, operator, modulation),
        )
