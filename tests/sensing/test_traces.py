"""A raw trace gives what cutting it by hand would."""

import re

import numpy as np
import pytest
import set_ups
from scenes import error_db
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from support import DATA, FIXTURES, in_process, needs_data, sample

from scampi_cli import InputError, import_readings, load, reconstruct

SCENE = sample("camera", (32, 32)) / 255
SCANS = FIXTURES / "cases/detectors"


def recorded(patterns, manner, period, duty, wander=0.0, seed=0, count=400):
    """A table of the signal and the trigger, and the readings that a careful hand would cut."""
    random, light = np.random.RandomState(seed), set_ups.as_shown(SCENE, patterns, manner, count)
    turns = np.arange(light.size + 1)
    edges = period * (random.uniform(5, 30) + turns + wander * np.sin(turns / 150))
    place = np.interp(np.arange(round(edges[-1] + 20.3 * period)), edges, turns, -1, -1)
    shown = np.where((place >= 0) & (place % 1 < duty), np.r_[light, 0][place.astype(int)], 0)
    kept = np.exp(-1 / (0.04 * period))
    signal = lfilter([1 - kept], [1, -kept], shown) + 7
    signal += 0.15 * period**0.5 * random.standard_normal(signal.size)
    pulses = 5 * ((place >= 0) & (place % 1 < 0.4)) + 0.3 * random.standard_normal(signal.size)
    settled = (place >= 0) & (place % 1 >= 0.3) & (place % 1 < duty)
    by_hand = np.bincount(place[settled].astype(int), signal[settled]) / np.bincount(
        place[settled].astype(int)
    )
    return np.c_[signal, pulses], by_hand


def options_of(patterns, manner):
    own = {"steps": manner} if patterns == "fourier" else {manner: True}
    return {"shape": SCENE.shape, "patterns": patterns, "dark": 7, **own}


def error_of(made):
    return error_db(reconstruct(made, method="tv").image, SCENE)


@pytest.mark.parametrize("way", [{"trigger": 2}, {"samples": "auto"}], ids=["trigger", "auto"])
@pytest.mark.parametrize(
    ("patterns", "manner", "period", "duty", "wander"),
    [
        ("zigzag", "pairs", 6.3, 1, 0),
        ("zigzag", "pairs", 20, 0.5, 2),
        ("zigzag", "binary", 73.7, 1, 0.5),
        ("scrambled", "pairs", 500, 1, 0),
        ("scrambled", "pairs", 9.1, 0.7, 1),
        ("cake-cutting", "pairs", 250, 0.9, 0),
        ("fourier", 4, 12, 1, 0.3),
        ("fourier", 3, 31.4, 0.6, 0),
        ("haar", "pairs", 16, 1, 0),
    ],
)
def test_a_trace_is_cut_as_well_as_by_hand(way, patterns, manner, period, duty, wander):
    table, by_hand = recorded(patterns, manner, period, duty, wander)
    options = options_of(patterns, manner)
    found, wanted = (
        import_readings(table, column=1, **way, **options),
        import_readings(by_hand, **options),
    )
    assert found.y.shape == wanted.y.shape
    assert error_of(found) < error_of(wanted) + 1


def test_the_samples_show_the_noise():
    table, _ = recorded("zigzag", "pairs", 100, 1)
    made = import_readings(table, trigger=2, settle=50, **options_of("zigzag", "pairs"))
    assert made.noise_variance == pytest.approx(2 * 0.15**2 * 100 / 50 / SCENE.size, rel=0.3)


@pytest.mark.parametrize("way", ["--trigger sync", "--samples auto"])
def test_import_says_where_the_scan_is(way):
    words = f"--column diode {way} --shape 32x32 --patterns zigzag --pairs -o a.npz".split()
    said = in_process("import", SCANS / "trace.csv", *words).stderr
    assert abs(int(re.search(r"from sample (\d+)", said)[1]) - 311) <= 1
    assert "period of 12" in said
    truth = np.load(SCANS / "camera32.npy") / 100
    assert error_db(reconstruct(load("a.npz")).image / np.ptp(truth), truth / np.ptp(truth)) < -28


def test_a_clock_that_wanders_is_followed():
    options = {"shape": (32, 32), "patterns": "sequency", "pairs": True}
    image = reconstruct(
        import_readings(SCANS / "wandering_log.txt", samples="auto", **options)
    ).image
    truth = np.load(SCANS / "scene32.npy")
    assert error_db(image * truth.sum() / image.sum(), truth) < -35


@needs_data("cameras")
def test_the_tablets_log_gives_its_labs_picture():
    name = DATA / "cameras/tablet/touch-mannequin32x32_22cm_20fps_317"
    options = {"shape": (32, 32), "patterns": "sequency", "layout": "column"}
    ours = import_readings(f"{name}.csv", column=1, samples="auto", pairs=True, **options)
    theirs = import_readings(f"{name}.mat:meas", **options)
    pictures = [reconstruct(one, method="direct").image.ravel()[1:] for one in (ours, theirs)]
    assert np.corrcoef(pictures)[0, 1] > 0.8


@pytest.mark.parametrize(("level", "count"), [(0, 799), (5, 801)])
def test_a_lost_or_an_extra_edge_is_located(level, count):
    table, _ = recorded("zigzag", "pairs", 40, 1)
    edge = np.flatnonzero(np.diff(table[:, 1]) > 2.5)[300] + 1
    table[edge + 24 * bool(level) : edge + 32, 1] = level
    with pytest.raises(
        InputError, match=rf"{count} edges where 800 are due.* sample {edge // 100}"
    ):
        import_readings(table, trigger=2, **options_of("zigzag", "pairs"))


def test_a_trace_with_no_clock_or_two_starts_names_the_option_that_decides():
    options = {"samples": "auto", **options_of("zigzag", "pairs")}
    with pytest.raises(InputError, match=r"no clock.*--samples N"):
        import_readings(np.random.RandomState(0).randn(20_000), **options)
    once = recorded("zigzag", "pairs", 10, 0.6)[0][:, 0]
    twice = np.tile(once[: once.size // 10 * 10], 2)
    with pytest.raises(InputError, match=r"could start.*--skip and --count") as refusal:
        import_readings(twice, **options)
    second = int(re.search(r"or at (\d+)", str(refusal.value))[1])
    assert import_readings(twice, skip=second, count=8000, **options).y.size == 400


def test_sharp_steps_are_not_taken_for_a_harmonic():
    options = {"samples": "auto", "shape": (32, 32), "patterns": "scrambled", "pairs": True}
    trace = np.load(FIXTURES / "cases/solves/sharp_steps.npy")
    assert import_readings(trace, **options).y.size == 256


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("smoothing", [0, 0.08])
@pytest.mark.parametrize("period", [3, 3.3, 4.5, 7, 15.185, 30.37, 40, 128, 333.3, 1000])
@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_any_period_is_found(patterns, period, smoothing):
    light = set_ups.as_shown(SCENE, patterns, "pairs", 128)
    place = np.arange(round((light.size + 13.4) * period)) / period - 6.7
    signal = np.r_[light, 0][np.where((place >= 0) & (place < light.size), place, -1).astype(int)]
    signal = gaussian_filter1d(signal, smoothing * period) if smoothing else signal
    signal += 7 + np.random.RandomState(0).normal(0, 0.05, signal.size)
    options = options_of(patterns, "pairs")
    found, wanted = (
        import_readings(signal, samples="auto", **options),
        import_readings(light, **options),
    )
    assert np.linalg.norm((found.y - wanted.y)[1:]) < 0.06 * np.linalg.norm(wanted.y[1:])


def test_the_count_of_patterns_rules_out_a_period_and_the_doubt_is_named():
    """A detector that rings makes a second, smaller step in each period."""
    scene = sample("camera", (16, 16)) / 255
    light = set_ups.as_shown(scene, "scrambled", "pairs", 256)
    echo = np.diff(light, prepend=light[0])[:, None] * 0.1 * (np.arange(40) < 20)
    signal = (light[:, None] + echo).ravel() + np.random.RandomState(0).normal(0, 0.05, echo.size)
    with pytest.warns(UserWarning, match=r"period of 40.*in doubt.*could be 20"):
        made = import_readings(
            signal, samples="auto", shape=(16, 16), patterns="scrambled", pairs=True
        )
    assert made.y.size == 256
