"""The arrays of an archive, each checked as it is read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ...errors import InputError
from .arrays import Array


class Header(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...


class Source(Protocol):
    @property
    def names(self) -> Sequence[str]: ...

    def header(self, name: str) -> Header: ...

    def read(self, name: str) -> Array: ...


class Stored:
    def __init__(self, source: Source) -> None:
        self._source = source
        self.header, self.read = source.header, source.read

    def __contains__(self, key: str) -> bool:
        return key in self._source.names

    def size(self, key: str) -> int:
        if key not in self:
            raise InputError(f"it has no '{key}'; see docs/formats.md for the keys that it needs")
        return math.prod(self.header(key).shape)

    def real(self, key: str, size: int | None = None) -> Array:
        if size not in (None, found := self.size(key)):
            raise InputError(f"'{key}' holds {found} values; it must hold {size}")
        dtype = self.header(key).dtype
        if dtype.kind not in "biuf" and not dtype.hasobject:
            raise InputError(f"'{key}' is of type {dtype}; it must hold real numbers")
        return self.read(key)

    def finite(self, key: str, size: int | None = None) -> Array:
        array = self.real(key, size)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"'{key}' holds NaN or infinity; fix or remove those values")
        return array

    def whole(self, key: str, size: int | None = None) -> Array:
        """MATLAB and others store whole numbers as floats."""
        array = self.finite(key, size).ravel()
        kind = array.dtype.kind
        if kind == "b" or (kind == "f" and (array != np.round(array)).any()):
            raise InputError(f"'{key}' must hold whole numbers")
        return array

    def number(self, key: str) -> int:
        return int(self.whole(key, 1)[0])

    def word(self, key: str) -> str:
        if self.size(key) != 1 or self.header(key).dtype.kind not in "US":
            raise InputError(f"'{key}' must be one word; see docs/formats.md")
        word = self.read(key).item()
        return word.decode("latin-1") if isinstance(word, bytes) else str(word)

    def distinct_indices(self, key: str, size: int) -> Array:
        values = self.whole(key)
        if values.min() < 0 or int(values.max()) >= size:
            raise InputError(
                f"'{key}' runs from {values.min()} to {values.max()}; it must lie in "
                f"0..{size - 1}, counted from 0"
            )
        indices, seen = values.astype(np.int32, copy=False), np.zeros(size, bool)
        seen[indices] = True
        if np.count_nonzero(seen) != indices.size:
            raise InputError(f"'{key}' repeats a value; each must occur once")
        return indices


def check_count(found: int, expected: int, source: str) -> None:
    if found != expected:
        raise InputError(f"'y' has {found} readings, but {source} {expected}; they must agree")
