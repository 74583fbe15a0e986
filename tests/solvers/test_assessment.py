"""Noisy scans: the steps after the iteration keep the picture, and the set-up is not blamed."""

from dataclasses import replace

import numpy as np
import pytest
import scenes
import set_ups
from scenes import error_db
from scipy import ndimage
from support import sample

from scampi_cli import import_readings, measure, reconstruct


def is_blamed(result):
    return any("not match" in warning for warning in result.warnings)


@pytest.mark.parametrize("noise_variance", [None, "auto"])
def test_a_noisy_haar_scan_keeps_its_noise_out(noise_variance):
    """Its plain inverse has a PSNR of about 10 dB."""
    image = sample("camera", (256, 256)) / 255
    made = measure(image, patterns="haar", isnr=30)
    result = reconstruct(made, method="dct", noise_variance=noise_variance)
    assert error_db(result.image, image) < -22
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(3))
def test_a_haar_scan_that_is_only_noisy_is_not_blamed(seed):
    random, image = np.random.RandomState(seed), sample("camera", (128, 128)) / 255
    assert not is_blamed(reconstruct(scenes.scan(random, image, "haar", 0.5, 10), method="tv"))


def test_the_sums_show_that_a_pale_scene_is_only_noisy():
    image = 0.9 + 0.05 * sample("camera", (64, 64)) / 255
    values = set_ups.as_shown(image, "scrambled", "pairs", 2048)
    values += np.random.RandomState(0).normal(0, 7, values.size)
    result = reconstruct(import_readings(values, shape=(64, 64), patterns="scrambled", pairs=True))
    assert result.no_prediction_reason == "nothing stands out of the noise"
    assert not is_blamed(result)


@pytest.mark.parametrize("patterns", ["zigzag", "fourier"])
def test_a_large_ordered_scan_is_not_run_twice(patterns):
    image = sample("camera", (256, 256)) / 255
    made = replace(measure(image, patterns=patterns, isnr=40), noise_variance=None)
    result, plain = (reconstruct(made, method=name) for name in ("dct", "direct"))
    assert result.iterations < 6
    assert error_db(result.image, image) < error_db(plain.image, image) - 0.7


@pytest.mark.parametrize("patterns", ["raster", "haar"])
def test_a_spike_in_a_scan_of_small_patterns_is_corrected(patterns):
    image = ndimage.gaussian_filter(sample("camera", (32, 32)) / 255, 1)
    made = measure(image, patterns=patterns, measurements="all", noise_variance=1e-7)
    y = made.y.copy()
    y[700] += 3 if patterns == "raster" else 0.5
    result = reconstruct(replace(made, y=y, value_range=None))
    assert result.corrections == {"outliers": [700]}
    assert error_db(result.image, image) < -40


@pytest.mark.parametrize(("noise", "advice"), [(0.1, "auto"), (0.01, None)])
def test_patches_are_advised_for_soft_marks_in_a_noisy_raster_scan(noise, advice):
    random = np.random.RandomState(1)
    marks = ndimage.gaussian_filter(scenes.target(random, (64, 64), "bars"), 1.5)
    image = 1 - marks / marks.max() / 2
    y = (image + random.normal(0, noise, marks.shape)).ravel()
    made = import_readings(y, shape=(64, 64), patterns="raster")
    result = reconstruct(made)
    if advice:
        advised = reconstruct(made, method=advice)
        assert error_db(advised.image, image) < error_db(result.image, image) - 1
    assert result.parameters.get("better_method") == advice
