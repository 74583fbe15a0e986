"""Another program as a method of a sweep. It reads an archive, and writes its picture as NPY."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import api, processes  # noqa: F401  (the signal handler uses `processes` once it is loaded)
from ..errors import InputError, SolverError
from ..files.numpy_files import read_array
from ..files.sources import reason_of
from ..sensing.operators.base import Array
from ..solvers.options import METHODS

_EXAMPLE = "'mine=python mine.py {archive} {output}'"
_NAME = re.compile(r"[^\W_][\w .+()-]*")  # safe in results.csv, in table.md and in a legend
_PLACE = re.compile(r"\{(archive|output)\}")
_SCRIPTS = (".py", ".m", ".jl", ".r", ".sh", ".bash", ".pl", ".js", ".bat", ".ps1")
_LAST_LINES, _LAST_BYTES = 5, 1000


@dataclass(frozen=True)
class External:
    name: str
    words: tuple[str, ...]
    scratch: str | None = None
    """A folder for its files, which the sweep removes however it ends."""

    def fingerprint(self) -> str:
        """Changes with the command, and with a program or script that it names by its path."""
        named = [self.words[0], *(word for word in self.words if word.lower().endswith(_SCRIPTS))]
        digest = hashlib.sha256(repr(self.words).encode())
        for path in map(Path, named):
            if os.path.isfile(path) and os.access(path, os.R_OK):
                digest.update(path.read_bytes())
        return digest.hexdigest()

    def solve(self, measurements: api.Measurements, shape: Sequence[int]) -> tuple[Array, float]:
        """Its picture, which must have this shape, and the seconds from its start to its exit."""
        is_here = self.scratch and os.path.isdir(self.scratch)  # not on a cluster's worker
        with tempfile.TemporaryDirectory(
            prefix="scampi-", dir=self.scratch if is_here else None, ignore_cleanup_errors=True
        ) as folder:
            files = {"archive": Path(folder, "archive.npz"), "output": Path(folder, "output.npy")}
            api.save(measurements, files["archive"])
            words = [_PLACE.sub(lambda found: str(files[found[1]]), word) for word in self.words]
            log, started = Path(folder, "log"), time.perf_counter()
            try:
                _run(words, log)
                seconds = time.perf_counter() - started
                return _picture(files["output"], tuple(shape), measurements._is_complex), seconds
            except InputError as error:
                raise SolverError(f"{error}{_last_lines(log)}") from None


def parse_externals(texts: Sequence[str]) -> dict[str, External]:
    found: dict[str, External] = {}
    for text in texts:
        name, has_name, command = (part.strip() for part in text.partition("="))
        if not (has_name and _NAME.fullmatch(name)):
            raise InputError(
                f"--external {text!r} must start with a plain name and =, as in {_EXAMPLE}"
            )
        if name.casefold() in map(str.casefold, [*METHODS, *found]):
            raise InputError(f"--external {name}: another method has this name; choose a new one")
        # On Windows a backslash parts folders, and escapes nothing.
        command = command.replace("\\", "\\\\") if sys.platform == "win32" else command
        try:
            words = tuple(shlex.split(command))
        except ValueError as error:
            raise InputError(f"--external {name}: {str(error).lower()}; check its quotes") from None
        if not any("{output}" in word for word in words):
            raise InputError(
                f"--external {name}: the command must name {{output}}, where it writes its "
                f"picture as NPY, as in {_EXAMPLE}"
            )
        found[name] = External(name, words)
    return found


def _run(words: Sequence[str], log: Path) -> None:
    """Its output goes to a file: a pipe would stay open while any process of its own lives."""
    with open(log, "wb") as file:
        try:
            done = subprocess.run(words, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
        except OSError as error:
            raise InputError(f"{words[0]} could not be started ({reason_of(error)})") from None
    if done.returncode < 0:
        raise InputError(f"the command was killed by signal {-done.returncode}")
    if done.returncode:
        raise InputError(f"the command exited with {done.returncode}")


def _picture(path: Path, shape: tuple[int, ...], may_be_complex: bool) -> Array:
    if not path.is_file():
        raise InputError("the command wrote nothing at {output}")
    try:
        with open(path, "rb") as stream:
            image = read_array(stream)
    except InputError as error:
        raise InputError(f"the command's {{output}}: {error}") from None
    if image.squeeze().shape != tuple(side for side in shape if side > 1):
        raise InputError(f"the command wrote an array of shape {image.shape}, not {shape}")
    if image.dtype.kind not in "biuf" + "c" * may_be_complex:
        raise InputError(f"the command wrote pixels of type {image.dtype}, not real numbers")
    if not np.isfinite(image).all():
        raise InputError("the command wrote pixels that are NaN or infinite")
    return image.reshape(shape).astype(np.result_type(image, np.float64))


def _last_lines(log: Path) -> str:
    with open(log, "rb") as file:
        file.seek(max(log.stat().st_size - _LAST_BYTES, 0))
        lines = [line.strip() for line in file.read().decode(errors="replace").splitlines()]
    # The heading of a Python program's traceback would read as a crash of ours.
    lines = [line for line in lines if line.strip("^~") and not line.startswith("Traceback (")]
    return f"; its last lines: {' | '.join(lines[-_LAST_LINES:])}" if lines else ""
