"""Real detectors: what a fault still costs, and how often a result is wrong with no warning."""

import functools
import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import scenes
import set_ups
from scenes import error_db

from scampi_cli import reconstruct

from .tables import header, row

PATTERNS = ("scrambled", "zigzag", "0/1", "complete")
DRAWS, GUARDED = 20, 300


def in_processes(work, cases):
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(work, cases))


def _draw(patterns, seed):
    random = np.random.RandomState(seed)
    side = 32 if patterns == "0/1" else random.choice([32, 64, 64, 128])
    kind, image = scenes.scene(random, (side, side))
    return random, kind, image, scenes.scan(random, image, patterns, random.choice([0.25, 0.5]), 30)


def _costs(patterns, seed):
    """For each fault: the loss, how much of it was reported rightly, and the false outliers."""
    random, _, image, made = _draw(patterns, seed)
    clean, found = error_db(reconstruct(made, correct="none", threads=1).image, image), []
    for fault in scenes.FAULTS:
        faulty, size = scenes.with_fault(random, made, image, fault)
        result = reconstruct(faulty, threads=1)
        listed, true = (
            set(result.corrections.get("outliers", ())),
            set(size) if np.ndim(size) else set(),
        )
        is_right = (
            abs(result.corrections.get(fault, 0) / size - 1) < 1 / 3
            if fault in ("offset", "drift")
            else len(listed & true) / len(true)
            if true
            else bool(result.corrections) == (fault != "none")
        )
        found.append((error_db(result.image, image) - clean, is_right, len(listed - true)))
    return found


def faults():
    costs = np.array(
        [in_processes(functools.partial(_costs, one), range(DRAWS)) for one in PATTERNS]
    )
    header("Loss in dB: mean (median, worst)", *PATTERNS)
    for at, fault in enumerate(scenes.FAULTS):
        row(
            fault,
            *(f"{c.mean():.2f} ({np.median(c):.2f}, {c.max():.1f})" for c in costs[:, :, at, 0]),
        )
    header("Reported rightly (most false outliers)", *PATTERNS)
    for at, fault in enumerate(scenes.FAULTS):
        row(fault, *(f"{c[:, 1].mean():.0%} ({c[:, 2].max():.0f})" for c in costs[:, :, at]))


def _untold(case):
    _, kind, image, made = _draw(*case)
    results = [
        reconstruct(one, method="dct", threads=1)
        for one in (made, replace(made, noise_variance=None))
    ]
    errors = [error_db(result.image, image) for result in results]
    misses = [
        e - 20 * np.log10(r.predicted_rms_error or np.nan)
        for e, r in zip(errors, results, strict=True)
    ]
    return kind == "photograph", errors[1] - errors[0], *misses


def untold():
    header(
        "Patterns, scenes",
        "Cost of no Δ: mean, worst",
        "Miss of the prediction: rms, too high, too low",
        "The same with no Δ",
    )
    for patterns in ("zigzag", "complete", "tiles"):
        figures = np.array(in_processes(_untold, itertools.product([patterns], range(2 * DRAWS))))
        for title, photographs in (("photographs", 1), ("lab targets", 0)):
            _, costs, *misses = figures[figures[:, 0] == photographs].T
            cells = (
                f"{np.sqrt(np.nanmean(m**2)):.1f}, {np.nanmax(m):.1f}, {-np.nanmin(m):.1f}"
                for m in misses
            )
            row(f"{patterns}, {title}", f"{costs.mean():.2f}, {costs.max():.1f}", *cells)


def guard():
    verdicts = in_processes(scenes.judged, range(GUARDED))
    worse = [f"{words}: {loss:.1f} dB" for words, loss, _ in verdicts if loss > 0.1]
    silent = [f"{words}: {short:.1f} dB" for words, _, short in verdicts if short > 4]
    header("Random cases", "Worse than `direct`", "Over 4 dB below the prediction, with no warning")
    row(GUARDED, len(worse), len(silent))
    print(
        "", *(f"- worse, {one}" for one in worse), *(f"- silent, {one}" for one in silent), sep="\n"
    )


def identify():
    verdicts = in_processes(set_ups.is_identified, range(1000, 1200))
    header("Random scans", "Count", "Right one first", "Wrong, yet convincing")
    for title, has_stars in (("Photographs and lab targets", False), ("Star fields", True)):
        found = np.array([one[1:] for one in verdicts if ("stars" in one[0]) == has_stars])
        row(title, len(found), found[:, 0].sum(), np.sum(~found[:, 0] & found[:, 1]))
