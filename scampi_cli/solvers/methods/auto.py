"""`auto`: every method that can win runs on the same held-out rows, and the best are blended.

    x = Σ wᵢ xᵢ, with w ≥ 0 and Σ wᵢ = 1 chosen to minimise the held-out error

This is stacking: Breiman, "Stacked regressions", Machine Learning 24, 1996.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ..selection.blending import blend, weights_of
from ..selection.cross_validation import CrossValidation, ValidationRun, advantage
from ..selection.folds import frontier_rows
from . import dct, grampa, learned, nonlocal_, scampi, tv, wiener
from .base import Method

_HELD_OUT_ROWS = 1600  # on a cartoon, methods decibels apart differ by 1% of the noise
_LOCKED, _CLEARLY = 0.75, 2.0  # a share of the held-out error; standard errors
_FLAT_STEP, _MOSTLY_FLAT = 0.1, 0.65  # of the mean step; targets have 0.9 so flat, photographs 0.3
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


def _search_on_any_operator(validation: CrossValidation) -> ValidationRun:
    """Held-out readings hardly see how sharp an edge is, so a flat scene stays TV's unless they
    object.
    """
    modules, operator = _QUICK_METHODS | _AFTER_DCT, validation.lead.operator
    runs = _runs(
        validation, [name for name, one in modules.items() if not one.METHOD.needs_orthonormal_rows]
    )
    runs["wiener"] = wiener.search(validation, {})
    blended = blend(runs, unit := validation.lead.noise_unit)
    image = runs["tv"].states[0][0].image[: operator.pixels].reshape(operator.shape)
    steps = np.hypot(
        np.diff(image, axis=0, prepend=image[:1]), np.diff(image, prepend=image[:, :1])
    )
    is_flat = np.mean(steps < _FLAT_STEP * steps.mean()) > _MOSTLY_FLAT
    if is_flat and advantage(blended, runs["tv"]) < _CLEARLY:
        return blend({"tv": runs["tv"]}, unit)
    return blended


def search(validation: CrossValidation) -> ValidationRun:
    """With the first patterns of an order, what matters is to predict those that come after them.

    A prior may fill scattered gaps well and still do that badly, so the last patterns decide.
    """
    names, unit = [*_QUICK_METHODS, *_AFTER_DCT], validation.lead.noise_unit
    if not validation.lead.operator.is_orthonormal:
        return _search_on_any_operator(validation)
    if (frontier := frontier_rows(validation.lead.operator)) is None:
        return blend(_runs(validation, names), unit)
    with validation.monitor.stage("choosing", 0.4):
        judged = _runs(validation.holding_out([frontier]), names)
    weights = weights_of(judged)
    runs = _runs(validation, [name for name in names if weights[name] or name == "nonlocal"])
    if sum(weights[name] for name in _GRADIENT_PRIORS) > 0.5:
        # A gradient prior is indifferent to some detail that no row sees, such as a chequer at a
        # corner. Started from the patches' picture, it keeps theirs.
        restarted = scampi.search(validation, runs["nonlocal"])
        for name in runs.keys() & _GRADIENT_PRIORS:
            if restarted.error < _AS_GOOD * runs[name].error:
                runs[name] = restarted
    favoured = blend(runs, unit, judged)
    # Points or fringes may lock in only with the last patterns, and the others then show that.
    rival = blend(runs, unit)
    is_locked = rival.error < _LOCKED * favoured.error and advantage(rival, favoured) > _CLEARLY
    return rival if is_locked else favoured


METHOD = Method(
    search,
    bytes_per_pixel=100,
    softening=0.0,
    keeps_bounds=True,
    couple=dct.couple,
    joins_planes=True,
    held_out_rows=_HELD_OUT_ROWS,
    is_heavy=True,
)
