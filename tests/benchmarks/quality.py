"""Quality, beside the peers' published figures."""

import csv
import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import scenes
from support import DATA, nsnr, paper_image, psnr, sample

from scampi_cli import measure, reconstruct
from scampi_cli.files.lab.masks import read_matrix
from scampi_cli.files.pictures.reader import read_picture
from scampi_cli.kernels.network import Network
from scampi_cli.solvers.methods import learned

from .tables import header, row

COLUMNS = [
    ("`--paper`", {"paper": True}, "scampi_paper"),
    ("`scampi`", {}, "scampi_oracle"),
    ("`grampa`", {"method": "grampa"}, "grampa_oracle"),
    ("`tv` aniso", {"method": "tv", "tv": "aniso"}, "tv_aniso_oracle"),
    ("`tv`", {"method": "tv"}, "tv_iso_oracle"),
    ("`dct`", {"method": "dct"}, None),
    ("`nonlocal`", {"method": "nonlocal"}, "bm3d_vamp"),
    ("`learned`", {"method": "learned"}, None),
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


def paper_cases():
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
    planes = (read_picture(str(path)) for path in sorted(DATA.glob("images/set11/*.tif")))
    images = [np.rint(255 * one.prepared(gray=True).planes[0]).astype(np.uint8) for one in planes]

    def mean_psnr(**options):
        def score(image):
            return psnr(
                reconstruct(measure(image, **options), method="auto", threads=1).image, image
            )

        return float(np.mean(list(side_by_side(score, images))))

    header("`auto` on Set11, PSNR in dB", "10%", "25%")
    matrices = (read_matrix(str(DATA / f"images/set11/phi_0_{n}_1089.mat")) for n in (10, 25))
    row("Its matrix on 33×33 tiles", *(mean_psnr(matrix=one, block=33) for one in matrices))
    row("Scrambled patterns", *(mean_psnr(rate=rate) for rate in (0.1, 0.25)))
    network, scores = learned.layers(learned.WEIGHTS), []
    for image in images:
        noisy = np.float32(image + np.random.RandomState(0).normal(0, 25, image.shape)).ravel()
        Network(network, image.shape).denoise(noisy, 25.0, out := np.empty_like(noisy))
        scores.append(psnr(out.reshape(image.shape).clip(0, 255) / 255, image))
    print(f"\nThe network alone denoises it at σ = 25 to {np.mean(scores):.2f} dB.")


def learned_prior():
    def gain(case):
        image, options = case
        made = measure(image, **{"isnr": 30, **options})
        plain, auto = (reconstruct(made, method=name, threads=1) for name in ("nonlocal", "auto"))
        return nsnr(plain.image, image) - nsnr(auto.image, image)

    random, photographs = np.random.RandomState(0), ("camera", "astronaut", "coffee")
    rates = [{"rate": 0.1, "isnr": 40}, {"rate": 0.5, "isnr": 20}]
    groups = {"Photographs, full size": itertools.product(map(sample, photographs), rates)}
    for side, patterns in itertools.product((64, 128), ("scrambled", "zigzag")):
        images = [scenes.photograph(random, (side, side), scenes.SET11) for _ in range(10)]
        groups[f"Photographs, {side}×{side}, {patterns}"] = [
            (i, {"patterns": patterns}) for i in images
        ]
    for patterns in ("scrambled", "zigzag"):
        images = [scenes.target(random, (64, 64), kind) for kind in scenes.TARGETS]
        images += [random.randn(64, 64), images[2] - images[1]]
        groups[f"Lab targets and noise, {patterns}"] = [(i, {"patterns": patterns}) for i in images]
    header("Gain of `auto` over `nonlocal`, dB", "Mean", "Least")
    for title, cases in groups.items():
        gains = np.array(list(side_by_side(gain, cases)))
        row(title, gains.mean(), gains.min())


def colour():
    cases = list(itertools.product(("astronaut", "coffee"), (0.1, 0.25)))
    header("Gain of joint colour, dB", *(f"{name}, {rate}" for name, rate in cases), "Mean")
    for method in ("scampi", "tv", "dct", "nonlocal", "auto"):

        def gain(case, method=method):
            image = sample(case[0], (256, 256), "RGB")
            made = measure(image, rate=case[1], isnr=30)
            separate, joint = (
                reconstruct(made, method=method, planes=planes, threads=1).image
                for planes in ("separate", "joint")
            )
            return nsnr(separate, image) - nsnr(joint, image)

        gains = list(side_by_side(gain, cases))
        row(f"`{method}`", *gains, np.mean(gains))


def patterns():
    families = ("scrambled", "zigzag", "cake-cutting", "fourier", "haar", "sequency")
    images = [sample(name, (64, 64)) for name in ("camera", "astronaut", "coffee")]
    header("Rate, photons in all", *families)
    for rate, light in itertools.product((0.1, 0.25, 0.5), (1e8, 1e11)):

        def score(family, rate=rate, light=light):
            """Each is shown as two pictures for each unknown, so they share the time alike."""
            options = {"rate": rate, "photons": light / (2 * rate * 64 * 64), "patterns": family}
            solved = (
                reconstruct(measure(i, **options), method="learned", threads=1) for i in images
            )
            return f"{np.mean(list(map(psnr, (one.image for one in solved), images))):.1f}"

        row(f"{rate}, {light:g}", *side_by_side(score, families))
