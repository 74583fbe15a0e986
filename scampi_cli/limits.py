"""The sizes that Scampi accepts, checked before anything large is read or allocated. Private."""

from __future__ import annotations

import contextlib
import math
import os
import sys
from pathlib import Path

from .errors import InputError

PIXELS = 1 << 28  # 16384 × 16384
TRANSFORM_LENGTH = 1 << 30
PLANES = 100_000
MATRIX_ENTRIES = 1 << 29
MATRIX_RANK = 16_384  # the shorter side, whose Gram matrix is diagonalised
UNPACKED_BYTES = 16 << 30
TEXT_BYTES = 1 << 30
RAW_VALUES = 1 << 28
WORKBOOK_BYTES, WORKBOOK_CELLS = 1 << 28, 10_000_000  # unpacked
JSON_BYTES, JSON_DEPTH = 1 << 28, 32
MASK_FILES = 100_000
SWEEP_RUNS = 1_000_000
_NUMPY_BYTES = 130 << 20


def check_shape(height: int, width: int) -> None:
    if height < 1 or width < 1:
        raise InputError(
            f"a picture of {height}x{width} has no pixels; both sides must be 1 or more"
        )
    if height * width > PIXELS:
        raise InputError(
            f"{height}x{width} is over the limit of {PIXELS:,} pixels; crop it or scale it down"
        )


def check_planes(planes: int) -> None:
    if planes > PLANES:
        raise InputError(f"{planes:,} planes are over the limit of {PLANES:,}; split the recording")


def check_matrix(rows: int, columns: int) -> None:
    remedy = "use Hadamard patterns, --block, a lower rate or a smaller picture"
    if rows * columns > MATRIX_ENTRIES or min(rows, columns) > MATRIX_RANK:
        raise InputError(
            f"a {rows}x{columns} matrix is over the limit of {MATRIX_ENTRIES:,} entries and "
            f"{MATRIX_RANK:,} on its shorter side; {remedy}"
        )
    check_memory(8 * rows * columns, f"a {rows}x{columns} matrix", remedy)


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that plainly cannot fit. `needed` is in bytes, and errs on the low side."""
    if needed > 1 << 26 and needed > (available := _available_memory()):
        raise InputError(
            f"{what} needs at least {needed / 2**30:.1f} GiB of memory, and the limit here is "
            f"{available / 2**30:.1f} GiB; {remedy}"
        )


def check_address_space(needed: int, what: str) -> None:
    """Under `ulimit -v`, refuse to load a library that would abort or hang for lack of room."""
    if (cap := _address_space_cap()) == math.inf:
        return
    import psutil

    if (needed := needed + psutil.Process().memory_info().vms) > cap:
        raise InputError(
            f"{what} needs {needed >> 20} MiB of memory, and `ulimit -v` allows "
            f"{cap / 2**20:.0f}; raise that limit"
        )


def make_room_for_numpy() -> None:
    """Its BLAS starts a thread for every core as it loads, which is slow and rarely needed."""
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        check_address_space(_NUMPY_BYTES, "loading NumPy")


def has_room_for_blas_threads() -> bool:
    """BLAS maps memory for each, and ends the process if that fails."""
    return _address_space_cap() == math.inf


def _address_space_cap() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if cap == resource.RLIM_INFINITY else cap


def _available_memory() -> float:
    """The least of the machine's memory, the address-space cap and the container's allowance."""
    import psutil

    limits = [psutil.virtual_memory().total, _address_space_cap()]
    with contextlib.suppress(OSError, ValueError):  # psutil does not see containers
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
