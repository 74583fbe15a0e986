"""One archive's solve, as a task. Only the command touches files, so none is written twice."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from .. import api
from ..errors import ScampiError, SolverError, is_out_of_memory
from ..solvers.monitor import Monitor, Progress
from ..solvers.options import Options
from .tasks import check_code


@dataclass(frozen=True, eq=False)
class Solve:
    options: Options
    threads: int | None
    keep_history: bool
    keep_diagnostics: bool
    code: str | None
    """The digest of the command's code, if another process may do the work."""
    progress: Callable[[], AbstractContextManager[Progress | None]] = contextlib.nullcontext
    measurements: api.Measurements | None = None
    """None holds the place of an archive that is not to be solved."""
    keep_error_map: bool = False

    def execute(self) -> api.Reconstruction | Exception:
        if self.measurements is None:
            return self.lost("it could not be read")
        try:
            if self.code:
                check_code(self.code)
            with self.progress() as show:
                monitor = Monitor(
                    None, show, self.keep_history, self.keep_diagnostics, self.keep_error_map
                )
                return api.solve(self.measurements, self.options, self.threads, monitor)
        except Exception as error:
            return _portable(error) if self.code else error

    def lost(self, reason: str) -> Exception:
        return SolverError(reason)


def _portable(error: Exception) -> Exception:
    """Pickling drops an exception's cause and traceback, and may fail on a library's own."""
    if isinstance(error, ScampiError):
        return error
    if is_out_of_memory(error):
        return MemoryError()
    return RuntimeError(f"{error!r}\n{''.join(traceback.format_exception(error))}")
