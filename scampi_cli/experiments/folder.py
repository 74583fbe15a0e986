"""A sweep's folder. runs.jsonl is its memory: each run is appended as it finishes."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import outputs, staging
from ..files.reports import Report, to_json
from .grid import COLUMNS, Run, label
from .jobs import RECORD_VERSION

RUNS, RESULTS, SUMMARY, TABLE = "runs.jsonl", "results.csv", "summary.json", "table.md"
_LOCK = ".lock"
_LINE_START = b'{"sweep_version":'
_LITTER = (".", "Thumbs.db", "desktop.ini")


def _parsed(line: bytes) -> Any:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and isinstance(record.get("settings"), dict) else None


class SweepFolder:
    def __init__(self, path: str) -> None:
        self.path = path
        self.dropped = 0
        """Recorded runs that `resume` found stale, or replaced."""

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def read(self) -> list[Report]:
        """The whole records. A line that a kill cut short is a run that did not finish."""
        foreign = InputError(
            f"{self.path}: it holds files that are not a sweep's; choose a new or empty folder"
        )
        with outputs.write_errors(self.path):
            names = os.listdir(self.path) if os.path.exists(self.path) else []
            if RUNS not in names:
                if any(not name.startswith(_LITTER) for name in names):
                    raise foreign
                return []
            with open(self.file(RUNS), "rb") as file:
                lines = [line.strip(b"\0\r\n ") for line in file]
        records = [record for line in lines if (record := _parsed(line))]
        if not records and not all(
            _LINE_START.startswith(line[: len(_LINE_START)]) for line in lines
        ):
            raise foreign
        for record in records:
            if (version := record.get("sweep_version")) != RECORD_VERSION:
                raise InputError(
                    f"{self.path}: it has sweep format {version}, not {RECORD_VERSION}; "
                    "upgrade Scampi, or choose another folder"
                )
        return records

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with outputs.write_errors(self.path):
            os.makedirs(self.path, exist_ok=True)
        refusal = f"{self.path}: another sweep is using it; wait, or choose another folder"
        with staging.locked(self.file(_LOCK), refusal):
            staging.remove_abandoned(self.path)
            yield

    def resume(self, keys: Mapping[Run, str], replace: bool) -> dict[str, Report]:
        """Keep the finished runs that are still valid, and return them by key."""
        records, wanted = self.read(), set(keys.values())
        rows = {tuple(run.cells().values()) for run in keys}
        for record in records:
            cells = {name: str(record["settings"].get(name, "")) for name in COLUMNS}
            if not replace and record.get("status") == "ok" and tuple(cells.values()) not in rows:
                raise InputError(
                    f"{self.path}: it holds another sweep, with runs such as {label(cells)}; "
                    "choose "
                    "another folder, or give --replace to discard them"
                )
        finished = [record for record in records if record.get("status") == "ok"]
        kept = {record["key"]: record for record in finished if record.get("key") in wanted}
        self.dropped = sum(record.get("key") not in wanted for record in finished)
        outputs.write_text(self.file(RUNS), "".join(map(to_json, kept.values())))
        # Nothing stale is left to be mistaken for a result.
        stale = self._plots() if self.dropped or len(kept) < len(wanted) else []
        for name in stale + [RESULTS, SUMMARY, TABLE] * bool(self.dropped):
            with contextlib.suppress(OSError):
                os.unlink(self.file(name))
        return kept

    def _plots(self) -> list[str]:
        """Those that the summary lists, in every format in which they may have been drawn."""
        with (
            contextlib.suppress(OSError, ValueError, KeyError, TypeError),
            open(self.file(SUMMARY), "rb") as file,
        ):
            stems = {Path(name).stem for name in json.load(file)["plots"]}
            return [f"{stem}.{kind}" for stem in stems for kind in outputs.FIGURE_FORMATS]
        return []

    def append(self, record: Report) -> None:
        with outputs.write_errors(self.file(RUNS)), open(self.file(RUNS), "ab") as file:
            file.write(to_json(record).encode())
