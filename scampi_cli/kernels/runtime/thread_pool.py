"""Shares the chunks of a kernel among threads.

Numba's `prange` is not used: it triples the time to compile, needs Numba loaded in every run, is
unsafe to fork, and stalls at each barrier when other programs want the cores. Here the leader
takes chunks from the front and helpers from the back, so nobody waits for a thread that is not
running, and a core tends to meet the data that it cached in the last pass.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ... import limits
from .loader import EntryPoint, address_of
from .simd import Words, atomic_add, atomic_read, atomic_replace, call, helper

# The board that the threads share. The two counters have a cache line each.
_UNCLAIMED, _FINISHED, _FUNCTION, _ARGUMENTS, _COUNT, _YIELD, _DISMISSED = 0, 8, 16, 17, 18, 19, 20
_FRONT = 1 << 32  # _UNCLAIMED holds front · 2^32 + back
_IDLE_TURNS = 4000  # a millisecond or two, then a helper sleeps
_BAND = 256  # rows: enough for BLAS to reach its full rate


@helper
def _work(board: Words, from_front: bool) -> bool:
    """Claim and run one chunk, if any is left. A claim keeps the job on the board."""
    unclaimed = atomic_read(board, _UNCLAIMED)
    front, back = unclaimed >> 32, unclaimed & (_FRONT - 1)
    if front >= back:
        return False
    if atomic_replace(board, _UNCLAIMED, unclaimed, unclaimed + (_FRONT if from_front else -1)):
        call(board[_FUNCTION], front if from_front else back - 1, board[_ARGUMENTS])
        atomic_add(board, _FINISHED, 1)
    return True


def _take_part(is_leader: int, board: Words) -> None:
    if is_leader:
        board[_FINISHED] = 0
        atomic_replace(board, _UNCLAIMED, board[_UNCLAIMED], board[_COUNT])
    idle = 0
    while True:
        if _work(board, is_leader != 0):
            idle = 0
            continue
        if is_leader:
            if atomic_read(board, _FINISHED) == board[_COUNT]:
                return
        elif idle > _IDLE_TURNS or atomic_read(board, _DISMISSED):
            return
        idle += 1
        call(board[_YIELD], 0, 0)


@functools.cache
def _yield_address() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class ThreadPool:
    """The calling thread and its helpers, which are started by the first job."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._board = np.zeros(24, np.int64)
        self._board[_YIELD] = _yield_address()
        self._cells = self._board.data
        self._board_address = ctypes.c_int64(self._board.ctypes.data)
        self._arguments = ctypes.addressof(self._board_address)
        self._take_part = EntryPoint(address_of(_take_part))
        self._helpers: list[threading.Thread] = []
        self._asleep: list[None] = []
        self._alarm = threading.Semaphore(0)

    def run(self, function: int, arguments: int, chunks: int) -> None:
        while len(self._helpers) < min(self.size, chunks) - 1:
            self._helpers.append(threading.Thread(target=self._help, daemon=True))
            try:
                self._helpers[-1].start()
            except RuntimeError:  # the system allows no more threads; results are the same
                self._helpers.pop()
                self.size = len(self._helpers) + 1
        while self._asleep:
            self._asleep.pop()
            self._alarm.release()
        cells = self._cells
        cells[_FUNCTION], cells[_ARGUMENTS], cells[_COUNT] = function, arguments, chunks
        self._take_part(1, self._arguments)

    def dismiss(self) -> None:
        self._cells[_DISMISSED] = 1
        self._alarm.release(self.size)
        for thread in self._helpers:
            if thread.is_alive():
                thread.join()

    def _help(self) -> None:
        while not self._cells[_DISMISSED]:
            self._take_part(0, self._arguments)
            self._asleep.append(None)
            self._alarm.acquire()


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Current(threading.local):
    pool: ThreadPool | None = None


current = _Current()


def available_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):  # psutil would add a tenth to a short command's time
        return math.ceil(min(len(os.sched_getaffinity(0)), limits.cpu_quota()))
    import psutil

    affinity = getattr(psutil.Process(), "cpu_affinity", None)
    return len(affinity()) if affinity else psutil.cpu_count() or 1


@contextlib.contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Run this thread's kernels on up to `count` threads, by default one for each core."""
    size = 1 if count == 1 else min(count or available_cores(), available_cores())
    outer, current.pool = current.pool, ThreadPool(size)
    try:
        yield
    finally:
        pool, current.pool = current.pool, outer
        pool.dismiss()


class _BlasLimit:
    """On our small matrices BLAS's threads only wait for each other, and long on a busy machine.

    The limit is the process's, so it is lifted by the last of any solves that run side by side.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                from threadpoolctl import ThreadpoolController

                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()

    def lifted(self) -> contextlib.AbstractContextManager[object]:
        """For a large factorisation: as many threads as the solve has, unless others run too."""
        if current.pool is None or self._users != 1 or not limits.has_room_for_blas_threads():
            return contextlib.nullcontext()
        return self._controller.limit(limits=current.pool.size, user_api="blas")


one_blas_thread = _BlasLimit()


def aside(work: Callable[[], _Result], tick: Callable[[], object], period: float) -> _Result:
    """Run a long call of LAPACK on another thread, so that this one can still take signals."""
    from concurrent.futures import Future, wait

    future, pool = Future[_Result](), current.pool

    def run() -> None:
        current.pool = pool
        try:
            with np.errstate(all="ignore"):
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, daemon=True).start()
    except RuntimeError:  # the system allows no more threads
        return work()
    while not wait([future], period).done:
        tick()
    return future.result()


class _AbandonedError(Exception):
    """Ends the work of a thread whose result nobody will read."""


def in_order(
    work: Callable[[_Item, Callable[[], None]], _Result], items: Sequence[_Item], is_shared: bool
) -> Generator[_Result]:
    """Each item's result. If `is_shared`, each thread takes whole items.

    `work` should often call its second argument, so that closing this need not wait for it.
    """
    from concurrent.futures import ThreadPoolExecutor

    size, is_closed = current.pool.size if current.pool and is_shared else 1, False

    def check() -> None:
        if is_closed:
            raise _AbandonedError

    def run(item: _Item) -> _Result:
        with np.errstate(all="ignore"):
            return work(item, check)

    if size == 1 or len(items) < size or not limits.has_room_for_blas_threads():
        yield from map(run, items)
        return
    with ThreadPoolExecutor(size) as executor:
        try:
            waiting = deque(executor.submit(run, item) for item in items[:size])
            for item in items[size:]:
                waiting.append(executor.submit(run, item))
                yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            is_closed = True


def in_bands(count: int, work: Callable[[slice], object]) -> None:
    """Share NumPy's matrix products among threads. BLAS's own sharing would change their sums."""
    from concurrent.futures import ThreadPoolExecutor

    unclaimed, size = iter(range(0, count, _BAND)), current.pool.size if current.pool else 1

    def take_part() -> None:
        for first in unclaimed:
            work(slice(first, first + _BAND))

    with ThreadPoolExecutor(size) as executor:
        helpers = []
        with contextlib.suppress(RuntimeError):  # the system allows no more threads
            for _ in range(size - 1):
                helpers.append(executor.submit(take_part))
        take_part()
        for one in helpers:
            one.result()
