"""Real detectors: what a fault still costs, and how often a result is wrong with no warning."""

import functools
from concurrent.futures import ProcessPoolExecutor

import matrices
import numpy as np
import scenes
import set_ups
from scenes import error_db

from scampi_cli import import_readings, reconstruct

from .tables import header, row

PATTERNS = ("scrambled", "zigzag", "0/1", "complete")
DRAWS, GUARDED, MATRICES = 10, 200, 42
FIRST_SEED = 71_000  # no threshold was set on these


def in_processes(work, cases):
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(work, cases))


def _draw(patterns, seed):
    random = np.random.RandomState(FIRST_SEED + seed)
    side = 32 if patterns == "0/1" else random.choice([32, 64, 64, 128])
    kind, image = scenes.scene(random, (side, side), scenes.SET11)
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


def _judged_matrix(seed):
    random, kind = np.random.RandomState(seed), matrices.KINDS[seed % len(matrices.KINDS)]
    name, image = scenes.scene(random, (32, 32), scenes.SET11)
    matrix = kind(random, (32, 32))
    y = matrices.readings(random, matrix, image, random.uniform(20, 40))
    method = str(random.choice(["scampi", "dct", "auto"]))
    result = reconstruct(
        import_readings(y, matrix=matrix, shape=(32, 32)), method=method, threads=1
    )
    loss = error_db(result.image, image) - error_db(
        matrices.oracle_tikhonov(matrix, y, image), image
    )
    return f"{seed}: {name}, {kind.__name__}, {method}", loss, scenes.shortfall(result, image)


def guard():
    judged = functools.partial(scenes.judged, folder=scenes.SET11)
    verdicts = in_processes(judged, range(FIRST_SEED, FIRST_SEED + GUARDED))
    general = in_processes(_judged_matrix, range(FIRST_SEED + 2000, FIRST_SEED + 2000 + MATRICES))
    header(
        "Random cases", "Count", "Over 1 dB behind", "Over 3 dB below the range, with no warning"
    )
    for title, found in (
        ("Patterns, against `direct`", verdicts),
        ("Matrices, against Tikhonov", general),
    ):
        row(title, len(found), sum(one[1] > 1 for one in found), sum(one[2] > 3 for one in found))
    worse = [f"{words}: {loss:.1f} dB" for words, loss, _ in verdicts + general if loss > 1]
    silent = [f"{words}: {short:.1f} dB" for words, _, short in verdicts + general if short > 3]
    print(
        "", *(f"- worse, {one}" for one in worse), *(f"- silent, {one}" for one in silent), sep="\n"
    )


def _identified(seed):
    return set_ups.is_identified(seed, has_effects=seed % 2, folder=scenes.SET11)


def _is_misled(seed):
    return set_ups.is_misled(seed, scenes.SET11)


def identify():
    verdicts = in_processes(_identified, range(FIRST_SEED + 1000, FIRST_SEED + 1100))
    header("Random scans", "Count", "Right one first", "Wrong, yet convincing")
    for title, has_stars in (("Photographs and lab targets", False), ("Star fields", True)):
        found = np.array([one[1:] for one in verdicts if ("stars" in one[0]) == has_stars])
        row(title, len(found), found[:, 0].sum(), np.sum(~found[:, 0] & found[:, 1]))
    row(
        "Orders that it does not know",
        30,
        "",
        sum(in_processes(_is_misled, range(FIRST_SEED + 1000, FIRST_SEED + 1030))),
    )
