"""--jobs and --scheduler: who does a command's tasks."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import click

from ..errors import InputError
from ..experiments.tasks import Runner
from .options import together

worker_options = together(
    click.option(
        "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Use this many local processes."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    if jobs and scheduler:
        raise InputError("--jobs conflicts with --scheduler; give one of them")


@dataclass(frozen=True)
class Workers:
    jobs: int
    client: Any = None

    def are_elsewhere(self, tasks: int) -> bool:
        """Each then takes one thread, unless it is told otherwise."""
        return self.client is not None or min(self.jobs, tasks) > 1

    def runner(self, tasks: int) -> Runner:
        if not self.are_elsewhere(tasks):
            return lambda waiting: (task.execute() for task in waiting)
        from ..experiments import cluster, local

        if self.client is not None:
            return functools.partial(cluster.run_on_cluster, client=self.client)
        return functools.partial(local.run_locally, processes=min(self.jobs, tasks))


@contextlib.contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    if not scheduler:
        yield Workers(jobs or 1)
        return
    from ..experiments.cluster import connected

    with connected(scheduler) as client:
        yield Workers(1, client)
