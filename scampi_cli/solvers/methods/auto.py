"""`auto`: every method that can win runs on the same held-out rows, and the best are blended.

    x = Σ wᵢ xᵢ, with w ≥ 0 and Σ wᵢ = 1 chosen to minimise the held-out error

This is stacking: Breiman, "Stacked regressions", Machine Learning 24, 1996.
"""

from __future__ import annotations

from collections.abc import Collection

from ..selection import judge
from ..selection.blending import blend, weights_of
from ..selection.cross_validation import CrossValidation, ValidationRun
from . import dct, grampa, learned, nonlocal_, scampi, tv
from .base import Method

_HELD_OUT_ROWS = 1600  # on a cartoon, methods decibels apart differ by 1% of the noise
_TINY = 12  # pixels on a side: so small a picture has no patches to compare
_LOCKED = 0.75  # of the held-out error
_QUICK_METHODS = {"scampi": scampi, "tv": tv, "grampa": grampa, "dct": dct}
_GRADIENT_PRIORS, _AS_GOOD = ("scampi", "tv", "grampa"), 1.1  # the latter in held-out error
_AFTER_DCT = {"learned": learned, "nonlocal": nonlocal_}


def _runs(validation: CrossValidation, names: Collection[str]) -> dict[str, ValidationRun]:
    runs, monitor = {}, validation.monitor
    for name, module in _QUICK_METHODS.items():
        if name in names or (module is dct and _AFTER_DCT.keys() & names):
            with monitor.stage(name, 0.08, module.METHOD.usual_steps):
                runs[name] = module.search(validation)
    for name, module in _AFTER_DCT.items():
        if name in names:
            with monitor.stage(name, 0.5, module.METHOD.usual_steps):
                runs[name] = module.refine(validation, runs["dct"])
    return runs


def search(validation: CrossValidation) -> ValidationRun:
    """With the first patterns of an order, what matters is to predict those that come after them.

    A prior may fill scattered gaps well and still do that badly, so the last patterns decide.
    """
    operator, unit = validation.lead.operator, validation.lead.noise_unit
    every = _QUICK_METHODS | (_AFTER_DCT if max(operator.plane_shape) > _TINY else {})
    names = [name for name in every if operator.offers_amp or not every[name].METHOD.needs_amp]
    if operator.adds_planes:  # a prior of single pictures cannot tell them apart
        names = [name for name in names if name in ("dct", "learned")]
    if not (frontier := operator.frontier).size:
        return blend(_runs(validation, names), unit)
    with validation.monitor.stage("choosing", 0.4):
        weights = weights_of(_runs(validation.holding_out([frontier]), names))
    runs = _runs(validation, [name for name in names if weights[name] or name == "nonlocal"])
    if sum(weights[name] for name in _GRADIENT_PRIORS) > 0.5:
        # A gradient prior is indifferent to some detail that no row sees, such as a chequer at a
        # corner. Started from the patches' picture, it keeps theirs.
        restarted = scampi.search(validation, runs["nonlocal"])
        for name in runs.keys() & _GRADIENT_PRIORS:
            if restarted.error < _AS_GOOD * runs[name].error:
                runs[name] = restarted
    favoured = blend(runs, unit, weights)
    # Points or fringes may lock in only with the last patterns, and the others then show that.
    rival = blend(runs, unit)
    is_locked = (
        rival.error < _LOCKED * favoured.error
        and rival.advantage_over(favoured) > judge.CLEARLY_BETTER
    )
    return rival if is_locked else favoured


METHOD = Method(
    "auto",
    search,
    bytes_per_pixel=150,
    keeps_bounds=True,
    couple=dct.couple,
    joins_planes=True,
    along_motion=learned.follow_motion,
    held_out_rows=_HELD_OUT_ROWS,
    is_heavy=True,
)
