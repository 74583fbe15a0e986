"""Everything that goes to stderr, and the exit codes."""

from __future__ import annotations

import contextlib
import logging
import re
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import SolverError, describe, is_bad_input
from ..files import notices

OK, GATE_FAILED, BAD_INPUT, SOLVER_FAILED, BUG = range(5)

# Control characters, the marks that reorder text, and the stand-ins for undecodable bytes.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


class Console(logging.Handler):
    """Also shows the library's log, of compiling kernels and of what files said."""

    def __init__(self) -> None:
        super().__init__()
        self.quiet = self.debug = False
        self.exit_code = OK
        self._bar: Any = None
        self._noticed = set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != notices.__name__:
            self.say(record.getMessage())
        elif record.getMessage() not in self._noticed:
            self._noticed.add(record.getMessage())
            self.warn(record.getMessage())

    def _print(self, text: str) -> None:
        if sys.stderr is None:
            return
        with contextlib.suppress(OSError):  # nobody is listening, and the work should go on
            if self._bar is not None:
                self._bar.write(printable(text), file=sys.stderr)
            else:
                print(printable(text), file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        if not self.quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        self._print(f"warning: {text}")

    def fail(self, text: str, exit_code: int, heading: str | None = None) -> None:
        heading = heading or ("gate failed" if exit_code == GATE_FAILED else "error")
        self._print(f"{heading}: {text}")
        self.exit_code = max(self.exit_code, exit_code)

    def report(self, error: Exception, subject: str | None = None) -> str:
        if self.debug:
            for line in "".join(traceback.format_exception(error)).splitlines():
                self._print(line)
        message = describe(error, subject)
        if is_bad_input(error):
            self.fail(message, BAD_INPUT)
        else:
            self.fail(message, SOLVER_FAILED if isinstance(error, SolverError) else BUG)
        return message

    @contextlib.contextmanager
    def carrying_on(self, subject: str) -> Iterator[None]:
        """One bad input of a batch does not stop the rest."""
        try:
            yield
        except BrokenPipeError:
            raise
        except Exception as error:
            self.report(error, subject)

    @contextlib.contextmanager
    def _shown(self, **settings: Any) -> Iterator[Any]:
        """A bar, on a terminal only."""
        if self.quiet or sys.stderr is None or not sys.stderr.isatty():
            yield None
            return
        from tqdm import tqdm

        tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a signal would leak
        outer = self._bar
        with tqdm(leave=False, **settings) as self._bar:
            try:
                yield self._bar
            finally:
                self._bar = outer

    @contextlib.contextmanager
    def progress(
        self, label: str, unit: str, total: int, done: int = 0
    ) -> Iterator[Callable[[], object]]:
        """Gives the function that counts one more as done."""
        if total == 1:
            yield lambda: None
            return
        with self._shown(desc=printable(label), unit=unit, total=total, initial=done) as bar:
            yield (lambda: None) if bar is None else bar.update

    @contextlib.contextmanager
    def status_line(self) -> Iterator[Callable[[str], object]]:
        """Gives the function that replaces one line of text."""
        with self._shown(desc="waiting for readings", bar_format="{desc}") as bar:
            yield (lambda _: None) if bar is None else bar.set_description_str

    @contextlib.contextmanager
    def stages(self) -> Iterator[Callable[[str, float, int], None] | None]:
        """Gives the function that shows a solve's stage, the share done, and the time left."""
        layout = "{percentage:3.0f}%|{bar:24}| {remaining} left, {desc}"
        with self._shown(
            total=1.0, desc="0 iterations", bar_format=layout, smoothing=0, miniters=0
        ) as bar:

            def show(stage: str, done: float, steps: int) -> None:
                bar.set_description_str(f"{steps} iterations, {stage}", refresh=False)
                bar.update(min(done, 1.0) - bar.n)

            yield None if bar is None else show


console = Console()
