"""A report with a line for each input, which keeps what was finished however the command ends."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Sequence

from ..errors import InputError
from . import outputs
from .reports import Report, to_json
from .sources import STREAM, opened, split_variable

_LINE_START = b'{"schema_version":'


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


class Journal:
    def __init__(self, name: str, make_folders: bool = False, indent: int | None = None) -> None:
        """`indent` is for a lone report."""
        self._name, self._make_folders, self._indent = name, make_folders, indent
        self._is_begun = False

    def resume(self, keys: Sequence[str | None]) -> tuple[dict[str, Report], str | None]:
        """The finished reports among those with these keys; and where any others were put."""
        if not os.path.isfile(self._name) or not os.path.getsize(self._name):
            return {}, None
        with opened(self._name) as stream:
            text = stream.read()
        lines = [text] if _parsed(text) else text.rstrip(b"\0").splitlines()
        found = list(filter(None, map(_parsed, lines)))
        if not found and not _LINE_START.startswith(text[: len(_LINE_START)]):
            raise InputError(f"{self._name}: this is no report of Scampi's; name another --report")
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
        done = {
            key: one for key, one in own.items() if all(map(os.path.exists, one["resume"]["files"]))
        }
        self.rewrite(done.values())
        return done, aside

    def rewrite(self, reports: Iterable[Report]) -> None:
        text = "".join(to_json(one, self._indent) for one in reports).encode()
        outputs.write(self._name, lambda file: file.write(text), self._make_folders)
        self._is_begun = True

    def add(self, report: Report) -> None:
        if not self._is_begun or outputs.is_special(self._name):
            self.rewrite([report])
            return
        with outputs.write_errors(self._name), open(self._name, "ab", buffering=0) as file:
            line, size = to_json(report, self._indent).encode(), file.tell()
            if file.write(line) < len(line):  # a full disk must not leave half of a line
                file.truncate(size)
                raise OSError("no space is left")
