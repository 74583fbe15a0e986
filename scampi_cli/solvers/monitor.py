"""Counts the steps of a whole solve, and says how far it has come."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

Progress = Callable[[str, float, int], object]
"""Takes the name of the stage, the share of the whole solve that is done, and the steps so far."""
_Result = TypeVar("_Result")
_LONG, _TICK = 1.0, 0.1  # seconds
_LONG_SHARE = 0.6  # of a solve that needs a long factorisation


@dataclass
class _Stage:
    name: str
    done: float
    end: float
    pace: float
    """The share of what is left that a step covers."""


@dataclass
class Monitor:
    """Counts steps for the progress bar, and says which extras the caller wants."""

    on_step: Callable[[], object] | None = None
    on_progress: Progress | None = None
    keep_history: bool = False
    keep_diagnostics: bool = False
    keep_error_map: bool = False
    steps: int = 0
    _stages: list[_Stage] = field(default_factory=lambda: [_Stage("", 0.0, 1.0, 0.0)])

    @contextlib.contextmanager
    def stage(self, name: str, share: float, steps: int = 100) -> Iterator[None]:
        """Work that takes this share of what the outer stage has left, in about so many steps."""
        outer = self._stages[-1]
        end = outer.done + share * (outer.end - outer.done)
        title = ", ".join(filter(None, dict.fromkeys([*outer.name.split(", "), name])))
        self._stages.append(_Stage(title, outer.done, end, min(1.5 / steps, 1)))
        self._report()
        try:
            yield
        finally:
            self._stages.pop()
            outer.done = end

    def count_step(self) -> None:
        """Note one step of any iteration."""
        self.steps += 1
        if self.on_step:
            self.on_step()
        self._advance()

    def during(self, name: str, seconds: float, work: Callable[[], _Result]) -> _Result:
        """Work that has no steps to count, and takes about so long."""
        if seconds < _LONG:
            return work()
        from ..kernels.runtime.thread_pool import aside

        with self.stage(name, _LONG_SHARE, round(seconds / _TICK)):
            return aside(work, self._advance, _TICK)

    def _advance(self) -> None:
        stage = self._stages[-1]
        stage.done += stage.pace * (stage.end - stage.done)
        self._report()

    def _report(self) -> None:
        if self.on_progress:
            self.on_progress(self._stages[-1].name, self._stages[-1].done, self.steps)
