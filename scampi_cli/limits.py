"""Private. The sizes that Scampi accepts, checked before anything large is read or allocated."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from .errors import InputError

PIXELS = 1 << 28  # 16384 × 16384
TRANSFORM_LENGTH = 1 << 30
PLANES = 100_000
MATRIX_ENTRIES = 1 << 29
MATRIX_RANK = 16_384  # the shorter side, whose Gram matrix is diagonalised
UNPACKED_BYTES = 16 << 30
TEXT_BYTES = 1 << 30
SWEEP_RUNS = 1_000_000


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


def _available_memory() -> float:
    """The least of the machine's memory, the address-space cap and the container's allowance."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
