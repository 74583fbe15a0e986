"""Stops the processes that a command started. Private."""

from __future__ import annotations

import contextlib

import psutil


def kill_descendants(parent: int | None = None) -> None:
    """Of this process, or of another. An external method may have started some of its own."""
    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(parent).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()
