"""The table of methods. A method's file is imported only when it is used."""

from __future__ import annotations

import importlib
from dataclasses import dataclass

from .base import Inverse, Method


@dataclass(frozen=True)
class Entry:
    module: str
    """The file in this folder whose `METHOD` it is."""
    own_options: str

    @property
    def options(self) -> frozenset[str]:
        return frozenset(f"{self.own_options} noise_variance planes correct".split())

    def load(self) -> Method | Inverse:
        return importlib.import_module(f".{self.module}", __package__).METHOD


METHODS = {
    "scampi": Entry("scampi", "paper omega temperature learn_noise damping max_iter tol"),
    "grampa": Entry("grampa", "paper omega damping max_iter tol"),
    "tv": Entry("tv", "weight tv max_iter tol"),
    "dct": Entry("dct", "max_iter tol"),
    "nonlocal": Entry("nonlocal_", "max_iter tol"),
    "learned": Entry("learned", "max_iter tol"),
    "direct": Entry("direct", ""),
    "auto": Entry("auto", "max_iter tol"),
}
OWN_DENOISER = Entry("own_denoiser", "denoiser max_iter tol")
"""Only Python can give one, so the commands do not offer it."""
