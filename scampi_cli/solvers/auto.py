"""`auto`: every method that can win runs on the same held-out rows, and the best are blended."""

from __future__ import annotations

from . import dct, grampa, nonlocal_, scampi, tv
from .blending import blend
from .validation import Trial, Validation

couple = dct.couple


def search(validation: Validation) -> Trial:
    trials = {"scampi": scampi.search(validation), "tv": tv.search(validation)}
    trials["grampa"] = grampa.search(validation)
    trials["dct"] = dct.search(validation)
    trials["nonlocal"] = nonlocal_.refine(validation, trials["dct"])
    return blend(trials, validation.problem.noise_unit)
