"""What a method provides."""

from __future__ import annotations

import importlib
import keyword
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...sensing.operators.base import Array

if TYPE_CHECKING:  # `direct` runs without the kernels that these bring
    from ..driver import Outcome
    from ..fidelity.plane import Stack
    from ..monitor import Monitor
    from ..options import Options
    from ..result import Parameters
    from ..selection.cross_validation import Configuration, CrossValidation, ValidationRun

Refine = Callable[["CrossValidation", "ValidationRun"], "ValidationRun"]
Clip = Callable[[Array], None]
"""Brings a stack's (K, pixels) images, each in its plane's units, into the picture's range."""


@dataclass(frozen=True)
class Method:
    """A method that iterates."""

    name: str
    search: Callable[[CrossValidation], ValidationRun]
    """Finds its best run on the held-out rows of a stack."""
    bytes_per_pixel: int
    """A low estimate, for refusing work that cannot fit."""
    softening: float = 0.0
    """How much its edges are blurred where nothing was measured: see `selection/last_fit.py`."""
    run_as_given: Callable[[Stack, Options, Monitor], Outcome] | None = None
    """The one result that the options name, where `Options.names_one_result`."""
    couple: Callable[[Stack, Sequence[Parameters], Options, Clip], Configuration] | None = None
    """A prior that ties three colours together, given what each chose alone."""
    joins_planes: bool = False
    """Whether its prior is of patches, and so may reach across neighbouring frames or bands."""
    follow: Callable[[CrossValidation, ValidationRun], ValidationRun] | None = None
    """Goes on from the frames before. A method that has this searches a whole stack at once."""
    along_motion: Refine | None = None
    """Goes on from a run on frames or bands, with a prior that follows their motion."""
    held_out_rows: int | None = None
    """If it needs more than is usual."""
    learns_noise: bool = False
    """Whether its published iteration can start without Δ."""
    keeps_bounds: bool = False
    """Whether its loop uses the value range; the others' results are only clipped to it."""
    drafts: bool = False
    """Whether its search ends with a picture, and may go on from `CrossValidation.before`."""
    needs_amp: bool = False
    """Whether `tv` must stand in for it where an operator offers no message passing."""
    is_heavy: bool = False
    """Whether a step is worth threads even on a small picture."""
    usual_steps: int = 100
    """For the progress bar."""


def load_method(name: str) -> Method:
    """The `METHOD` of the file of that name, which is imported only when it is used."""
    module = name + "_" * keyword.iskeyword(name)
    return importlib.import_module(f".{module}", __package__).METHOD
