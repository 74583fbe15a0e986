"""NPY and NPZ, with every header checked before its data is read. Nothing is unpickled."""

from __future__ import annotations

import math
import zipfile
from dataclasses import dataclass
from typing import IO, Any, BinaryIO

import numpy as np

from .. import limits
from ..errors import InputError
from ..sensing.operators.base import Array
from .notices import notice
from .sources import decoding

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK"


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_size(self, what: str) -> None:
        size = self.size * self.dtype.itemsize
        if max(size, self.size) > limits.UNPACKED_BYTES:
            raise InputError(
                f"{what} unpacks to {size / 2**30:.0f} GiB, over the limit of "
                f"{limits.UNPACKED_BYTES >> 30} GiB; split the data"
            )
        limits.check_memory(size, what, "split the data")


def read_header(stream: IO[bytes]) -> Header:
    with decoding("NumPy file"):
        version = np.lib.format.read_magic(stream)
        old = version == (1, 0)
        reader = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = reader(stream)
        stream.seek(0)
        if min(shape, default=0) < 0:
            raise ValueError("a negative length")
    return Header(shape, dtype)


def read_array(stream: IO[bytes], what: str = "the array") -> Array:
    header = read_header(stream)
    if header.dtype.hasobject:
        raise InputError(
            f"{what} holds pickled Python objects, which are never loaded; save plain numbers"
        )
    header.check_size(what)
    with decoding("NumPy file"):
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(len(NPY_MAGIC)) == NPY_MAGIC:
            notice("several arrays were saved into it, and only the first was read; join them")
    return array


class Npz:
    def __init__(self, stream: BinaryIO) -> None:
        with decoding("NPZ file"):
            self._zip = zipfile.ZipFile(stream)
        self.names = [name[:-4] for name in self._zip.namelist() if name.endswith(".npy")]

    def header(self, name: str) -> Header:
        with decoding("NPZ file"), self._zip.open(name + ".npy") as member:
            return read_header(member)

    def read(self, name: str) -> Array:
        with decoding("NPZ file"), self._zip.open(name + ".npy") as member:
            return read_array(member, f"'{name}'")
