"""Ways of showing and recording patterns, photon counts, and `identify`."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
import scenes
import set_ups
from scenes import error_db
from support import DATA, FIXTURES, in_process, needs_data, sample

from scampi_cli import InputError, import_readings, load, measure, reconstruct

SCENE = sample("camera", (8, 16)).astype(float)
ZIGZAG = {"shape": SCENE.shape, "patterns": "zigzag"}
PAIRS = set_ups.as_shown(SCENE, "zigzag", "pairs", SCENE.size)


def direct(made):
    return reconstruct(made, method="direct").image


@pytest.mark.parametrize("manner", ["halves", "abba"])
def test_halves_in_another_order(manner):
    readings = set_ups.as_shown(SCENE, "zigzag", manner, SCENE.size)
    made = import_readings(readings, **ZIGZAG, pairs=True, **{manner: True})
    np.testing.assert_allclose(direct(made), SCENE, atol=1e-6)


@pytest.mark.parametrize("samples", [5, 7.17])
def test_the_steps_apply_in_their_order(samples):
    starts = np.rint(samples * np.arange(PAIRS.size + 1)).astype(int)
    log = 40 - np.repeat(PAIRS, np.diff(starts))
    log[starts[:-1]] = 1e6
    options = {"samples": samples, "settle": 1, "dark": 40, "invert": True, "pairs": True}
    made = import_readings(np.r_[9, 9, log, 7], **ZIGZAG, skip=2, count=log.size, **options)
    np.testing.assert_allclose(direct(made), SCENE, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"halves": True}, "--pairs"),
        ({"pairs": True, "binary": True}, "--binary"),
        ({"pairs": True, "halves": True, "abba": True}, "--abba"),
        ({"settle": 2}, "--samples"),
        ({"steps": 3}, "Fourier"),
        ({}, "256.*128"),
    ],
)
def test_options_that_do_not_fit_are_named(options, words):
    with pytest.raises(InputError, match=words):
        import_readings(PAIRS, **ZIGZAG, **options)


@pytest.mark.parametrize(("peak", "least"), [(200, 1.5), (3, -0.3)])
def test_each_count_has_its_own_variance(peak, least):
    random, gains = np.random.RandomState(0), []
    for kind in ("beads", "cells", "letters"):
        image = scenes.target(random, (64, 64), kind)
        counts = random.poisson(image := image * peak / image.max()).ravel()
        own, one = (
            reconstruct(import_readings(counts, shape=(64, 64), patterns="raster", **noise))
            for noise in ({"counts": True}, {"noise_variance": counts.mean()})
        )
        gains.append(error_db(one.image, image) - error_db(own.image, image))
    assert np.mean(gains) > least
    assert min(gains) > -0.3


@pytest.mark.parametrize("patterns", ["scrambled", "fourier", "haar", "raster"])
def test_photons_have_the_noise_that_the_archive_states(patterns):
    image = sample("camera", (32, 32))
    noisy, clean = (measure(image, patterns=patterns, rate=1, photons=n) for n in (1e5, None))
    weights = 1 if noisy._weights is None else noisy._weights
    assert np.mean((noisy.y - clean.y) ** 2 * weights) == pytest.approx(noisy.noise_variance, 0.2)


def test_counted_pairs_need_no_variance():
    image = sample("camera", (32, 32)) / 50
    counts = np.random.RandomState(0).poisson(set_ups.as_shown(image, "scrambled", "pairs", 400))
    options = {"shape": image.shape, "patterns": "scrambled", "pairs": True}
    own, told = (
        reconstruct(import_readings(counts, **options, **noise)).image
        for noise in ({"counts": True}, {"noise_variance": image.sum() / 2})
    )
    assert error_db(own, image) < error_db(told, image) + 0.3


def test_an_archive_of_format_2_still_opens():
    made = load(FIXTURES / "archive-v2.npz")
    assert (made.y.shape, made._operator.kind, made.value_range) == ((3, 40), "haar", (0, 1))
    np.testing.assert_allclose(direct(made), np.load(FIXTURES / "archive-v2-direct.npy"), atol=1e-9)
    assert np.ptp(made._weights) > 0
    assert (made._shown[0] != made._shown[1]).any()
    assert np.isfinite(reconstruct(replace(made, value_range=None), method="dct").image).all()


@pytest.mark.parametrize("seed", range(6))
def test_identify_puts_the_right_set_up_first(seed):
    words, is_right, is_convincing = set_ups.is_identified(seed)
    assert is_right, words
    # Seed 5 is a noisy scan in natural order, which a wrong width predicts nearly as well.
    assert is_convincing or seed == 5, words


@needs_data("images")
@pytest.mark.parametrize("seed", range(6))
def test_identify_is_right_and_convincing_on_set11(seed):
    words, is_right, is_convincing = set_ups.is_identified(seed, folder="images/set11")
    assert is_right and is_convincing, words


@pytest.mark.parametrize("kind", ["noise", "shuffled"])
def test_noise_and_shuffled_readings_are_never_convincing(kind):
    random = np.random.RandomState(0)
    readings = set_ups.as_shown(sample("camera", (32, 32)), "zigzag", "signed", 512)
    np.save("y.npy", random.randn(1024) if kind == "noise" else random.permutation(readings))
    assert not json.loads(in_process("identify", "y.npy", "--json", expect=1).stdout)["convincing"]


def test_the_lines_of_identify_run_as_they_stand():
    image, name = sample("camera", (32, 32)).astype(float), "-it's a $scan.txt"
    np.savetxt(name, set_ups.as_shown(image, "cake-cutting", "abba", 1024))
    lines = in_process("identify", "-o", "sheet.png", "--", name).stdout.decode().splitlines()
    in_process(*shlex.split(lines[0])[1:], "-o", "scan.npz")
    found = direct(load("scan.npz"))
    assert min(np.abs(one - image).max() for one in (found, found.T)) < 1e-6


@needs_data("cameras")
def test_the_car_is_identified():
    first = in_process("identify", DATA / "cameras/car/readings.txt").stdout.splitlines()[0]
    assert b"--shape 32x32 --patterns natural" in first


@needs_data("cameras")
def test_the_tablet_is_identified():
    scans = DATA / "cameras/tablet/touch-hand32x32_22cm_20fps_2007.mat:measall"
    first = in_process("identify", scans).stdout.splitlines()[0]
    assert b"--shape 32x32 --patterns sequency" in first
