import csv
from dataclasses import replace

import numpy as np
import pytest
import scenes
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, TUNED, needs_data, nsnr, paper_image, psnr, sample

from scampi_cli import InputError, measure, reconstruct
from scampi_cli.kernels.runtime.thread_pool import ThreadPool, available_cores
from scampi_cli.solvers.options import METHODS

ORDERED = ("natural", "walsh", "sequency", "zigzag", "cake-cutting")
SMALL = sample("camera", (64, 64))


def score(made, image, **options):
    return nsnr(reconstruct(made, **options).image, image)


@needs_data("images")
@pytest.mark.parametrize(
    ("options", "column", "margin"),
    [
        ({}, "scampi_oracle", 0.15),
        ({"noise_variance": "auto"}, "scampi_oracle", 0.15),
        ({"method": "grampa"}, "grampa_oracle", 0.2),
        ({"method": "tv"}, "tv_iso_oracle", 0.2),
        ({"method": "tv", "tv": "aniso"}, "tv_aniso_oracle", 0.2),
        ({"method": "dct"}, "dct_prototype", 0.1),
    ],
)
def test_self_tuning_reaches_the_oracles(options, column, margin):
    with open(DATA / "targets.csv") as file:
        natural = [row for row in csv.DictReader(file) if row["image"] != "phantom"]
    for row in natural[::5]:
        image = paper_image(row["image"])
        made = measure(image, rate=float(row["rate"]), isnr=float(row["isnr"]), stretch=True)
        assert score(made, image, **options) <= float(row[column]) + margin, row


def test_the_default_finds_zero_temperature_for_a_cartoon():
    image = sample("phantom")[::2, ::2]
    made = measure(image, rate=0.5, isnr=30)
    tuned = reconstruct(made)
    assert tuned.parameters["temperature"] == 0
    assert nsnr(tuned.image, image) < score(made, image, paper=True) - 10


def test_patch_priors_beat_gradient_priors_and_auto_finds_that():
    image = sample("brick")[:128, :128]
    made = measure(image, rate=0.2, isnr=30)
    scores = {method: score(made, image, method=method) for method in TUNED[:-2]}
    assert scores["nonlocal"] < scores["dct"] < scores["scampi"] - 2
    auto = reconstruct(made, method="auto")
    assert nsnr(auto.image, image) < min(scores.values()) + 0.3
    assert auto.parameters["chosen"] == "nonlocal"
    assert sum(entry["share"] for entry in auto.parameters["candidates"].values()) == pytest.approx(
        1
    )


@pytest.mark.parametrize("method", TUNED)
@settings(max_examples=3)
@given(scale=st.sampled_from([1e-9, 1e7, 1e-60, 1 / 255]))
def test_the_scale_of_the_readings_does_not_matter(method, scale):
    made = replace(measure(SMALL, rate=0.3, isnr=25), value_range=None)
    scaled = replace(made, y=made.y * scale, noise_variance=made.noise_variance * scale**2)
    expected = reconstruct(made, method=method).image
    assert nsnr(reconstruct(scaled, method=method).image / scale, expected) < -45


@pytest.mark.skipif(available_cores() < 2, reason="it takes two cores")
@pytest.mark.parametrize("method", TUNED)
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_threads_do_not_change_a_bit(monkeypatch, method, mode):
    made = measure(sample("coffee", (200, 230), mode), rate=0.3, isnr=30)
    one, shared = reconstruct(made, method=method, threads=1, max_iter=2).image, []
    run = ThreadPool.run
    monkeypatch.setattr(ThreadPool, "run", lambda *job: shared.append(job[0].size) or run(*job))
    assert reconstruct(made, method=method, threads=2, max_iter=2).image.tobytes() == one.tobytes()
    assert set(shared) == {2}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("patterns", ["scrambled", "zigzag", "gaussian"])
def test_every_method_leaves_out_a_reading_of_weight_zero(method, patterns):
    image = sample("camera", (24, 40))
    made = measure(image, rate=0.5, isnr=30, patterns=patterns)
    result = reconstruct(made, method=method)
    assert result.image.shape == image.shape
    assert nsnr(result.image, image) < score(made, image, method="direct") + 1e-9
    if result.stop_reason != "direct":
        spoilt, weights = made.y.copy(), np.ones_like(made.y)
        spoilt[300], weights[300] = 1e3, 0
        corrected = replace(made, y=spoilt, _weights=weights)
        assert score(corrected, image, method=method) < nsnr(result.image, image) + 0.4


def test_a_run_that_uses_up_its_iterations_says_so():
    image = sample("phantom", (128, 128))
    result = reconstruct(measure(image, rate=0.3), method="dct")
    assert result.stop_reason == "max_iter"


def test_the_tolerance_bounds_the_joint_colour_run():
    made = measure(sample("coffee", (128, 128), "RGB"), isnr=30)
    steps = reconstruct(made, method="dct", tol=10, noise_variance=1e-4, correct="none").parameters[
        "total_iterations"
    ]
    assert steps == 7 * 2 * 2  # six planes and the coupled run, each held out and then refitted


@pytest.mark.parametrize("method", [*TUNED, "direct"])
def test_degenerate_problems(method):
    for level in (0, 0.6):
        flat = np.full((9, 14), level)
        np.testing.assert_allclose(
            reconstruct(
                measure(flat, measurements="all" if method == "direct" else 30), method=method
            ).image,
            flat,
            atol=1e-5,
        )
    for shape, options in [
        ((1, 1), {}),
        ((1, 70), {}),
        ((70, 1), {"isnr": 20}),
        ((2, 3), {"rate": 1}),
        ((16, 16), {"measurements": 1}),
    ]:
        for patterns in ("scrambled", "zigzag", "gaussian"):
            image = reconstruct(
                measure(sample("camera", shape), patterns=patterns, **options), method=method
            ).image
            assert image.shape == shape
            assert np.isfinite(image).all()
    assert score(measure(SMALL, rate=1), SMALL, method=method) < -80


@pytest.mark.parametrize("patterns", ORDERED)
@pytest.mark.parametrize(
    ("name", "shape", "rate", "isnr"),
    [("camera", (64, 64), 0.25, 30), ("coffee", (40, 56), 0.6, 20)],
)
def test_ordered_patterns_are_never_worse_than_direct(patterns, name, shape, rate, isnr):
    image = sample(name, shape)
    made = measure(image, patterns=patterns, rate=rate, isnr=isnr)
    plain = score(made, image, method="direct")
    for method in TUNED:
        result = reconstruct(made, method=method)
        assert nsnr(result.image, image) < plain + 0.3, method
        if result.predicted_rms_error_range:
            assert result.predicted_psnr_db < psnr(result.image, image) + 4.5
        else:  # these skip coarse patterns, so anything may be missing
            assert patterns == "natural" and "uncertain" in result.no_prediction_reason
        assert not any("do not match" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", TUNED)
@pytest.mark.parametrize("levels", [(0, 1), (-1, 1)])
def test_two_level_matrices_do_as_well_as_gaussian_ones(method, levels):
    image = sample("camera", (32, 32))
    matrix = np.random.RandomState(0).choice(levels, (400, 1024))
    gaussian = score(measure(image, patterns="gaussian", measurements=400), image, method=method)
    assert score(measure(image, matrix=matrix), image, method=method) < gaussian + 1.5


def test_annealing_on_noisy_ordered_patterns_crosses_the_hump_in_the_error():
    image = sample("camera", (64, 64))
    made = measure(image, rate=0.75, isnr=20, patterns="zigzag")
    assert score(made, image, method="dct") < score(made, image, method="direct") - 2.5


@needs_data("images")
def test_auto_keeps_up_with_the_best_method_on_the_phantom():
    image = paper_image("phantom")
    made = measure(image, rate=0.1, isnr=40, stretch=True)
    best = min(score(made, image, method=method) for method in ("scampi", "grampa"))
    assert score(made, image, method="auto") < best + 1.5


def test_divergence_is_rolled_back_with_a_warning():
    result = reconstruct(measure(SMALL, rate=0.1, isnr=30), paper=True, omega=-4, max_iter=2000)
    assert result.stop_reason == "diverged"
    assert "rolled back" in result.warnings[0]
    assert nsnr(result.image, SMALL) < -3


@pytest.mark.parametrize("omega", [1, 2, 4])
def test_a_run_that_swings_or_grows_slowly_has_diverged_too(omega):
    image = sample("phantom", (256, 256))
    made = measure(image, rate=0.1, isnr=40)
    result = reconstruct(made, paper=True, omega=omega, temperature=0, noise_variance=1e-6)
    assert result.stop_reason == "diverged"
    assert "rolled back" in result.warnings[0]


def test_given_parameters_are_used():
    made = measure(SMALL, rate=0.4, isnr=30)
    result = reconstruct(
        made, omega=0.7, temperature=1e-4, learn_noise=False, max_iter=9, history=True
    )
    assert (result.parameters["omega"], result.parameters["temperature"]) == pytest.approx(
        (0.7, 1e-4)
    )
    assert 0 < len(result.history) == result.iterations <= 9
    assert result.history[-1]["model_noise"] == pytest.approx(made.noise_variance)
    with pytest.raises(InputError, match="--weight does not apply"):
        reconstruct(made, weight=1)


@pytest.mark.parametrize("method", ["scampi", "tv", "dct"])
@pytest.mark.parametrize(
    ("rate", "isnr", "told"),
    [(0.05, 20, None), (0.5, 40, None), (0.3, 20, "auto"), (0.05, 40, "auto")],
)
def test_the_predicted_psnr_is_near_the_real_one(method, rate, isnr, told):
    image = sample("astronaut", (256, 256))
    made = measure(image, rate=rate, isnr=isnr, seed=49)
    result = reconstruct(made, method=method, noise_variance=told)
    assert result.predicted_psnr_db == pytest.approx(psnr(result.image, image), abs=1.8)
    assert result.predicted_nsnr_db == pytest.approx(nsnr(result.image, image), abs=1.8)


@pytest.mark.parametrize("method", ["scampi", "dct"])
def test_colour_is_solved_jointly_and_separate_planes_are_as_frames(method):
    image = sample("coffee", (128, 192), "RGB")
    made = measure(image, rate=0.25, isnr=25)
    separate = reconstruct(made, method=method, planes="separate").image
    assert score(made, image, method=method) < nsnr(separate, image) - 0.3
    frames = reconstruct(replace(made, meta={}), method=method, planes="separate").image
    np.testing.assert_array_equal(np.moveaxis(frames, 0, -1), separate)


@pytest.mark.parametrize("method", ["tv", "dct", "nonlocal"])
@pytest.mark.parametrize("scene", ["photograph", "grey", "unrelated", "cartoon"])
def test_coupled_colours_are_never_worse_and_ignore_scale(method, scene):
    camera, brick, phantom = (sample(name, (60, 72)) for name in ("camera", "brick", "phantom"))
    image = {
        "photograph": sample("astronaut", (60, 72), "RGB"),
        "grey": np.dstack([camera] * 3),
        "unrelated": np.dstack([camera, brick, phantom]),
        "cartoon": np.dstack([phantom, phantom // 2, 255 - phantom]),
    }[scene]
    made = measure(image, rate=0.3, isnr=30)
    joint = reconstruct(made, method=method, threads=1).image
    assert nsnr(joint, image) < score(made, image, method=method, planes="separate") + 0.1
    tiny = replace(
        made, y=made.y * 1e-9, noise_variance=made.noise_variance * 1e-18, value_range=(0, 1e-9)
    )
    assert nsnr(1e9 * reconstruct(tiny, method=method).image, image) == pytest.approx(
        nsnr(joint, image), abs=0.1
    )


@pytest.mark.parametrize("patterns", ["scrambled", "gaussian"])
def test_a_wrong_seed_is_noticed(patterns):
    image = sample("camera", (48, 48))
    made, other = (measure(image, patterns=patterns, isnr=30, seed=seed) for seed in (1, 2))
    result = reconstruct(replace(other, y=made.y))
    assert "probably do not match" in result.warnings[-1]
    assert result.predicted_psnr_db is None


@pytest.mark.parametrize("name", ["camera", "brick", "phantom"])
@pytest.mark.parametrize("side", [32, 64, 128, 256])
def test_a_poor_but_right_set_up_raises_no_alarm(name, side):
    for seed in range(3):
        result = reconstruct(measure(sample(name, (side, side)), rate=0.05, isnr=10, seed=seed))
        assert not any("do not match" in warning for warning in result.warnings)


def test_without_the_all_ones_row_it_solves_and_warns():
    made = measure(SMALL, rate=0.4)
    operator = replace(made._operator, rows=made._operator.rows[1:])
    result = reconstruct(replace(made, y=made.y[1:], _operator=operator))
    assert "mean is unknown" in result.warnings[0]
    assert np.std(result.image - SMALL / 255) < 0.05


@pytest.mark.parametrize("seed", range(6))
def test_few_padded_patterns_do_not_blow_up_the_null_space(seed):
    image = scenes.photograph(np.random.RandomState(seed), (40, 48))
    made = measure(image, patterns="cake-cutting", rate=0.1 + seed / 100, isnr=30, seed=seed)
    assert score(made, image) < score(made, image, method="direct") + 0.5
