"""Which of the suspected faults the picture proves. In doubt, the readings stay as they are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...sensing.operators.base import Array
from .artefacts import UNLIT, Pictures
from .dark_runs import SHORTEST_RUN, stretches
from .fault import USUAL_COST
from .residual import Residual
from .spread_faults import Spread

# At the usual cost. Scenes are less even than a Laplace law, so this is far more than chance needs.
_AGAINST = 3  # the factor by which each like reading of the scene raises the evidence needed
_NATS, _NATS_EACH = 40.0, 2.5  # for a fault, and for each of its columns
_ALONE = 3  # times that, where the readings themselves show nothing
_SHOWS, _GLARES = 10.0, 400.0  # χ² in the readings
_PROMINENT, _PROMINENT_ALONE = 100.0, 3000.0  # χ² of an offset's point of light
_FAINT = 0.02  # of the picture's mean: a fainter outlier matters only if it glares
MOST_JUDGED, _MOSTLY_PROVEN = 64, 0.75  # events, and a fraction of them
_STANDS_OUT = 30.0  # χ²
RECURRING = 3  # outliers: after so many, another is likelier than a target that looks like one


def _is_evident(pictures: Pictures, artefact: Array, chi_square: float, needed: float) -> bool:
    """The readings may give up to half of the evidence. Without them, the picture needs more."""
    nats = pictures.evidence(artefact)
    if nats + min(chi_square / 4, needed / 2) <= needed:
        return False
    return chi_square > _SHOWS or nats > _ALONE * needed or pictures.darkening(artefact) > UNLIT


def proves_spread(
    pictures: Pictures, artefact: Array, fault: Spread, linear: Residual, cost: float
) -> bool:
    """Whether the picture proves an offset, a drift or a hum."""
    chi_square, strictness = linear.chi_square(fault.readings), cost / USUAL_COST
    needed = strictness * (_NATS + _NATS_EACH * len(fault.columns))
    if len(fault.columns) > 1 or fault.has_prior:
        return (
            _is_evident(pictures, artefact, chi_square, needed)
            and not pictures.is_needed(artefact)
            and not pictures.could_be_target(artefact)
        )
    # One pixel is lit by all Hadamard patterns, so there an offset is a single point of light.
    # It adds little to the total variation, and must stand out of its surroundings.
    prominence = _PROMINENT if chi_square > strictness * _SHOWS else _PROMINENT_ALONE
    return pictures.prominence(artefact) > strictness * prominence and (
        chi_square > strictness * _SHOWS or pictures.evidence(artefact) > needed
    )


def _events(suspects: Array) -> list[Array]:
    """Each suspect's place alone, but a run's together."""
    events = []
    for start, stop in stretches(suspects):
        places = np.arange(start, stop)
        events += [places] if places.size >= SHORTEST_RUN else list(places[:, None])
    return events


def proven_outliers(
    pictures: Pictures,
    artefact_of: Callable[[Array], Array],
    errors: Array,
    linear: Residual,
    cost: float,
    known: int = 0,
    most: int = MOST_JUDGED,
) -> Array:
    """Which of the readings that have `errors` are outliers. The largest go first.

    Each that is proven, or `known` before, makes the next likelier. Each that stands out as far and
    proves to be the scene's own makes it less likely, since fringes and codes have many.
    """
    information = linear.operator.convert.diagonal(linear.operator.testable / linear.variances)
    chi_squares, proven = errors**2 * information, np.zeros(errors.size, bool)
    events = sorted(_events(errors != 0), key=lambda places: -np.sum(errors[places] ** 2))
    events, unjudged, count = events[:most], events[most:], known

    def artefact_at(places: Array) -> Array:
        return artefact_of(np.bincount(places, errors[places], errors.size))

    strong = (places for places in events if chi_squares[places].mean() > _SHOWS)
    own = np.array([chi_squares[o].mean() for o in strong if pictures.is_needed(artefact_at(o))])
    judged = len(events)
    for _ in range(2):
        for places in events:
            artefact, chi_square = artefact_at(places), float(chi_squares[places].sum())
            alike = int(np.count_nonzero(own > chi_squares[places].mean() / 2))
            needed = max(_AGAINST**alike / (1 + count), 0.5) * _NATS * cost / USUAL_COST
            # Where the scene's own readings stand out as far, standing out is no evidence.
            shown = chi_square / places.size**0.5 if alike <= count else 0.0
            shown += 2 * _SHOWS * bool(known)  # spikes elsewhere speak for one that cannot show
            if (
                _is_evident(pictures, artefact, shown, needed)
                and (np.abs(artefact).max() > _FAINT * pictures.level or chi_square > _GLARES)
                and not pictures.is_needed(artefact, is_run=places.size > 1)
                and not pictures.could_be_target(artefact, places.size, count < RECURRING)
            ):
                proven[places], count = True, count + 1
                pictures.remove(artefact)
        if not (events := [places for places in events if not proven[places[0]]]) or not count:
            break
    for places in unjudged if count > _MOSTLY_PROVEN * judged else ():
        proven[places] = chi_squares[places].mean() > _STANDS_OUT
    # Faults of rays that cross hide each other, so those that glare are also judged together.
    if np.count_nonzero(together := (chi_squares > _GLARES) & ~proven) >= RECURRING:
        artefact = artefact_of(errors * together)
        needed = _NATS * cost / USUAL_COST + _NATS_EACH * np.count_nonzero(together)
        if pictures.evidence(artefact) > needed and pictures.own_darkening(artefact) > 2 * UNLIT:
            proven |= (chi_squares > _STANDS_OUT) & (
                np.abs(errors) > np.abs(errors[together]).min() / 2
            )
    return proven
