"""The sizes that Scampi accepts, checked before anything large is read or allocated. Private."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import sys
from pathlib import Path, PurePosixPath

from .errors import InputError

PIXELS = 1 << 28  # 16384 × 16384
TRANSFORM_LENGTH = 1 << 30
PLANES = 100_000
MATRIX_ENTRIES = 1 << 29
MATRIX_RANK = 16_384  # the shorter side, whose Gram matrix is diagonalised
NONZERO_ENTRIES = 1 << 28  # of a sparse matrix
PSF_PIXELS = 1 << 26  # 8192 × 8192
UNPACKED_BYTES = 16 << 30
COMPRESSED_BYTES = 1 << 28  # unpacked. No header gives that size, so it must be quick to reach
TEXT_BYTES = 1 << 30
RAW_VALUES = 1 << 28
WORKBOOK_BYTES, WORKBOOK_CELLS = 1 << 28, 10_000_000  # unpacked
JSON_BYTES, JSON_DEPTH = 1 << 28, 32
MASK_FILES = 100_000
SWEEP_RUNS = 1_000_000
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_NUMPY_BYTES, _LIBRARY_BYTES = 130 << 20, 200 << 20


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


def check_recording(values: int) -> None:
    if values > RAW_VALUES:
        raise InputError(
            f"{values:,} values are over the limit of {RAW_VALUES:,}; split the recording"
        )
    check_memory(20 * values, "this recording", "split it")


def check_sparse(rows: int, columns: int, entries: int) -> None:
    remedy = "use fewer patterns or a smaller picture"
    if entries > NONZERO_ENTRIES or max(rows, columns) > PIXELS:
        raise InputError(
            f"a {rows}x{columns} sparse matrix with {entries:,} entries is over the limit of "
            f"{NONZERO_ENTRIES:,} entries and {PIXELS:,} on a side; {remedy}"
        )
    check_memory(28 * entries + 16 * (rows + columns), "this sparse matrix", remedy)


def check_psf(sides: tuple[int, ...], shape: tuple[int, int]) -> None:
    remedy = "crop it, or reduce both pictures"
    if math.prod(sides) > PSF_PIXELS:
        raise InputError(
            f"the point-spread function is over the limit of {PSF_PIXELS:,} pixels; {remedy}"
        )
    padded = math.prod(max(side + own // 2, own) for side, own in zip(shape, sides, strict=True))
    check_memory(64 * padded, "this convolution", remedy)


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
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's cannot be limited later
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

    # Libraries and threads map much of a cap before any work is done.
    limits = [psutil.virtual_memory().total, _address_space_cap() - _LIBRARY_BYTES]
    # psutil does not see containers.
    for text in _cgroup_files("memory.max", "memory/memory.limit_in_bytes"):
        limits += [int(text)] if text.isdecimal() else []
    return min(limits)


def cpu_quota() -> float:
    """The cores' worth of time that a container or a batch system allows."""
    quotas = (text.split() for text in _cgroup_files("cpu.max"))
    return min(
        (int(one[0]) / int(one[1]) for one in quotas if len(one) == 2 and "".join(one).isdecimal()),
        default=math.inf,
    )


def _cgroup_files(*names: str) -> list[str]:
    """Of this process's groups and of all above them, since Slurm and systemd nest their limits."""
    groups, found = {PurePosixPath("/")}, []
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            group = PurePosixPath(line.split(":", 2)[-1])
            groups |= {group, *group.parents}
    for group, name in itertools.product(groups, names):
        controller, _, file = name.rpartition("/")  # version 1 has a tree for each
        with contextlib.suppress(OSError):
            found.append(
                (_CGROUPS / controller / str(group).lstrip("/") / file).read_text().strip()
            )
    return found
