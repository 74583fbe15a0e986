"""Does jobs on a Dask cluster. Each carries its data, so no file system is shared."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, missing_extra
from ..files.sources import reason_of
from .tasks import Result, Task

_CONNECT_SECONDS = 4
_WAIT_FOR_WORKERS_SECONDS = 60
_CHECK_SECONDS = 1  # between looks at whether any worker is left
_log = logging.getLogger(__name__)


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(missing_extra("--scheduler", "cluster")) from None
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({reason_of(error)}); "
            "start one with `dask scheduler`, or check the address"
        ) from error
    # Tasks that outlive a lost scheduler would print their tracebacks as they are collected.
    client.loop.add_callback(
        lambda: asyncio.get_running_loop().set_exception_handler(lambda *_: None)
    )
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=_CONNECT_SECONDS)


def run_on_cluster(jobs: Iterator[Task[Result]], client: Any) -> Iterator[Result]:
    """Dask gives a lost worker's jobs to another. Only a few are sent ahead, to bound memory."""
    pending: dict[Any, Task[Result]] = {}
    news = threading.Event()
    deserted_since = None
    while True:
        threads = _threads(client)
        while len(pending) < 2 * max(threads, 1) and (job := next(jobs, None)):
            future = client.submit(_execute, job, pure=False)
            future.add_done_callback(lambda _: news.set())
            pending[future] = job
        if not pending:
            return
        if threads:
            deserted_since = None
        elif deserted_since is None:
            deserted_since = time.monotonic()
            _log.info("the cluster has no workers; waiting for one")
        elif time.monotonic() - deserted_since > _WAIT_FOR_WORKERS_SECONDS:
            raise InputError(
                "the cluster has no workers; start one with `dask worker`, and repeat this command"
            )
        news.wait(_CHECK_SECONDS)
        news.clear()
        for future in [future for future in pending if future.done()]:
            job = pending.pop(future)
            try:
                record = future.result()
            except Exception as error:
                _threads(client)
                record = job.lost(f"the cluster could not run it ({reason_of(error)})")
            yield record


def _execute(job: Task[Result]) -> Result:
    return job.execute()


def _threads(client: Any) -> int:
    try:
        return int(sum(client.nthreads().values()))
    except Exception as error:
        raise InputError(
            "the Dask scheduler has gone; start it again, and repeat this command to finish"
        ) from error
