"""How well the error map covers the errors, and how well `watch` chooses when to stop."""

import itertools
from dataclasses import replace

import numpy as np
import scenes
from scenes import error_db

from scampi_cli import reconstruct

from .faults import in_processes
from .tables import header, row

PATTERNS, FIRST_SEED = ("scrambled", "zigzag"), 21_000
MAPS, STOPS, LOOKS = 60, 100, 24


def _mapped(case):
    random = np.random.RandomState(case[1])
    _, image = scenes.scene(random, (64, 64))
    made = scenes.scan(random, image, case[0], random.uniform(0.15, 0.5), random.uniform(20, 40))
    result = reconstruct(
        made, method=str(random.choice(["scampi", "dct"])), error_map=True, threads=1
    )
    if result.error_map is None:
        return np.nan, np.nan
    errors = np.abs(result.image - image).ravel()
    worst = np.argsort(result.error_map, axis=None)[-errors.size // 10 :]
    return np.mean(errors < 2 * result.error_map.ravel()), np.sum(errors[worst] ** 2) / (
        errors @ errors
    )


def maps():
    header(
        "Patterns",
        "Scans with a map",
        "Covered by twice the map: median",
        "In nine scans of ten",
        "Error in its worst tenth",
    )
    for patterns in PATTERNS:
        found = np.array(
            in_processes(
                _mapped, itertools.product([patterns], range(FIRST_SEED, FIRST_SEED + MAPS))
            )
        )
        covered, marked = found[np.isfinite(found[:, 0])].T
        figures = np.median(covered), np.quantile(covered, 0.1), np.median(marked)
        row(patterns, f"{covered.size} of {MAPS}", *(f"{one:.0%}" for one in figures))


def _stopped(case):
    """As `watch` does, with a look after every few readings. The scan can reach the goal."""
    random = np.random.RandomState(case[1])
    _, image = scenes.scene(random, (32, 32))
    made = scenes.scan(random, image, case[0], 1.0, random.uniform(25, 40))
    made, looks = replace(made, noise_variance=None), []
    for count in np.geomspace(100, made.y.size, LOOKS).astype(int):
        first = np.arange(count)
        part = replace(made, y=made.y[first], _operator=made._operator.subset(first))
        result = reconstruct(part, method="dct", threads=1)
        high = (result.predicted_rms_error_range or (0, np.inf))[1]
        real, promised = -error_db(result.image, image), -20 * np.log10(high)
        looks.append((count, *(20 * np.log10(result.peak) + np.array([real, promised]))))
    counts, real, promised = np.array(looks).T
    goal = real[random.randint(LOOKS // 3, LOOKS - 3)]
    if not (promised >= goal).any():
        return np.nan, np.inf
    stop = np.argmax(promised >= goal)
    return real[stop] >= goal, counts[stop] / counts[np.argmax(real >= goal)]


def stops():
    header(
        "Patterns",
        "Scans",
        "Stopped early",
        "Short of the goal",
        "Readings over those needed: median",
    )
    for patterns in PATTERNS:
        reached, spent = np.transpose(
            in_processes(
                _stopped, itertools.product([patterns], range(FIRST_SEED, FIRST_SEED + STOPS))
            )
        )
        row(
            patterns,
            STOPS,
            np.isfinite(reached).sum(),
            np.sum(reached == 0),
            float(np.median(spent)),
        )
