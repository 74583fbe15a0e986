"""Machine code on disk: checksummed, written atomically, and keyed by all of the kernel source."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

_KERNELS = Path(__file__).parent.parent
_DIGEST_SIZE = hashlib.sha256().digest_size


def _folders() -> Iterator[Path]:
    """Where to look, in order. Never a shared temporary folder: these files are executed."""
    chosen = os.environ.get("SCAMPI_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    yield Path(chosen) if chosen else _KERNELS / "__pycache__"
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError, ValueError):  # an account with no home
        if (personal := platformdirs.user_cache_path("scampi-cli", False)).is_absolute():
            yield personal


@functools.cache
def _source_digest() -> bytes:
    sources = sorted(_KERNELS.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def entry_name(symbol: str, target: str) -> str:
    """Changes with any kernel's source and with the processor, so stale code is never found."""
    key = hashlib.sha256(_source_digest() + target.encode()).hexdigest()[:20]
    return f"{symbol}-{key}.nbc"


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    """The stored code, or None if it is absent or damaged."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:_DIGEST_SIZE] == _checksum(name, stored[_DIGEST_SIZE:]):
                return stored[_DIGEST_SIZE:]
    return None


def write(name: str, code: bytes) -> None:
    """Store the code in the first folder that takes it; with none, the next run compiles again."""
    for folder in _folders():
        # Not `tempfile`: in a read-only folder on Windows, it tries two billion names.
        staged = folder / f".{os.urandom(6).hex()}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            staged.write_bytes(_checksum(name, code) + code)
            staged.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                staged.unlink()
