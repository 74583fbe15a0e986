"""Work that carries all that it needs, so that any process on any machine can do it."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from ..errors import SolverError

Result = TypeVar("Result", covariant=True)


class Task(Protocol[Result]):
    def execute(self) -> Result:
        """Never raises: a failure is a result too."""

    def lost(self, reason: str) -> Result:
        """The result if no worker could do it."""


Runner = Callable[[Iterator[Task[Any]]], Iterator[Any]]
"""Gives the results in the order in which they finish."""


@dataclass(frozen=True)
class _Numbered(Generic[Result]):
    number: int
    task: Task[Result]

    def execute(self) -> tuple[int, Result]:
        return self.number, self.task.execute()

    def lost(self, reason: str) -> tuple[int, Result]:
        return self.number, self.task.lost(reason)


def in_order(tasks: Iterator[Task[Result]], runner: Runner) -> Iterator[Result]:
    early, due = dict[int, Result](), 0
    for number, result in runner(_Numbered(*pair) for pair in enumerate(tasks)):
        early[number] = result
        while due in early:
            yield early.pop(due)
            due += 1


@functools.cache
def code_digest() -> str:
    files = sorted(Path(__file__).parent.parent.rglob("*.*"))
    code = (path.read_bytes() for path in files if path.suffix in (".py", ".npz", ".json"))
    return hashlib.sha256(b"".join(code)).hexdigest()


def check_code(expected: str) -> None:
    if expected != code_digest():
        raise SolverError(
            "this worker has other Scampi code than the command; install the same on both"
        )
