"""The trained prior, and the caller's own."""

import shutil

import numpy as np
import pytest
import scenes
import twins
from scenes import error_db
from support import FIXTURES, sample

from scampi_cli import InputError, SolverError, measure, reconstruct
from scampi_cli.kernels import network
from scampi_cli.solvers.methods import learned

PHOTO = sample("astronaut", (64, 64))
SCAN = measure(PHOTO, isnr=30)


def denoised(noisy, deviation):
    out = np.empty(noisy.size, np.float32)
    net = network.Network(learned.layers(learned.WEIGHTS), noisy.shape)
    net.denoise(np.float32(noisy).ravel(), deviation, out)
    return out.reshape(noisy.shape)


def noisy_photo(shape):
    return sample("camera", shape) / 255 + np.random.RandomState(0).normal(0, 0.1, shape)


def test_the_kernel_gives_what_the_training_code_gave():
    example = np.load(FIXTURES / "network-example.npz")
    np.testing.assert_allclose(denoised(example["noisy"], 1.0), example["denoised"], atol=1e-3)


@pytest.mark.parametrize("shape", [(8, 8), (24, 136), (72, 40)])
def test_the_kernel_matches_its_twin(shape):
    expected = twins.network(np.load(learned.WEIGHTS), noisy := noisy_photo(shape), 0.1)
    np.testing.assert_allclose(denoised(noisy, 0.1), expected, atol=2e-5)


def test_tiles_leave_no_seam(monkeypatch):
    whole = denoised(noisy := noisy_photo((50, 410)), 0.1)
    monkeypatch.setattr(network, "_LARGEST_TILE", 200)
    assert 0 < np.abs(denoised(noisy, 0.1) - whole).max() < 2e-3


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_it_gains_on_a_small_photograph_and_keeps_its_promise(patterns):
    made = measure(PHOTO, isnr=30, patterns=patterns)
    plain, result = (reconstruct(made, method=name) for name in ("nonlocal", "learned"))
    error = error_db(result.image, PHOTO / 255)
    assert error < error_db(plain.image, PHOTO / 255) - 0.25
    assert result.parameters["candidates"]["learned"]["share"] > 0.3
    assert result.predicted_psnr_db == pytest.approx(-error, abs=2.8)


@pytest.mark.parametrize("kind", ["bars", "fringes", "stars", "code", "letters", "noise"])
def test_it_does_no_harm_to_what_is_no_photograph(kind):
    random = np.random.RandomState(1)
    image = random.randn(48, 48) if kind == "noise" else scenes.target(random, (48, 48), kind)
    made = scenes.scan(random, image, "scrambled", 0.3, 30)
    plain, result = (reconstruct(made, method=name).image for name in ("nonlocal", "learned"))
    assert error_db(result, image) < error_db(plain, image) + 0.2


@pytest.mark.parametrize("kept", [None, 0, 5000])
def test_missing_or_damaged_weights_are_named(monkeypatch, tmp_path, kept):
    if kept is not None:
        with open(shutil.copy(learned.WEIGHTS, "weights.npz"), "r+b") as file:
            file.truncate(kept)
    monkeypatch.setattr(learned, "WEIGHTS", tmp_path / "weights.npz")
    with pytest.raises(InputError, match="missing or damaged"):
        reconstruct(SCAN, method="learned")


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_the_callers_denoiser_gets_planes_of_about_0_to_1(patterns):
    seen = []

    def own(noisy, sigma):
        seen.append((noisy.dtype, noisy.shape, noisy.mean(), sigma))
        return denoised(noisy, sigma)

    made = measure(PHOTO * 1e6, isnr=30, patterns=patterns)
    result, plain = reconstruct(made, denoiser=own), reconstruct(made, method="dct")
    assert all(one[:2] == (np.float32, (64, 64)) and 0.3 < one[2] < 0.6 for one in seen)
    assert 0 < min(one[3] for one in seen) < 0.3
    assert error_db(result.image, PHOTO * 1e6) < error_db(plain.image, PHOTO * 1e6) - 0.3
    assert (result.method, result.predicted_psnr_db is None) == ("denoiser", False)


@pytest.mark.parametrize(
    ("denoiser", "error", "words"),
    [
        (lambda noisy, sigma: noisy[1:], SolverError, r"shape \(63, 64\)"),
        (lambda noisy, sigma: None, SolverError, "must return a plane"),
        (lambda noisy, sigma: noisy * np.nan, SolverError, "NaN"),
        (lambda noisy, sigma: {}["its own"], KeyError, "its own"),
        ("bm3d", InputError, "a function"),
    ],
)
def test_a_bad_denoiser(denoiser, error, words):
    with pytest.raises(error, match=words):
        reconstruct(SCAN, denoiser=denoiser)


def test_a_denoiser_takes_the_place_of_a_method():
    with pytest.raises(InputError, match="in place of method"):
        reconstruct(SCAN, method="tv", denoiser=denoised)
