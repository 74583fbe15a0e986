"""A real detector's faults are corrected, and no picture is wrong with confidence."""

import json
from dataclasses import replace
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import scenes
from scenes import error_db
from support import DATA, TUNED, needs_data, refused, sample, scampi

from scampi_cli import InputError, load, measure, reconstruct

CAMERA = sample("camera", (64, 64)) / 255
# The loss in dB that is allowed, on scrambled, zigzag, 0/1 and complete scans.
ALLOWED = {
    "offset": (0.5, 0.5, 0.5, 0.5),
    "drift": (0.7, 1, 1.2, 2),
    "spikes": (1, 1, 1, 1.5),
    "dropped": (1, 1, 1, 1.5),
}
PATTERNS = ("scrambled", "zigzag", "0/1", "complete")


def loss(result, clean, image, **options):
    reference = reconstruct(clean, method=result.method, correct="none", **options)
    return error_db(result.image, image) - error_db(reference.image, image)


def shown(image, patterns="zigzag", rate=0.4, deviation=0.3):
    """The readings of each pattern's two halves, with noise."""
    operator = measure(image, patterns=patterns, rate=rate)._operator
    signed = operator.forward(image) * operator.pattern_energy**0.5
    halves = (image.sum() + np.stack([signed, -signed], axis=1)) / 2
    return halves + deviation * np.random.RandomState(1).standard_normal(halves.shape)


def imported(readings, *options, patterns="zigzag"):
    np.save("readings.npy", readings.ravel())
    scampi(
        "import",
        "readings.npy",
        "--shape",
        "64x64",
        "--patterns",
        patterns,
        *options,
        "-o",
        "scan.npz",
    )
    return load("scan.npz")


@pytest.mark.parametrize("fault", ALLOWED)
@pytest.mark.parametrize("patterns", PATTERNS)
def test_each_fault_is_found_and_costs_little(fault, patterns):
    losses = []
    for seed, name in enumerate(("camera", "astronaut", "coffee")):
        random, side = np.random.RandomState(seed), 32 if patterns == "0/1" else 64
        image = sample(name, (side, side)) / 255
        clean = scenes.scan(random, image, patterns, 0.4, 28)
        faulty, size = scenes.with_fault(random, clean, image, fault)
        result = reconstruct(faulty, method="tv")
        losses.append(loss(result, clean, image))
        if np.ndim(size):
            listed = set(result.corrections["outliers"])
            assert len(listed & set(size)) >= 0.9 * len(size)
            assert len(listed - set(size)) <= 2
        elif patterns != "0/1":  # there a small offset is hardly more than a brighter picture
            assert result.corrections[fault] == pytest.approx(size, rel=1 / 3)
        if result.predicted_rms_error:
            assert error_db(result.image, image) < 20 * np.log10(result.predicted_rms_error) + 4
    assert np.mean(losses) < ALLOWED[fault][PATTERNS.index(patterns)]


@pytest.mark.parametrize("patterns", ["natural", "sequency", "zigzag"])
@pytest.mark.parametrize("level", [0, -1], ids=["pairs", "shown as 0 and 1"])
def test_a_dark_run_is_found_among_readings_that_are_mostly_noise(patterns, level):
    made = measure(sample("astronaut", (64, 64)), patterns=patterns, measurements="all", isnr=35)
    y, run = made.y.copy(), np.arange(700, 1100)
    y[run] = level * y[0] + np.random.RandomState(0).normal(0, made.noise_variance**0.5, run.size)
    listed = set(reconstruct(replace(made, y=y), method="tv").corrections["outliers"])
    assert len(listed & set(run)) > 0.9 * run.size > 10 * len(listed - set(run))


@pytest.mark.parametrize("kind", scenes.TARGETS)
@pytest.mark.parametrize("patterns", ["scrambled", "zigzag", "complete", "fourier", "haar"])
def test_a_scenes_own_strong_readings_are_no_fault(kind, patterns):
    random = np.random.RandomState(len(kind))
    made = scenes.scan(random, scenes.target(random, (64, 64), kind), patterns, 0.3, 30)
    assert reconstruct(made, method="direct", correct="auto").corrections == {}


@pytest.mark.parametrize("patterns", ["natural", "sequency"])
@pytest.mark.parametrize("row", [17, 48])
def test_a_star_in_the_first_column_is_no_drift(patterns, row):
    image = np.zeros((64, 64))
    image[row, 0], image[30, 41] = 1, 0.6
    made = replace(measure(image, patterns=patterns, rate=1, isnr=30), noise_variance=None)
    assert reconstruct(made, method="direct", correct="auto").corrections == {}


def test_a_run_of_a_scenes_strong_readings_is_no_dark_run():
    image = np.tile(0.5 + 0.5 * np.cos(2 * np.pi * 3.7 * np.arange(64) / 64 + 2), (64, 1))
    for seed in range(4):
        assert not reconstruct(
            measure(image, patterns="natural", rate=1, isnr=30 + seed)
        ).corrections


@pytest.mark.parametrize(
    ("kind", "fault", "patterns", "allowed"),
    [
        ("pale", "dropped", "scrambled", 0.5),  # its pattern outweighs the whole scene
        ("bars", "dark run", "scrambled", 2),
        ("bars", "spikes", "scrambled", 1),
        ("bars", "dark run", "0/1", 3),
        ("photograph", "room light", "scrambled", 12),  # its quickest part remains, as noise
    ],
)
def test_gross_faults_under_random_patterns_are_not_taken_for_the_scene(
    kind, fault, patterns, allowed
):
    shape, losses = (32, 32) if patterns == "0/1" else (64, 64), []
    for seed in range(3):
        random = np.random.RandomState(seed)
        image = scenes.target(random, shape, kind) if kind == "bars" else CAMERA
        image = 0.5 + 0.5 * image if kind == "pale" else image
        clean = scenes.scan(random, image, patterns, 0.25 if kind == "pale" else 0.5, 30)
        faulty, _ = scenes.with_fault(random, clean, image, fault)
        losses.append(loss(reconstruct(faulty, method="tv"), clean, image))
    assert np.mean(losses) < allowed


def test_chance_makes_no_fault_among_very_many_readings():
    image = sample("camera")
    for seed in range(12):
        made = measure(image, rate=0.9, isnr=30, seed=seed)
        assert reconstruct(made, method="direct", correct="auto").corrections == {}


def test_noise_that_drowns_the_fine_wavelets_is_no_fault():
    made = measure(sample("astronaut", (256, 256)), patterns="haar", isnr=30)
    assert reconstruct(made, method="direct", correct="auto").corrections == {}


def test_the_peak_of_fringes_among_fourier_readings_is_no_spike():
    image = np.tile(0.5 + 0.5 * np.cos(2 * np.pi * 5.1 * np.arange(48) / 48), (48, 1))
    made = measure(image, patterns="fourier", rate=0.5, isnr=50)
    assert reconstruct(made, method="direct", correct="auto").corrections == {}


@pytest.mark.parametrize("method", TUNED)
def test_every_method_corrects_a_dark_level_and_a_dropped_reading(method):
    image = sample("astronaut", (32, 32)) / 255
    clean = measure(image, rate=0.5, isnr=30)
    y = clean.y + 0.02 * clean.y[0]
    y[200] = -clean.y[0]
    result = reconstruct(replace(clean, y=y), method=method)
    assert result.corrections["outliers"] == [200]
    assert loss(result, clean, image) < 1


@pytest.mark.parametrize("mode", ["colour", "frames", "tiles"])
def test_planes_and_tiles(mode):
    image = sample("coffee", (48, 48), "RGB") / 255
    image = {"colour": image, "frames": np.moveaxis(image, -1, 0)[:2], "tiles": image[..., 1]}[mode]
    options = {"patterns": "gaussian", "block": 16} if mode == "tiles" else {}
    clean = measure(image, rate=0.4, isnr=30, **options)
    y = clean.y + 0.1
    y.flat[y.size - 7] += 3
    result = reconstruct(replace(clean, y=y), method="dct")
    assert result.corrections["outliers"] == [y.size - 7]
    assert result.corrections["offset"] == pytest.approx(0.1, rel=0.1)
    assert loss(result, clean, image) < 0.5


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_binary_readings_under_room_light_that_went_off_for_a_while(patterns):
    readings = shown(CAMERA, patterns)[:, 0]
    clean, time = (
        imported(readings, "--binary", patterns=patterns),
        np.linspace(0, 1, readings.size),
    )
    readings = readings + CAMERA.sum() * (2 + 0.2 * np.sin(5 * time))
    readings[900:1000] = 0.3 * np.random.RandomState(0).standard_normal(100)
    imported(readings, "--binary", patterns=patterns)
    before = Path("scan.npz").read_bytes()
    done = scampi(*"reconstruct scan.npz -o out.npy --report - --diagnostics page.png".split())
    corrections = json.loads(done.stdout)["corrections"]
    assert set(range(900, 1000)) <= set(corrections["outliers"])
    assert len(corrections["outliers"]) <= 102
    assert "corrected an offset" in done.stderr
    assert error_db(np.load("out.npy"), CAMERA) < error_db(reconstruct(clean).image, CAMERA) + 1.5
    assert imageio.imread("page.png").std() > 0
    assert Path("scan.npz").read_bytes() == before


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_the_sums_of_pairs_show_the_lamp_the_room_a_spike_and_the_noise(patterns):
    halves = shown(CAMERA, patterns)
    clean, time = (
        imported(halves, "--pairs", patterns=patterns),
        np.linspace(0, 1, len(halves))[:, None],
    )
    found = reconstruct(clean)
    assert found.corrections == {}
    assert found.parameters["estimated_noise_variance"] == pytest.approx(2 * 0.09 / 4096, rel=0.2)
    fading = halves * (1 - 0.3 * time)
    fading[700, 1] += 50
    result = reconstruct(imported(fading, "--pairs", patterns=patterns))
    assert result.corrections == {"gain": pytest.approx(0.7, abs=0.01), "outliers": [700]}
    assert loss(result, clean, CAMERA) < 0.5
    lit = reconstruct(
        imported(halves + CAMERA.sum() * (2 + np.sin(4 * time)), "--pairs", patterns=patterns)
    )
    assert "gain" not in lit.corrections
    assert loss(lit, clean, CAMERA) < 0.2


def test_what_is_asked_for_is_fitted_and_nothing_else():
    clean = measure(CAMERA, isnr=30)
    faulty = replace(clean, y=clean.y + 0.3)
    assert set(reconstruct(clean, correct=["offset", "outliers"]).corrections) == {
        "offset",
        "outliers",
    }
    for options in ({"correct": "none"}, {"method": "direct"}, {"paper": True, "max_iter": 2}):
        assert reconstruct(faulty, **options).corrections == {}
    assert "offset" not in reconstruct(faulty, correct="outliers").corrections
    with pytest.raises(InputError, match="sums of pairs"):
        reconstruct(clean, correct="gain")


def test_bad_words_and_pages_are_refused(photo):
    refused(*"reconstruct photo.npz -o out.png --correct offset,dark".split(), saying="'dark'")
    refused(*"reconstruct photo.npz -o out.png --diagnostics out.png".split(), saying="two outputs")
    refused(*"reconstruct photo.npz -o out.png --diagnostics page.eps".split(), saying=".png")


def negative(made):
    return replace(made, y=-made.y)


def mostly_dark(made):
    return replace(made, y=np.where(np.arange(made.y.size) % 800 > 300, 0, made.y))


def saturated(made):
    return replace(made, y=np.minimum(made.y, np.sort(made.y)[-3]))


def too_noisy(made):
    return replace(made, noise_variance=100 * made.noise_variance)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (negative, "--invert"),
        (mostly_dark, "faulty"),
        (saturated, "saturated"),
        (too_noisy, "too high"),
    ],
)
def test_what_cannot_be_corrected_gets_a_warning_and_no_figure(spoil, words):
    result = reconstruct(spoil(replace(measure(CAMERA, isnr=30), value_range=None)))
    assert any(words in warning for warning in result.warnings)
    assert result.predicted_psnr_db is None


@pytest.mark.parametrize("patterns", ["scrambled", "natural"])
@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_the_noise_of_a_complete_scan_is_found_and_detail_is_kept(patterns, name):
    image = sample(name, (64, 64)) / 255
    made = measure(image, patterns=patterns, measurements="all", noise_variance=2e-3)
    result = reconstruct(made, method="dct", noise_variance="auto")
    assert loss(result, made, image) < 1
    assert 20 * np.log10(result.predicted_rms_error) == pytest.approx(
        error_db(result.image, image), abs=2.5
    )
    noiseless = measure(image, patterns=patterns, measurements="all")
    assert error_db(reconstruct(noiseless, noise_variance="auto").image, image) < -50


def test_noise_that_falls_as_the_scan_goes_does_no_harm():
    made = measure(CAMERA, patterns="zigzag", measurements="all")
    noise = np.random.RandomState(0).standard_normal(4096) * np.geomspace(0.05, 0.002, 4096)
    made = replace(made, y=made.y + noise, noise_variance=None)
    plain, best = (
        error_db(reconstruct(made, method=name).image, CAMERA) for name in ("direct", "auto")
    )
    assert best < plain + 0.1


@pytest.mark.parametrize("kind", ["letters", "beads"])
def test_light_is_found_to_be_positive_and_a_signed_scene_is_not(kind):
    random = np.random.RandomState(0)
    image = scenes.target(random, (64, 64), kind)
    made = scenes.scan(random, image, "scrambled", 0.15, 25)
    found, told = (
        reconstruct(replace(made, value_range=r), method="dct") for r in (None, (0, np.inf))
    )
    assert found.parameters["nonnegative"]
    assert error_db(found.image, image) < error_db(told.image, image) + 0.4
    signed = image - 0.5 * image[::-1]
    result = reconstruct(scenes.scan(random, signed, "scrambled", 0.3, 25), method="dct")
    assert not result.parameters["nonnegative"]
    assert result.image.min() < 0.5 * signed.min()


def test_an_open_range_is_stored_and_stretched():
    made = imported(shown(CAMERA), "--pairs", "--value-range", "0,inf")
    assert made.value_range == (0, np.inf)
    report = json.loads(scampi(*"reconstruct scan.npz -o out.png --report -".split()).stdout)
    assert (report["png_mapping"]["mode"], report["parameters"]["nonnegative"]) == (
        "stretched",
        True,
    )
    assert report["peak"] < 2


def test_a_stretch_ignores_a_hot_pixel_but_not_stars():
    hot, stars = CAMERA.copy(), np.zeros((64, 64))
    hot[5, 5], stars[5, 5], stars[40, 9] = 100, 100, 50
    for image, high in ((hot, CAMERA.max()), (stars, 100)):
        noise = 1e-3 * np.random.RandomState(0).standard_normal(image.shape)
        np.savez("a.npz", y=(image + noise).ravel(), shape=[64, 64], matrix=np.eye(64), block=8)
        done = scampi(*"reconstruct a.npz --method direct -o out.png --report -".split())
        assert json.loads(done.stdout)["png_mapping"]["high"] == pytest.approx(high, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"patterns": "zigzag"}, {"patterns": "cake-cutting"}, {"patterns": "gaussian", "block": 16}],
)
def test_ordered_patterns_and_tiles_have_a_prediction(options):
    misses = []
    for name in ("camera", "astronaut", "coffee"):
        for rate in (0.1, 0.4):
            image = sample(name, (64, 64)) / 255
            result = reconstruct(measure(image, rate=rate, isnr=30, **options), method="tv")
            misses.append(error_db(result.image, image) - 20 * np.log10(result.predicted_rms_error))
    assert np.sqrt(np.mean(np.square(misses))) < 2.8
    assert np.abs(misses).max() < 4


@pytest.mark.parametrize(("shape", "rate"), [((1, 256), 0.25), ((64, 64), 0.01)])
def test_few_readings_are_no_worse_than_direct(shape, rate):
    image = sample("camera", shape) / 255
    plain, best = (
        reconstruct(measure(image, rate=rate, isnr=30), method=m).image for m in ("direct", "dct")
    )
    assert error_db(best, image) < error_db(plain, image)


def test_coarse_speckle():
    blur = pytest.importorskip("scipy.ndimage").gaussian_filter
    fields = blur(np.random.RandomState(0).standard_normal((2, 300, 32, 32)), (0, 0, 0.7, 0.7))
    image = sample("camera", (32, 32)) / 255
    made = measure(image, matrix=np.sum(fields**2, axis=0).reshape(300, -1), isnr=60)
    plain, best = (
        error_db(reconstruct(made, method=name).image, image) for name in ("direct", "dct")
    )
    assert best < plain - 6


def test_a_star_field_raises_no_alarm():
    random, image = np.random.RandomState(0), np.zeros((64, 64))
    image.flat[random.choice(4096, 150)] = random.uniform(size=150) ** 3
    assert not reconstruct(measure(image, rate=0.1, isnr=30), method="dct").warnings


@pytest.mark.parametrize("kind", ["letters", "beads", "bars"])
def test_dark_tiles_tell_the_noise(kind):
    random = np.random.RandomState(0)
    made = scenes.scan(random, scenes.target(random, (96, 96), kind), "tiles", 0.3, 30)
    found = reconstruct(made, method="tv", noise_variance="auto").parameters
    assert found["estimated_noise_variance"] == pytest.approx(made.noise_variance, rel=0.3)


def test_too_high_a_noise_variance_is_named_beside_another_doubt():
    made = measure(sample("camera", (16, 16)), rate=0.24, isnr=40)
    result = reconstruct(made, method="tv", noise_variance=30)
    assert "too few" in result.no_prediction_reason
    assert "too high" in result.warnings[0]


def test_a_guess_at_the_noise_comes_with_a_warning_where_nothing_is_foretold():
    made = measure(np.random.RandomState(0).rand(64, 64), patterns="zigzag", isnr=40)
    result = reconstruct(made, method="tv", noise_variance="auto")
    assert result.predicted_psnr_db is None
    assert "--noise-variance" in result.warnings[0]


@pytest.mark.parametrize("seed", range(1000, 1016))
def test_random_cases_beat_direct_and_keep_their_promise(seed):
    words, lost, shortfall = scenes.judged(seed, sides=(32, 64), methods=("scampi", "tv", "dct"))
    assert lost < 0.1, words
    assert shortfall < 1, words


@needs_data("cameras")
def test_the_tablets_complete_frames_are_denoised():
    name = DATA / "cameras/tablet/touch-hand32x32_22cm_20fps_2007.mat"
    scampi("import", name, *"--shape 32x32 --layout column --patterns sequency -o scan.npz".split())
    made = load("scan.npz")
    frames = reconstruct(made, method="direct").image
    references = ((frames.sum(axis=0) - frames) / 32)[1::4]
    result = reconstruct(replace(made, y=made.y[1::4]), method="auto")
    gains = map(
        np.subtract,
        map(error_db, frames[1::4], references),
        map(error_db, result.image, references),
    )
    assert np.mean(list(gains)) > 0.5
    assert not result.warnings


def test_spikes_that_hide_each_other_are_found_in_turn():
    random, scene = np.random.RandomState(12), sample("camera", (32, 32)) / 255
    made = measure(scene, patterns="zigzag", rate=1, isnr=40)
    y, spikes = made.y.copy(), random.choice(np.arange(1, made.y.size), 24, replace=False)
    y[spikes] += random.uniform(0.05, 0.3, 24) * random.choice([-1, 1], 24) * y[0]
    result = reconstruct(replace(made, y=y, noise_variance=None, value_range=None), method="tv")
    assert set(spikes) <= set(result.corrections["outliers"])
    assert error_db(result.image, scene) < -40
