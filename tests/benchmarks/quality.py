"""Quality, beside the targets and the peers' published figures."""

import csv
import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from support import DATA, ROOT, TUNED, nsnr, paper_image, psnr, sample

from scampi_cli import measure, reconstruct
from scampi_cli.files.lab.readings import read_matrix
from scampi_cli.files.pictures.reader import read_picture

from .tables import header, row

COLUMNS = [
    ("`--paper`", {"paper": True}, "scampi_paper"),
    ("`scampi`", {}, "scampi_oracle"),
    ("`grampa`", {"method": "grampa"}, "grampa_oracle"),
    ("`tv` aniso", {"method": "tv", "tv": "aniso"}, "tv_aniso_oracle"),
    ("`tv`", {"method": "tv"}, "tv_iso_oracle"),
    ("`dct`", {"method": "dct"}, "dct_prototype"),
    ("`nonlocal`", {"method": "nonlocal"}, "bm3d_vamp"),
    ("`auto`", {"method": "auto"}, None),
]


def side_by_side(work, cases):
    """Two cases at a time, each on one thread."""
    with ThreadPoolExecutor(2) as pool:
        yield from pool.map(work, cases)


def have_images():
    if not (DATA / "images").is_dir():
        print("Skipped: SCAMPI_DATA has no images/.")
    return (DATA / "images").is_dir()


def targets():
    def scores(case):
        image = paper_image(case["image"])
        made = measure(image, rate=float(case["rate"]), isnr=float(case["isnr"]), stretch=True)
        told = [
            nsnr(reconstruct(made, threads=1, **options).image, image) for _, options, _ in COLUMNS
        ]
        untold = replace(made, noise_variance=None)
        return told, [
            nsnr(reconstruct(untold, threads=1, **COLUMNS[at][1]).image, image) - told[at]
            for at in (1, 5, 6)
        ]

    if not have_images():
        return
    with open(DATA / "targets.csv") as file:
        cases = list(csv.DictReader(file))
    header(
        "Image, rate, ISNR",
        *(name for name, *_ in COLUMNS),
        "Cost of no Δ: `scampi`, `dct`, `nonlocal`",
    )
    natural = []
    for case, (told, costs) in zip(cases, side_by_side(scores, cases), strict=True):
        cells = [
            f"{ours:.2f}" + (f" ({case[key]})" if case.get(key) else "")
            for ours, (*_, key) in zip(told, COLUMNS, strict=True)
        ]
        row(
            "{image}, {rate}, {isnr}".format(**case),
            *cells,
            ", ".join(f"{cost:.2f}" for cost in costs),
        )
        natural += [told] * (case["image"] != "phantom")
    row("Mean of the natural cases", *np.mean(natural, axis=0), "")


def set11():
    if not have_images():
        return
    paths = sorted(DATA.glob("images/set11/*.tif"))
    header("Set11 on 33×33 tiles", "`nonlocal`, PSNR in dB", "Must reach", "DP-DUN (trained)")
    for percent, floor, trained in ((10, 28.0, 29.42), (25, 33.5, 34.75)):
        matrix = read_matrix(str(DATA / f"images/set11/phi_0_{percent}_1089.mat"))

        def score(path, matrix=matrix):
            image = np.rint(255 * read_picture(str(path)).prepared(gray=True).planes[0]).astype(
                np.uint8
            )
            return psnr(
                reconstruct(
                    measure(image, matrix=matrix, block=33), method="nonlocal", threads=1
                ).image,
                image,
            )

        row(f"{percent}%", float(np.mean(list(side_by_side(score, paths)))), floor, trained)


def prediction():
    def pair(case):
        told, method, name, rate, isnr = case
        image = sample(name, (256, 256))
        made = measure(image, rate=rate, isnr=isnr, seed=len(name) + isnr)
        result = reconstruct(made, method=method, noise_variance=told, threads=1)
        return psnr(result.image, image), result.predicted_psnr_db or np.nan

    figure = Figure(figsize=(8, 4), layout="constrained")
    header("Predicted PSNR", "Runs", "Null", "Mean miss, dB", "Worst miss, dB")
    for told, title, panel in zip(
        (None, "auto"), ("Δ known", "Δ estimated"), figure.subplots(1, 2), strict=True
    ):
        misses = []
        for method, colour, marker in zip(
            ("scampi", "tv", "dct", "nonlocal"),
            ("#0072B2", "#009E73", "#E69F00", "#CC79A7"),
            "os^D",
            strict=True,
        ):
            cases = itertools.product(
                [told],
                [method],
                ("camera", "astronaut", "coffee", "brick"),
                (0.05, 0.2, 0.5),
                (20, 40),
            )
            real, predicted = np.array(list(side_by_side(pair, cases))).T
            panel.plot(real, predicted, marker, color=colour, markersize=4, label=method)
            misses += list(np.abs(predicted - real))
        row(title, len(misses), int(np.isnan(misses).sum()), np.nanmean(misses), np.nanmax(misses))
        panel.fill_between([18, 50], [16.5, 48.5], [19.5, 51.5], color="0.9", label="±1.5 dB")
        panel.set(title=title, xlabel="Real PSNR (dB)", ylabel="Predicted PSNR (dB)")
        panel.legend()
    (ROOT / "build").mkdir(exist_ok=True)
    figure.savefig(ROOT / "build/prediction.png", dpi=110)


def colour():
    cases = list(itertools.product(("astronaut", "coffee"), (0.1, 0.25)))
    header("Gain of joint colour, dB", *(f"{name}, {rate}" for name, rate in cases), "Mean")
    for method in TUNED[:-1]:

        def gain(case, method=method):
            image = sample(case[0], mode="RGB")
            made = measure(image, rate=case[1], isnr=30)
            separate, joint = (
                reconstruct(made, method=method, planes=planes, threads=1).image
                for planes in ("separate", "joint")
            )
            return nsnr(separate, image) - nsnr(joint, image)

        gains = list(side_by_side(gain, cases))
        row(f"`{method}`", *gains, np.mean(gains))


def patterns():
    families = ("scrambled", "zigzag", "cake-cutting", "sequency", "walsh", "natural")
    images = [sample(name, (64, 64)) for name in ("camera", "astronaut", "coffee")]
    header("Rate, noise variance", *families)
    for rate, variance in itertools.product((0.1, 0.25, 0.5), (1e-5, 3e-3)):

        def score(family, rate=rate, variance=variance):
            archives = [
                measure(image, rate=rate, noise_variance=variance, patterns=family)
                for image in images
            ]
            estimates = [reconstruct(made, method="auto", threads=1).image for made in archives]
            return f"{np.mean(list(map(psnr, estimates, images))):.1f}"

        row(f"{rate}, {variance:g}", *side_by_side(score, families))
