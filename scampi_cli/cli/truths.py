"""Finds each input's true picture."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..files import outputs
from ..files.pictures.reader import SUFFIXES


def truth_candidates(truth: str | None, archives: Sequence[str]) -> list[list[str]]:
    """For each archive, the files that could be its truth."""
    if truth is None or not os.path.isdir(truth):
        return [[truth] if truth else [] for _ in archives]
    by_name: dict[str, list[str]] = {}
    names = outputs.distinct_names(archives)
    for folder in {os.path.dirname(name) for name in names} | {""}:
        for path in sorted(Path(truth, folder).glob("*")):
            if path.suffix.lower() in SUFFIXES:
                by_name.setdefault(Path(folder, path.stem).as_posix(), []).append(str(path))
    return [by_name.get(name) or by_name.get(os.path.basename(name), []) for name in names]


def only_truth(truth: str, archive: str, found: list[str]) -> str:
    if not found:
        raise InputError(
            f"{archive}: {truth} has no picture named {Path(archive).stem}; add it, "
            "or name the file"
        )
    if len(found) > 1:
        raise InputError(
            f"{archive}: its truth could be {' or '.join(found)}; keep one, or name the file"
        )
    return found[0]
