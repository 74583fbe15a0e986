"""How well the range and the error map cover the errors, and when `watch` stops."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import scenes
from scenes import error_db

from scampi_cli import reconstruct

from .faults import in_processes
from .tables import header, row

PATTERNS, FIRST_SEED = ("scrambled", "zigzag"), 61_000
RANGES, MAPS, STOPS, LOOKS = 50, 60, 100, 24


def _ranged(case):
    """dB by which the error lies above each end of its range; and whether it was corrected."""
    random = np.random.RandomState(case[1])
    _, image = scenes.scene(random, (int(random.choice([32, 64])),) * 2, scenes.SET11)
    made = scenes.scan(random, image, case[0], random.uniform(0.1, 0.5), random.uniform(20, 45))
    method = str(random.choice(["scampi", "dct"]))
    result = reconstruct(made, method=method, noise_variance="auto", threads=1)
    ends = 20 * np.log10(result.predicted_rms_error_range or (np.nan, np.nan))
    return *(error_db(result.image, image) - ends), bool(result.corrections)


def ranges():
    header(
        "Sound scans", "No range", "Within it", "Worse", "By over 3 dB", "Better",
        "Mean width, dB", "Corrected",
    )  # fmt: skip
    for at, patterns in enumerate((*PATTERNS, "fourier", "haar", "complete")):
        seeds = range(FIRST_SEED + 1000 * at, FIRST_SEED + 1000 * at + RANGES)
        low, high, corrected = np.transpose(in_processes(_ranged, [(patterns, s) for s in seeds]))
        counts = np.isnan(low), (low >= 0) & (high <= 0), high > 0, high > 3, low < 0
        width = f"{np.nanmean(low - high):.1f}"
        row(f"{RANGES} {patterns}", *map(np.sum, counts), width, int(corrected.sum()))


def _mapped(case):
    random = np.random.RandomState(case[1])
    _, image = scenes.scene(random, (64, 64), scenes.SET11)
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
    _, image = scenes.scene(random, (32, 32), scenes.SET11)
    made = scenes.scan(random, image, case[0], 1.0, random.uniform(25, 40))
    made, counts = replace(made, noise_variance=None), np.geomspace(100, made.y.size, LOOKS)

    @functools.cache
    def look(at):
        """The real PSNR, and the low end of its range."""
        first = np.arange(int(counts[at]))
        part = replace(made, y=made.y[first], _operator=made._operator.subset(first))
        result = reconstruct(part, method="dct", threads=1)
        high = (result.predicted_rms_error_range or (0, np.inf))[1]
        real, promised = -error_db(result.image, image), -20 * np.log10(high)
        return 20 * np.log10(result.peak) + np.array([real, promised])

    goal = look(random.randint(LOOKS // 3, LOOKS - 3))[0]
    needed, stop = (next((at for at in range(LOOKS) if look(at)[k] >= goal), None) for k in (0, 1))
    if stop is None:
        return np.nan, np.inf
    return look(stop)[0] >= goal, counts[stop] / counts[needed]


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
