"""Scans that an earlier release got wrong, each of which stands for a kind."""

import json
import shutil

import numpy as np
import pytest
from support import FIXTURES, in_process

PAIRS, SQUARE = "--shape 64x64 --pairs --patterns", "--shape 32x32 --patterns"


@pytest.fixture(autouse=True)
def _among_the_scans():
    shutil.copytree(FIXTURES / "cases/detectors", ".", dirs_exist_ok=True)


def solved(making, solving=""):
    in_process(*making.split(), "-o", "a.npz")
    done = in_process(*f"reconstruct a.npz -o a.npy --report - {solving}".split())
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("making", "solving", "least", "corrected"),
    [
        (f"import lag_zigzag.txt {PAIRS} zigzag", "--truth camera64.npy", 26, {"lag"}),
        (f"import coupled_zigzag.txt {PAIRS} zigzag", "--truth camera64.npy", 25.6, {"coupling"}),
        (
            "import gamma_fourier.txt --shape 64x64 --patterns fourier",
            "--truth camera64.npy",
            27.8,
            set(),
        ),
        (
            "import dead_zone.txt --shape 32x32 --indices coarse_indices.txt --basis sequency "
            "--layout column",
            "--truth scene_dead_zone.npy",
            15.66,  # as with no correction
            set(),
        ),
        (
            "measure spot.npy --patterns haar --measurements all --isnr 40 --seed 7",
            "--truth spot.npy --noise-variance auto",
            65.5,
            set(),
        ),
        (f"import lag_scrambled.txt {PAIRS} scrambled", "--truth camera64.npy", 26, {"lag"}),
        (f"import hum_scrambled.txt {PAIRS} scrambled", "--truth camera64.npy", 27, {"hum"}),
        (
            "import hum_unpaired.txt --shape 64x64 --patterns sequency",
            "--truth scene64.npy",
            38,
            {"hum"},
        ),
    ],
)
def test_only_the_real_fault_is_corrected(making, solving, least, corrected):
    report = solved(making, solving)
    assert report["metrics"]["psnr_db"] >= least
    assert set(report["corrections"]) == corrected


def test_the_sizes_of_faults_are_reported():
    lag = solved(f"import lag_scrambled.txt {PAIRS} scrambled")["corrections"]["lag"]
    assert lag == pytest.approx(0.2, rel=0.05)
    hum = solved(f"import hum_scrambled.txt {PAIRS} scrambled")["corrections"]["hum"]
    assert hum == pytest.approx([0.05, 0.1], abs=0.001)
    hum = solved("import hum_unpaired.txt --shape 64x64 --patterns sequency")["corrections"]["hum"]
    assert hum == pytest.approx([0.37], abs=0.001)


def test_a_run_of_bad_readings_is_one_event():
    report = solved("import bad_run.txt --shape 64x64 --patterns sequency", "--truth scene64.npy")
    assert report["corrections"] == {"outliers": list(range(3880, 3940))}
    assert report["metrics"]["psnr_db"] > 35


def test_detail_is_not_taken_for_noise():
    report = solved(f"import exact_zigzag.txt {SQUARE} zigzag", "--truth hubble32.png")
    assert report["metrics"]["psnr_db"] > 60
    assert not report["warnings"]


@pytest.mark.parametrize(
    ("making", "solving"),
    [
        ("measure beads64.png --patterns natural --measurements all --photons 1e8 --seed 14", ""),
        (
            "measure beads33.png --patterns haar --measurements all --photons 1e6 --seed 71",
            "--method dct",
        ),
        (f"import scaled_to_65535.txt {SQUARE} natural", ""),
    ],
)
def test_a_sound_scan_raises_no_alarm(making, solving):
    report = solved(making, solving)
    assert (report["corrections"], report["warnings"]) == ({}, [])


def test_a_scan_that_is_only_noisy_is_not_blamed():
    report = solved(f"import dim_pairs.npy {SQUARE} natural --pairs --dark 700")
    assert not any("identify" in warning for warning in report["warnings"])


def test_a_scene_of_high_contrast_is_within_its_range():
    report = solved(
        "measure hdr33.npy --patterns haar --rate 0.5", "--method dct --truth hdr33.npy"
    )
    low, high = report["validation"]["predicted_psnr_range_db"]
    assert low < report["metrics"]["psnr_db"] < high


def test_the_release_kept_no_pairing_so_the_sums_choose_it():
    report = solved(f"import lag_zigzag.txt {PAIRS} zigzag")
    with np.load("a.npz") as stored:
        np.savez("old.npz", **{key: stored[key] for key in stored if key != "meta"})
    done = in_process(*"reconstruct old.npz -o a.npy --report -".split())
    assert json.loads(done.stdout)["corrections"] == report["corrections"]
