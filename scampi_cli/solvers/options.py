"""What a user may ask of a solver, and which method takes which option."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Literal

from numpy.typing import ArrayLike

from ..errors import InputError
from ..sensing.noise.model import Noise
from ..sensing.operators.base import Array

DenoisingFunction = Callable[[Array, float], ArrayLike]
_COMMON = "noise_variance planes correct"
METHODS = {
    name: frozenset(f"{own} {_COMMON}".split())
    for name, own in {
        "scampi": "paper omega temperature learn_noise damping max_iter tol",
        "grampa": "paper omega damping max_iter tol",
        "tv": "weight tv max_iter tol",
        "dct": "max_iter tol",
        "nonlocal": "max_iter tol",
        "learned": "max_iter tol",
        "direct": "",
        "auto": "max_iter tol",
    }.items()
}
"""Each method's options. Its name is that of its file in `methods/`, but `direct` needs none."""
_OF_OWN_DENOISER = frozenset(f"denoiser max_iter tol {_COMMON}".split())
FAULTS = (
    "offset", "drift", "outliers", "gain", "lag", "coupling", "saturation", "hum", "motion",
    "axis", "rings", "dead",
)  # fmt: skip
_RANGES = {
    "omega": (-30.0, 30.0),
    "temperature": (0.0, math.inf),
    "weight": (0.0, math.inf),
    "noise_variance": (0.0, math.inf),
    "damping": (0.0, 1.0),
    "tol": (0.0, math.inf),
}


def flag(option: str) -> str:
    """An option's name as it is typed."""
    return "--no-learn-noise" if option == "learn_noise" else "--" + option.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means "choose it from the data". Variances and weights are in the archive's units."""

    method: str = "scampi"
    paper: bool = False
    omega: float | None = None
    temperature: float | None = None
    weight: float | None = None
    tv: Literal["iso", "aniso"] | None = None
    noise_variance: float | Literal["auto"] | None = None
    learn_noise: bool = True
    damping: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    planes: Literal["joint", "separate"] | None = None
    correct: str | None = None
    """`auto`, `none`, or some of FAULTS with commas between."""
    denoiser: DenoisingFunction | None = None

    def __post_init__(self) -> None:
        choices = {"method": METHODS, "tv": ("iso", "aniso"), "planes": ("joint", "separate")}
        if self.denoiser is not None and ("method" in self.given() or not callable(self.denoiser)):
            raise InputError("denoiser is a function f(noisy, sigma), given in place of method")
        for name, value in self.given().items():
            if name in choices and value not in choices[name]:
                raise InputError(
                    f"{flag(name)} is {value!r}; choose from {', '.join(choices[name])}"
                )
            if name in _RANGES and (name, value) != ("noise_variance", "auto"):
                low, high = _RANGES[name]
                if not (isinstance(value, Real) and low <= float(value) < high):
                    limit = f"{low:g} or more" + (f" and below {high:g}" if high < math.inf else "")
                    raise InputError(f"{flag(name)} is {value}; it must be a number, {limit}")
            if name != "method" and name not in self._accepted:
                users = [method for method, accepted in METHODS.items() if name in accepted]
                raise InputError(
                    f"{flag(name)} does not apply to {self.name}; drop it, or use --method "
                    + " or ".join(users)
                )
        if self.max_iter is not None and not (
            isinstance(self.max_iter, Integral) and self.max_iter > 0
        ):
            raise InputError(f"--max-iter is {self.max_iter}; it must be a whole number above 0")
        if self.correct not in (None, "auto", "none") and (
            unknown := sorted(self.asked_faults - set(FAULTS))
        ):
            raise InputError(
                f"--correct has {unknown[0]!r}; give auto, none, or some of {', '.join(FAULTS)}"
            )
        if self.paper and self.planes == "joint":
            raise InputError("--paper solves planes separately; drop --planes joint")
        if self.weight is not None and self.planes == "joint":
            raise InputError("a given --weight solves planes separately; drop --planes joint")

    @property
    def _accepted(self) -> frozenset[str]:
        return METHODS[self.method] if self.denoiser is None else _OF_OWN_DENOISER

    @property
    def name(self) -> str:
        """The method's name in messages and reports."""
        return self.method if self.denoiser is None else "denoiser"

    @property
    def names_one_result(self) -> bool:
        """The published iterations and a given TV weight each do, and it is left as it is."""
        return self.paper or self.weight is not None

    @property
    def asked_faults(self) -> frozenset[str]:
        """Those that were named, and so are fitted whether or not they show."""
        if self.correct in (None, "auto", "none"):
            return frozenset()
        return frozenset(word.strip() for word in str(self.correct).split(","))

    @property
    def is_tuned(self) -> bool:
        """Whether held-out readings choose anything."""
        return self.name != "direct" and not self.names_one_result

    @property
    def faults(self) -> frozenset[str]:
        """Those to correct."""
        is_auto = self.correct == "auto" or (self.correct is None and self.is_tuned)
        return frozenset(FAULTS) if is_auto else self.asked_faults

    def noise_of(self, stored: Noise) -> Noise:
        """With any variance that was given in place of the archive's."""
        if (given := self.noise_variance) is None:
            return stored
        return replace(stored, variance=None if given == "auto" else given)

    def given(self) -> dict[str, object]:
        """The options that differ from their defaults."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return {name: value for name, (value, default) in values.items() if value != default}
