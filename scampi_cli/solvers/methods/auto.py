"""`auto`: every method that can win runs on the same held-out rows, and the best are blended.

    x = Σ wᵢ xᵢ, with w ≥ 0 and Σ wᵢ = 1 chosen to minimise the held-out error

This is stacking: Breiman, "Stacked regressions", Machine Learning 24, 1996.
"""

from __future__ import annotations

from ..tuning.blending import blend
from ..tuning.validation import Trial, Validation
from . import dct, grampa, nonlocal_, scampi, tv
from .base import Method

_HELD_OUT_ROWS = 1600  # on a cartoon, methods decibels apart differ by 1% of the noise
_QUICK_METHODS = {"scampi": scampi, "tv": tv, "grampa": grampa, "dct": dct}


def search(validation: Validation) -> Trial:
    trials, monitor = {}, validation.monitor
    for name, module in _QUICK_METHODS.items():
        with monitor.stage(name, 0.08, module.METHOD.usual_steps):
            trials[name] = module.search(validation)
    with monitor.stage("nonlocal", 0.7, nonlocal_.METHOD.usual_steps):
        trials["nonlocal"] = nonlocal_.refine(validation, trials["dct"])
    return blend(trials, validation.lead.noise_unit)


METHOD = Method(
    search,
    bytes_per_pixel=100,
    softening=0.03,
    keeps_bounds=True,
    couple=dct.couple,
    held_out_rows=_HELD_OUT_ROWS,
    is_heavy=True,
)
