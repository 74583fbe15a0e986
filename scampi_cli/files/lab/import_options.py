"""What a user may say about a scan, and which of it goes together."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, cast

import numpy as np

from ...errors import InputError
from ...sensing.acquisition import Modulation
from ...sensing.draws import check_seed
from ...sensing.encoding import checked_encoding
from ...sensing.measurements import PLANE_KINDS
from ...sensing.operators.base import Shape
from ...sensing.operators.bayer import MOSAICS
from ...sensing.operators.families import NAMES
from ...sensing.operators.fourier import STEPS
from ...sensing.operators.indexed import BASES
from ...sensing.operators.products import has_products
from ...sensing.operators.sparse import is_sparse
from ...sensing.sampling import Sampling
from ...sensing.traces.extent import Expected
from .raw import raw_type
from .readings import Source

SOURCES = (
    "patterns",
    "indices",
    "priority",
    "spectrum",
    "matrix",
    "like",
    "psf",
    "bayer",
    "masks",
    "kspace",
    "angles",
)
"""The ways to say which patterns were shown."""
_SENSORS = ("bayer", "psf", "masks", "kspace", "angles")
_FILES = (
    "indices",
    "priority",
    "permutation",
    "matrix",
    "like",
    "negatives",
    "dark",
    "psf",
    "masks",
    "coils",
    "angles",
    "flat",
)
_NEEDS = {
    "seed": ("patterns",),
    "basis": ("indices", "priority", "spectrum"),
    "one_based": ("indices", "permutation"),
    "permutation": ("patterns", "indices"),
    "block": ("matrix",),
    "encoding": ("psf", "bayer"),
    "dispersion": ("masks",),
    "coils": ("kspace",),
    "flat": ("angles",),
    "complex": ("patterns", "indices", "priority", "matrix", "like", "kspace"),
    "halves": ("pairs",),
    "abba": ("pairs",),
    "negatives": ("pairs",),
    "settle": ("samples", "trigger"),
}
_OF_SCANS = (
    "pairs", "binary", "column", "frames", "planes", "per_frame", "dtype", "skip", "count",
    "samples", "trigger", "partial", "layout", "steps",
)  # fmt: skip
_CONFLICTS = {
    "pairs": ("binary",),
    "psf": _OF_SCANS,
    "bayer": (*_OF_SCANS, "shape"),
    "masks": (*(name for name in _OF_SCANS if name != "planes"), "shape"),
    "kspace": (*_OF_SCANS, "shape", "dark", "invert", "counts", "value_range"),
    "angles": (*_OF_SCANS, "counts"),
    "flat": ("invert",),
    "complex": ("frames", "planes", "value_range"),
    "trigger": ("samples", "dtype", "negatives", "spectrum"),
    "column": ("frames",),
    "halves": ("abba", "negatives", "per_frame"),
    "abba": ("negatives",),
    "counts": ("invert", "noise_variance"),
    "dtype": ("column", "frames", "decimal"),
    "per_frame": ("frames", "block"),
    "spectrum": (
        "column",
        "frames",
        "dtype",
        "skip",
        "count",
        "samples",
        "halves",
        "abba",
        "per_frame",
    ),
}
_CHOICES = {
    "patterns": NAMES,
    "basis": BASES,
    "bayer": MOSAICS,
    "steps": STEPS,
    "layout": ("row", "column"),
    "frames": ("rows", "columns"),
    "decimal": ("point", "comma"),
    "planes": PLANE_KINDS,
}
_LEAST = {"skip": -(2**31), "count": 1, "settle": 0, "block": 1, "per_frame": 1, "dispersion": 1}


def _is_idle(name: str, value: object) -> bool:
    """Scripts give these whatever else they give."""
    return name in ("seed", "settle") and value == 0


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True, eq=False)
class ImportOptions:
    """Those of `scampi import`."""

    shape: Shape | None = None
    patterns: str | None = None
    seed: int | None = None
    steps: int | None = None
    indices: Source | None = None
    priority: Source | None = None
    spectrum: bool = False
    basis: str | None = None
    permutation: Source | None = None
    one_based: bool = False
    matrix: Any = None
    """A source, a sparse matrix, or an operator."""
    psf: Source | None = None
    bayer: str | None = None
    masks: Source | None = None
    dispersion: int | None = None
    kspace: bool = False
    coils: Source | None = None
    complex: bool = False
    angles: Source | None = None
    flat: Source | float | None = None
    encoding: str | float | None = None
    block: int | None = None
    like: str | None = None
    partial: bool = False
    layout: str | None = None
    pairs: bool = False
    halves: bool = False
    abba: bool = False
    negatives: Source | None = None
    binary: bool = False
    column: str | None = None
    frames: str | None = None
    planes: str | None = None
    per_frame: int | None = None
    decimal: str | None = None
    dtype: str | None = None
    skip: int = 0
    count: int | None = None
    samples: float | Literal["auto"] | None = None
    trigger: str | None = None
    settle: int | None = None
    dark: Source | float | None = None
    invert: bool = False
    counts: bool = False
    noise_variance: float | None = None
    value_range: tuple[float, float] | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> ImportOptions:
        """From Python, where a file may be a path or an array, and columns a list."""
        given = {name: value for name, value in keywords.items() if value is not None}
        if unknown := sorted(given.keys() - {field.name for field in fields(cls)}):
            raise InputError(f"there is no option {unknown[0]!r}; see `scampi import --help`")
        for name in given.keys() & _FILES:
            is_operator = name == "matrix" and (is_sparse(given[name]) or has_products(given[name]))
            if not ((isinstance(given[name], Real) and name != "angles") or is_operator):
                given[name] = as_source(given[name])
        if "column" in given:
            given["column"] = ",".join(map(str, np.atleast_1d(given["column"])))
        if "trigger" in given:
            given["trigger"] = str(given["trigger"])
        for name in given.keys() & {"shape", "value_range"}:
            given[name] = tuple(np.ravel(given[name]).tolist())
        return cls(**given)

    def __post_init__(self) -> None:
        given = self.given()
        sources = [flag(name) for name in SOURCES if name in given]
        if len(sources) > 1 and sources != ["--psf", "--bayer"]:
            raise InputError(
                f"{sources[0]} conflicts with {sources[1]}; say which patterns were shown with one "
                "of them"
            )
        for name, value in given.items():
            if name in _CHOICES and value not in _CHOICES[name]:
                raise InputError(
                    f"{flag(name)} is {value!r}; choose from {', '.join(map(str, _CHOICES[name]))}"
                )
            if name in _LEAST and not (
                isinstance(value, Integral) and _LEAST[name] <= int(value) < 2**40
            ):
                raise InputError(
                    f"{flag(name)} is {value}; it must be a whole number, {_LEAST[name]} or more"
                )
            for other in given.keys() & _CONFLICTS.get(name, ()):
                raise InputError(f"{flag(name)} conflicts with {flag(other)}; give one of them")
        if self.shape is not None and not (
            len(self.shape) == 2 and all(isinstance(side, Integral) for side in self.shape)
        ):
            raise InputError(f"the shape is {self.shape}; give (height, width)")
        check_seed(self.seed or 0)
        if self.encoding is not None:
            checked_encoding(self.encoding)
        if self.dtype is not None:
            raw_type(self.dtype)
        if not 0 <= (self.noise_variance or 0) < math.inf:
            raise InputError(f"--noise-variance is {self.noise_variance}; it must be 0 or more")
        if self.samples not in (None, "auto") and not (
            isinstance(self.samples, Real) and (self.settle or 0) + 1 <= float(self.samples) < 2**40
        ):
            raise InputError(
                f"--samples is {self.samples}; it must be auto, or at least 1 more than --settle"
            )
        if self.is_trace and (self.skip < 0 or self.frames == "rows" or self.negatives is not None):
            raise InputError(
                "--trigger and --samples auto cut one recording; drop --frames rows, --negatives "
                "and any negative --skip"
            )
        if self.masks is not None and self.planes == "rgb":
            raise InputError("the planes under --masks are frames or bands; check --planes")
        if self.per_frame and self.skip < 0:
            raise InputError("--per-frame needs every frame whole; drop the negative --skip")

    def check_complete(self) -> None:
        """What `identify` may leave open, and `import` may not."""
        given = self.given()
        if not given.keys() & SOURCES:
            raise InputError(
                "say which patterns were shown, with one of --patterns, --indices, --matrix, "
                "--psf, --bayer, --masks, --kspace, --angles or --like; if you do not know, try "
                "`scampi identify`"
            )
        for name, needed in _NEEDS.items():
            if name in given and not given.keys() & needed and not _is_idle(name, given[name]):
                raise InputError(
                    f"{flag(name)} goes with {' or '.join(map(flag, needed))}; drop it"
                )
        if self.shape is None and given.keys() & {"patterns", "indices", "block"}:
            raise InputError("the picture's size is needed; give --shape HxW")
        if self.layout == "column" and (own := given.keys() & {"like", "spectrum", "priority"}):
            raise InputError(f"{flag(min(own))} brings its own layout; drop --layout")
        order = self.patterns or self.basis or "natural"
        if self.steps and order != "fourier":
            raise InputError("--steps goes with Fourier patterns; drop it")
        if self.permutation is not None and order not in ("natural", "walsh"):
            raise InputError(
                f"--permutation goes with natural or walsh patterns, not {order}; check them"
            )
        if given.keys() & {"spectrum", "priority"} and order in (
            "walsh",
            *["fourier"] * self.spectrum,
        ):
            raise InputError(
                f"a table cannot list {order} patterns; give --basis sequency, or use --indices"
            )

    def given(self) -> dict[str, Any]:
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        return {
            name: value
            for name, value, default in values
            if value is not default and (default is None or value != default)
        }

    def words(self) -> Iterator[str]:
        """As they would be typed."""
        for name, value in self.given().items():
            yield flag(name)
            if isinstance(value, tuple):
                yield ("x" if name == "shape" else ",").join(map(str, value))
            elif value is not True:
                yield str(value).removesuffix(".0") if isinstance(value, float) else str(value)

    @property
    def files(self) -> list[str]:
        return [value for name in _FILES if isinstance(value := getattr(self, name), str)]

    @property
    def family(self) -> str:
        if self.indices is not None or self.priority is not None or self.spectrum:
            return f"indexed {self.basis or 'natural'}"
        if self.is_sensor:
            return next(name for name in _SENSORS if name in self.given())
        return self.patterns or ("copied" if self.like else "matrix")

    @property
    def is_sensor(self) -> bool:
        """Whether the readings are a sensor's picture, and no scan."""
        return bool(self.given().keys() & _SENSORS)

    @property
    def mark(self) -> str | None:
        return {"point": ".", "comma": ","}.get(self.decimal or "")

    @property
    def modulation(self) -> Modulation:
        return Modulation(self.pairs, self.binary, self.halves, self.abba)

    @property
    def sampling(self) -> Sampling:
        """With a trace, it only says which samples are used."""
        if self.is_trace:
            return Sampling(self.skip, self.count)
        samples = cast(float, self.samples or 1)
        return Sampling(
            self.skip,
            self.count,
            samples,
            self.settle or 0,
            self.expected.group if not self.halves else 2,
        )

    @property
    def is_trace(self) -> bool:
        """Whether the patterns' boundaries are to be found."""
        return self.trigger is not None or self.samples == "auto"

    @property
    def has_steady_sums(self) -> bool:
        """Whether each value is one half of a pair, and the next or the last is the other."""
        is_plain = self.samples in (None, 1) and self.trigger is None and self.skip >= 0
        return is_plain and self.expected.group == 2 and self.patterns != "haar"

    @property
    def expected(self) -> Expected:
        order = self.patterns or self.basis
        if self.steps or order == "fourier":
            return Expected(True, self.steps or 4, 1 if self.steps == 3 else 2)
        is_ordered = self.matrix is None and order not in ("raster", "gaussian")
        alternate = (
            self.pairs
            and not self.halves
            and self.negatives is None
            and "," not in (self.column or "")
        )
        return Expected(
            is_ordered, 1 + alternate, int(alternate and is_ordered and order != "haar")
        )


def as_source(value: Any) -> Source:
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    try:
        return np.asarray(value)
    except ValueError:
        raise InputError("these lists are of unequal lengths; give an array") from None
