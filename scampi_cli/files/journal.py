"""A report with a line for each input, which keeps what was finished however the command ends."""

from __future__ import annotations

import contextlib
import hashlib
import io
import itertools
import json
import os
from collections.abc import Iterable, Sequence

from ..errors import InputError
from . import outputs, staging
from .reports import Report, to_json
from .sources import STREAM, opened, split_variable

_LINE_START = b'{"schema_version":'
_LOCK_NAME = 60  # characters of the report's name, which keeps the lock's within any limit


def fingerprint(files: Iterable[str], settings: object) -> str | None:
    """Of these files' bytes, and all that shapes the result. None if one cannot be read twice."""
    digest = hashlib.sha256(repr(settings).encode(errors="backslashreplace"))
    for name in files:
        if name == STREAM or not os.path.isfile(path := split_variable(name)[0]):
            return None
        try:
            with open(path, "rb") as file:
                while chunk := file.read(1 << 22):
                    digest.update(chunk)
        except OSError:
            return None
    return digest.hexdigest()


def _parsed(text: bytes) -> Report | None:
    try:
        report = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return report if isinstance(report, dict) and "schema_version" in report else None


def digest_of(files: Iterable[str]) -> str | None:
    """Of outputs, by which `--resume` knows that they are still what was written."""
    return fingerprint(files, None)


def _is_intact(report: Report) -> bool:
    written = report["resume"]
    return bool(written.get("digest")) and digest_of(written["files"]) == written["digest"]


class Journal:
    """A context, within which no other run may write this report."""

    def __init__(self, name: str, make_folders: bool = False, indent: int | None = None) -> None:
        """`indent` is for a lone report."""
        self._name, self._make_folders, self._indent = name, make_folders, indent
        self._is_begun, self._held = False, contextlib.ExitStack()
        self._pipe: io.FileIO | None = None

    def __enter__(self) -> Journal:
        if not outputs.is_special(self._name):
            folder, name = os.path.split(os.path.realpath(self._name))
            if self._make_folders:
                with outputs.write_errors(self._name):
                    os.makedirs(folder, exist_ok=True)
            refusal = f"{self._name}: another run is writing it; wait, or name another --report"
            lock = os.path.join(folder, f".{name[-_LOCK_NAME:]}.lock")
            self._held.enter_context(staging.locked(lock, refusal))
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def _earlier(self) -> tuple[bytes, list[Report]]:
        """The file's bytes, and its whole reports."""
        if not os.path.isfile(self._name) or not os.path.getsize(self._name):
            return b"", []
        with opened(self._name) as stream:
            text = stream.read()
        lines = [text] if _parsed(text) else text.rstrip(b"\0").splitlines()
        found = list(filter(None, map(_parsed, lines)))
        if not found and text.strip() and not _LINE_START.startswith(text[: len(_LINE_START)]):
            raise InputError(f"{self._name}: this is no report of Scampi's; name another --report")
        return text, found

    def keep_earlier(self) -> None:
        """Lines are added to those that the file has."""
        if outputs.is_special(self._name):
            return
        text, found = self._earlier()
        if text.count(b"\n") > len(found) == 1 and _parsed(text):  # a lone report becomes a line
            self.rewrite(found)
        elif found:
            self._is_begun = True
            self._append(b"" if text.endswith(b"\n") else b"\n")

    def resume(self, keys: Sequence[str | None]) -> tuple[dict[str, Report], str | None]:
        """The finished reports among those with these keys; and where any others were put."""
        text, found = self._earlier()
        if not text:
            return {}, None
        finished = [one for one in found if one.get("status") in ("ok", "gate_failed")]
        own = {
            key: one
            for one in finished
            if (key := (one.get("resume") or {}).get("key")) and key in keys
        }
        aside = None
        if len(own) < len(finished):
            aside = next(
                name
                for at in itertools.count(1)
                if not os.path.exists(name := f"{self._name}.{at}")
            )
            outputs.write(aside, lambda file: file.write(text))
        done = {key: one for key, one in own.items() if _is_intact(one)}
        self.rewrite(done.values())
        return done, aside

    def rewrite(self, reports: Iterable[Report]) -> None:
        text = "".join(to_json(one, self._indent) for one in reports).encode()
        outputs.write(self._name, lambda file: file.write(text), self._make_folders)
        self._is_begun = True

    def add(self, report: Report) -> None:
        line = to_json(report, self._indent).encode()
        if self._name == STREAM or not (self._is_begun or outputs.is_special(self._name)):
            self.rewrite([report])
        elif not outputs.is_special(self._name):
            self._append(line)
        else:
            with outputs.write_errors(self._name):
                # It stays open, since a pipe's reader takes its closing for the end.
                if self._pipe is None:
                    self._pipe = self._held.enter_context(io.FileIO(self._name, "a"))
                while line:
                    line = line[self._pipe.write(line) :]

    def _append(self, line: bytes) -> None:
        with outputs.write_errors(self._name), open(self._name, "ab", buffering=0) as file:
            size = file.tell()
            if file.write(line) < len(line):  # a full disk must not leave half of a line
                file.truncate(size)
                raise OSError("no space is left")
