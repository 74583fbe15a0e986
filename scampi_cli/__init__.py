"""Recovers images from few, noisy linear measurements.

    measurements = scampi_cli.measure(image, rate=0.25, isnr=30)
    estimate = scampi_cli.reconstruct(measurements, method="auto").image

The names in `__all__` are the whole public API. Every submodule is private, and may change.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .errors import InputError, ScampiError, SolverError
from .version import __version__

if TYPE_CHECKING:
    from .api import Measurements, Reconstruction, import_readings, load, measure, reconstruct, save

__all__ = [
    "InputError",
    "Measurements",
    "Reconstruction",
    "ScampiError",
    "SolverError",
    "__version__",
    "import_readings",
    "load",
    "measure",
    "reconstruct",
    "save",
]


def __getattr__(name: str) -> Any:
    """Import NumPy on first use, so that the command can take over its signals before that."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return __all__
