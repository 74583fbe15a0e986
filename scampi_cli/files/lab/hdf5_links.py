"""Follows an HDF5 file's links, and reaches only other files in its own folder or below."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ...errors import InputError

_MOST_LINKS = 16  # in a row, as HDF5 itself allows


class Dangling(InputError):
    """The link's target does not exist, so no data can be behind it."""


def _beside(file: Any, name: str) -> str:
    """The path of a file that this one refers to. Sets of files get moved, so its name may do."""
    if file.driver != "fileobj":
        folder = Path(file.filename).absolute().parent.resolve()
        for path in (folder / name, folder / name.replace("\\", "/").rpartition("/")[2]):
            if path.is_file() and Path(os.path.realpath(path)).is_relative_to(folder):
                return str(path)
    raise InputError(
        f"it is a link to another file, {name[-60:]}, which is not in this one's folder; put it "
        "there, or give that file"
    )


class Links:
    """`opened` gives an h5py file for a path, and sees that it is closed."""

    def __init__(self, opened: Any) -> None:
        self._opened = opened

    def member(self, group: Any, path: str | bytes, depth: int = 0) -> Any:
        """The object at this path. Raises InputError where a link cannot be followed."""
        import h5py

        path = path if isinstance(path, bytes) else path.encode(errors="surrogateescape")
        item = group.file if path.startswith(b"/") else group
        for key in (part for part in path.split(b"/") if part not in (b"", b".")):
            if (
                depth > _MOST_LINKS
                or not isinstance(item, h5py.Group)
                or not item.id.links.exists(key)
            ):
                raise Dangling("it is a link that leads nowhere; name the variable itself")
            kind = item.id.links.get_info(key).type
            if kind == h5py.h5l.TYPE_HARD:
                item = item[key]
            elif kind == h5py.h5l.TYPE_SOFT:
                item = self.member(item, item.id.links.get_val(key), depth + 1)
            else:
                name, inner = item.id.links.get_val(key)
                other = self._opened(_beside(item.file, os.fsdecode(name)))
                item = self.member(other, inner, depth + 1)
        if isinstance(item, h5py.Dataset):
            self._check_storage(item, depth)
        return item

    def _check_storage(self, dataset: Any, depth: int) -> None:
        """HDF5 reads a source that it cannot find as fill values, and says nothing."""
        if dataset.external:
            raise InputError(
                "its values lie in an external raw file; give that file, with --dtype "
                f"'{dataset.dtype.str}'"
            )
        sources = dataset.virtual_sources() if dataset.is_virtual else ()
        for name, inner in {(one.file_name, one.dset_name) for one in sources}:
            file = dataset.file
            if name != ".":
                if os.path.realpath(path := _beside(file, name)) != os.path.realpath(
                    Path(file.filename).parent / name
                ) and not (os.path.isabs(name) and not os.path.exists(name)):
                    raise InputError(
                        f"its values lie in another file, {name[-60:]}; give that file"
                    )
                file = self._opened(path)
            self.member(file, inner, depth + 1)
