"""Video and spectral cubes."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scenes
import tifffile
from PIL import Image, ImageSequence
from scenes import error_db
from support import in_process, needs_data

from scampi_cli import InputError, import_readings, measure, reconstruct, save


def scan(frames, **options):
    made = measure(frames, **{"planes": "frames", "isnr": 30, **options})
    return replace(made, value_range=(0, 1))


def solved(made, frames, method="dct"):
    """The result, and its gain over separate planes."""
    joint, alone = (reconstruct(made, method=method, planes=way) for way in (None, "separate"))
    return joint, error_db(alone.image, frames) - error_db(joint.image, frames)


@pytest.mark.parametrize(
    ("kind", "options", "least"),
    [
        ("object", {}, 1),
        ("pan", {"fresh_patterns": True, "rate": 0.1}, 2.5),
        ("spectra", {"planes": "bands", "isnr": 10}, 0.5),
        ("unrelated", {}, -0.1),
        ("cut", {}, -0.1),
    ],
)
def test_planes_help_each_other_and_never_harm(kind, options, least):
    frames = scenes.moving(kind, 12, 48)
    result, gain = solved(scan(frames, **options), frames)
    assert gain > least
    assert sum(result.parameters["joined"].values()) == pytest.approx(1)
    predicted = [plane["predicted_psnr_db"] for plane in result.parameters["each_plane"]]
    misses = np.add(predicted, list(map(error_db, result.image, frames)))
    assert np.sqrt(np.mean(misses**2)) < 2.4


def test_the_change_between_still_frames_shows_their_noise():
    frames = np.array([scenes.moving("object", 1, 32)[0]] * 3)
    made = scan(frames, patterns="zigzag", rate=0.5, isnr=15)
    result = reconstruct(made, method="dct", noise_variance="auto")
    found = result.parameters["estimated_noise_variance"]
    assert found == pytest.approx(made.noise_variance, rel=0.35)


@needs_data("images/stacks")
def test_a_real_video_and_a_stream_that_lacks_the_all_ones_pattern():
    frames = scenes.stack("walking")
    fresh, gain = solved(scan(frames, rate=0.1, fresh_patterns=True), frames)
    assert gain > 2.5
    stream = reconstruct(scenes.as_one_stream(frames, 410), method="dct")
    assert error_db(stream.image, frames) < error_db(fresh.image, frames) + 1.5


@pytest.mark.parametrize("patterns", ["scrambled", "zigzag"])
def test_a_long_video_takes_few_steps_and_is_no_worse(patterns):
    frames = scenes.moving("pan", 64)
    made = scan(frames, patterns=patterns)
    result = reconstruct(made, method="dct")
    alone = reconstruct(replace(made, y=made.y[3::10]), method="dct", planes="separate")
    assert error_db(result.image[3::10], frames[3::10]) < error_db(alone.image, frames[3::10]) + 0.1
    steps = [one.parameters["total_iterations"] / len(one.image) for one in (result, alone)]
    assert 8 * steps[0] < steps[1]


def test_many_bands_cost_a_few_components():
    cube = scenes.moving("spectra", 300, 32)
    made = scan(cube, planes="bands", isnr=20)
    result = reconstruct(made, method="dct")
    alone = reconstruct(replace(made, y=made.y[::60]), method="dct", planes="separate")
    assert result.parameters["components"] == 3
    assert error_db(result.image[::60], cube[::60]) < error_db(alone.image, cube[::60])


def test_a_drift_does_not_become_flicker():
    frames = scenes.moving("object", 8, 32)
    made = scan(frames, rate=0.4)
    drift = 0.02 * made.y[0, 0] * (1 + np.sin(np.linspace(0, 4, made.y.size)))
    result = reconstruct(replace(made, y=made.y + drift.reshape(made.y.shape)), method="dct")
    assert "drift" in result.corrections
    clean = reconstruct(made, method="dct").image
    assert error_db(result.image, frames) < error_db(clean, frames) + 1


@pytest.mark.parametrize("level", [0, 5])
def test_a_dead_or_saturated_plane_is_named_and_spoils_no_other(level):
    frames, others = scenes.moving("object", 9, 32), np.arange(9) != 4
    made = scan(frames, rate=0.4)
    result = reconstruct(replace(made, y=np.where(others[:, None], made.y, level)), method="dct")
    assert result.parameters["dead_planes"] == [4]
    assert any("plane 4" in warning for warning in result.warnings)
    clean = reconstruct(made, method="dct").image
    errors = [error_db(image[others], frames[others]) for image in (result.image, clean)]
    assert errors[0] < errors[1] + 0.6


def test_a_method_that_cannot_join_planes_says_so():
    made = scan(scenes.moving("pan", 3, 32), fresh_patterns=True)
    assert "cannot join" in reconstruct(made, planes="joint").warnings[0]


def test_a_stream_that_ends_inside_a_frame():
    with pytest.raises(InputError, match=r"\b7\b.*--count"):
        import_readings(np.cos(np.arange(107)), shape=(8, 8), patterns="zigzag", per_frame=20)


@pytest.mark.parametrize(("planes", "axes"), [("frames", "TYX"), ("bands", "CYX")])
def test_a_stack_opens_in_imagej_and_moves_as_a_gif(planes, axes):
    frames = np.linspace(0.2, 1, 3)[:, None, None] * scenes.moving("pan", 3, 8)
    save(scan(frames, planes=planes, rate=1, isnr=None), "stack.npz")
    direct = ("reconstruct", "stack.npz", "--method", "direct", "-o")
    for name in ("out.tif", "out.gif"):
        in_process(*direct, name)
    with tifffile.TiffFile("out.tif") as stored:
        assert (stored.is_imagej, stored.series[0].axes) == (True, axes)
    with Image.open("out.gif") as gif:
        shown = [np.asarray(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    np.testing.assert_allclose(shown, 255 * frames, atol=0.51)
    report = in_process(*direct, "out.npy", "--truth", "out.tif", "--report", "-").stdout
    assert json.loads(report)["metrics"]["nsnr_db"] < -120
