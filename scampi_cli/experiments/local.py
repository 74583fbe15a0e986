"""Does jobs in local worker processes."""

from __future__ import annotations

import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from ..errors import silence_libraries
from ..processes import kill_descendants
from .tasks import Result, Task

# Windows waits on 63 handles at most, and Python keeps two of them.
_MOST_PROCESSES = 61 if sys.platform == "win32" else sys.maxsize
_KILLED = "its worker was killed, perhaps for lack of memory; use fewer --jobs"


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
    kill_descendants()
    os._exit(1)


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    silence_libraries()
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    try:
        while True:
            pipe.send(pipe.recv().execute())
    except (EOFError, OSError):
        return


class _Worker:
    """One process and one pipe. A pool would share queues, which a dying worker breaks for all."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # A child inherits this, so Ctrl-C cannot catch it half-started and print a traceback.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        far_end.close()

    def stop(self) -> None:
        kill_descendants(self._process.pid)
        self._process.kill()
        self._process.join()
        self.pipe.close()


def run_locally(jobs: Iterator[Task[Result]], processes: int) -> Iterator[Result]:
    idle = [_Worker() for _ in range(min(processes, _MOST_PROCESSES))]
    busy: dict[Any, tuple[_Worker, Task[Result]]] = {}
    finished: list[Result] = []
    try:
        while True:
            while idle and (job := next(jobs, None)):
                worker = idle.pop()
                busy[worker.pipe] = worker, job
                try:
                    worker.pipe.send(job)
                except OSError:
                    continue  # it has died, which reading from it shows
            yield from finished
            if not busy:
                return
            finished = []
            for pipe in multiprocessing.connection.wait(busy):
                worker, job = busy.pop(pipe)
                try:
                    finished.append(worker.pipe.recv())
                except (EOFError, OSError):
                    finished.append(job.lost(_KILLED))
                    worker.stop()
                    worker = _Worker()
                idle.append(worker)
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.stop()
