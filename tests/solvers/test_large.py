"""The shortcuts of a large solve with no given Δ, against the same solve without them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import nsnr, sample

from scampi_cli import measure, reconstruct
from scampi_cli.solvers.corrections import screening
from scampi_cli.solvers.fidelity import plane


def as_imported(**options):
    truth = np.maximum(sample("astronaut", (400, 512)) / 255 - 0.15, 0)
    made = measure(truth, isnr=30, **options)
    return replace(made, noise_variance=None, value_range=None), truth


@pytest.mark.parametrize(
    ("method", "patterns"),
    [("scampi", "scrambled"), ("tv", "scrambled"), ("dct", "scrambled"), ("dct", "zigzag")],
)
def test_a_hurried_solve_is_nearly_as_good_in_fewer_steps(method, patterns, monkeypatch):
    made, truth = as_imported(patterns=patterns)
    hurried = reconstruct(made, method=method)
    monkeypatch.setattr(plane, "_LARGE", math.inf)
    patient = reconstruct(made, method=method)
    assert nsnr(hurried.image, truth) < nsnr(patient.image, truth) + 0.2
    assert hurried.parameters["total_iterations"] < patient.parameters["total_iterations"]
    assert hurried.parameters["nonnegative"]
    low, high = hurried.predicted_rms_error_range
    assert low < np.sqrt(np.mean((hurried.image - truth) ** 2)) < high


def test_a_given_noise_variance_takes_no_shortcut(monkeypatch):
    made = replace(as_imported()[0], noise_variance=1e-4)
    usual = reconstruct(made, method="dct", max_iter=3).image
    monkeypatch.setattr(plane, "_LARGE", math.inf)
    np.testing.assert_array_equal(usual, reconstruct(made, method="dct", max_iter=3).image)


def test_one_round_of_screening_shows_a_large_scans_faults(monkeypatch):
    monkeypatch.setattr(screening, "_DEAR", 0)
    made = measure(sample("camera", (64, 64)), patterns="zigzag", isnr=30)
    y = made.y + 0.05 * made.y[0]
    y[[300, 700]] += 0.2 * made.y[0]
    corrections = reconstruct(replace(made, y=y), method="tv").corrections
    assert corrections["outliers"] == [300, 700]
    assert corrections["offset"] == pytest.approx(0.05 * made.y[0], rel=0.05)
    assert not reconstruct(made, method="tv").corrections
