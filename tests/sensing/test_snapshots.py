"""Snapshot cameras, and the prior that follows motion."""

import csv
import json
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from scenes import error_db
from scipy import io, ndimage
from support import DATA, FIXTURES, TUNED, in_process, needs_data, refused, sample

from scampi_cli import import_readings, load, measure, reconstruct, save
from scampi_cli.solvers.methods import optical_flow

RANDOM = np.random.RandomState(0)
WORLD = sample("camera", (80, 96)) / 255
CLIP = np.array([ndimage.shift(WORLD, (0.6 * t, -1.3 * t))[8:56, 16:72] for t in range(12)])
CUBE = np.tensordot(
    np.abs(np.cos(np.linspace(0, 3, 7)[:, None] + [0, 1, 2])) / 3,
    np.moveaxis(sample("astronaut", (48, 56), "RGB") / 255, -1, 0),
    1,
)
MASKS = (RANDOM.rand(6, 48, 56) < 0.5).astype(np.uint8)
GREY_MASK = ndimage.gaussian_filter(1.0 * MASKS[0], 0.5)
SNAPSHOTS = np.sum(CLIP.reshape(2, *MASKS.shape) * MASKS, axis=1)
DISPERSED = sum(
    np.pad(GREY_MASK * band, ((0, 0), (2 * k, 12 - 2 * k))) for k, band in enumerate(CUBE)
)


def test_the_readings_are_the_contracts_sums_and_have_their_adjoint():
    for made, expected in (
        (measure(CLIP, masks=np.moveaxis(MASKS, 0, -1)), SNAPSHOTS),
        (measure(CUBE, masks=GREY_MASK, dispersion=2), DISPERSED),
    ):
        np.testing.assert_allclose(made.y.ravel(), expected.ravel(), atol=1e-12)
        x, y = (RANDOM.rand(side) for side in made.operator.shape[::-1])
        assert made.operator.matvec(x) @ y == pytest.approx(x @ made.operator.rmatvec(y))


@pytest.mark.parametrize("method", [*TUNED, "direct"])
def test_every_method_runs(method):
    result = reconstruct(import_readings(SNAPSHOTS[0], masks=MASKS), method=method)
    mean_frame = np.broadcast_to(CLIP[:6].mean(axis=0), MASKS.shape)
    margin = {"direct": 2, "tv": 0}.get(method, -3)
    assert error_db(result.image, CLIP[:6]) < error_db(mean_frame, CLIP[:6]) + margin
    assert not result.warnings
    assert (result.predicted_rms_error is None) == (method == "direct")


def test_following_the_motion_gains_and_its_absence_is_named(monkeypatch):
    made = import_readings(SNAPSHOTS[0], masks=MASKS)
    one, two = (reconstruct(made, method="auto", threads=count) for count in (1, 2))
    np.testing.assert_array_equal(one.image, two.image)
    monkeypatch.setattr(optical_flow, "is_installed", lambda: False)
    without = reconstruct(made, method="auto")
    assert error_db(one.image, CLIP[:6]) < error_db(without.image, CLIP[:6]) - 0.7
    assert ".[video]" in without.warnings[0]


def test_the_flow_brings_frames_onto_each_other():
    frames = CLIP[:5].astype(np.float32)
    moved = optical_flow.Flow(frames).aligned(frames, 1, 3)
    assert len(moved) == 4
    inside = np.s_[6:-6, 6:-6]
    for other, was in zip(moved, frames[[0, 2, 3, 4]], strict=True):
        assert error_db(other[inside], frames[1][inside]) < error_db(was, frames[1]) - 8


def test_single_pixel_video_follows_the_motion_too():
    made = measure(CLIP[:8, :32, :32], planes="frames", rate=0.1, isnr=40, fresh_patterns=True)
    errors = [
        error_db(reconstruct(made, method=m).image, CLIP[:8, :32, :32]) for m in ("learned", "dct")
    ]
    assert errors[0] < errors[1] - 0.5


def test_a_video_goes_from_a_mat_file_to_a_gif_with_its_truth():
    io.savemat("a.mat", {"meas": np.dstack(255 * SNAPSHOTS), "mask": np.dstack(1.0 * MASKS)})
    np.save("truth.npy", np.uint8(255 * CLIP.clip(0, 1) + 0.5))
    in_process(*"import a.mat:meas --masks a.mat:mask -o a.npz".split())
    in_process(
        *"reconstruct a.npz -o a.gif --truth truth.npy --report r.json --min-psnr 22".split()
    )
    assert len(imageio.imread("a.gif", index=None)) == 12
    report = json.loads(Path("r.json").read_text())
    low, high = report["validation"]["predicted_psnr_range_db"]
    assert low - 1 < report["metrics"]["psnr_db"] < high + 1
    assert len(report["parameters"]["each_plane"]) == 12


def test_whole_numbers_keep_their_values_in_any_file():
    levels = np.uint16(1000 * SNAPSHOTS.clip(0))
    tifffile.imwrite("y.tif", levels, photometric="minisblack")
    tifffile.imwrite("masks.tif", MASKS, photometric="minisblack")
    from_files, from_arrays = (
        import_readings("y.tif", masks="masks.tif"),
        import_readings(levels, masks=MASKS),
    )
    for made in (from_files, from_arrays):
        np.testing.assert_array_equal(made.y, levels.reshape(2, -1))
        np.testing.assert_array_equal(made._operator.masks, MASKS)


def test_a_cube_has_its_bands_and_a_sheet_of_them():
    np.save("y.npy", DISPERSED + RANDOM.normal(0, 0.003, DISPERSED.shape))
    np.save("mask.npy", GREY_MASK)
    in_process(*"import y.npy --masks mask.npy --dispersion 2 -o a.npz".split())
    in_process(*"reconstruct a.npz -o a.npy --diagnostics d.png".split())
    plain = reconstruct(load("a.npz"), method="direct").image
    assert error_db(np.load("a.npy"), CUBE) < error_db(plain, CUBE) - 2
    assert imageio.imread("d.png").shape[0] == 1430


def test_many_smooth_bands_are_also_tried_in_deep_blocks():
    cube = ndimage.zoom(CUBE, (18 / 7, 1, 1), order=1)
    result = reconstruct(measure(cube, masks=GREY_MASK, dispersion=1, isnr=45), method="dct")
    assert result.parameters["candidates"]["deep"]["share"] > 0.2


def test_pixels_that_no_mask_opens_or_no_sensor_read_are_filled_in():
    masks = MASKS.copy()
    masks[:, 20:23, 30:33] = 0
    y = np.sum(CLIP[:6] * masks, axis=0)
    y[5, 5:9] = np.nan
    save(import_readings(y, masks=masks), "a.npz")
    image = reconstruct(load("a.npz"), method="dct").image
    whole = reconstruct(import_readings(SNAPSHOTS[0], masks=MASKS), method="dct").image
    assert np.abs(image - CLIP[:6])[:, 20:23, 30:33].mean() < 0.15
    assert error_db(image, CLIP[:6]) < error_db(whole, CLIP[:6]) + 1


def test_masks_that_do_not_belong_get_a_warning_and_no_range():
    with pytest.warns(UserWarning, match="do not belong"):
        made = import_readings(SNAPSHOTS[0], masks=MASKS[:, ::-1])
    result = reconstruct(made)
    assert len(result.warnings) == 1
    assert "masks" in result.warnings[0]
    assert result.predicted_rms_error is None


@pytest.mark.parametrize(
    ("y", "masks", "more", "words"),
    [
        (SNAPSHOTS[0], MASKS[:, 1:], "", "48x56 and the masks 6x47x56"),
        (np.ones((8, 8)), np.ones((8, 8, 8)), "", "first axis or the last"),
        (DISPERSED, GREY_MASK, "--dispersion 5", "does not divide the 12 columns"),
        (DISPERSED, GREY_MASK, "", "give --dispersion"),
        (DISPERSED, MASKS, "--dispersion 2", "one mask"),
        (SNAPSHOTS[0], 0 * MASKS, "", "zeros"),
        (SNAPSHOTS[0], MASKS, "--pairs", "conflicts"),
    ],
)
def test_what_does_not_fit_is_refused(y, masks, more, words):
    np.save("y.npy", y)
    np.save("masks.npy", masks)
    refused(*f"import y.npy --masks masks.npy {more} -o a.npz".split(), saying=words)


def test_measure_and_sweep_take_masks():
    np.save("cube.npy", CUBE)
    np.save("mask.npy", GREY_MASK)
    in_process(*"measure cube.npy --masks mask.npy --dispersion 2 -o a.npz".split())
    np.testing.assert_allclose(load("a.npz").y.ravel(), DISPERSED.ravel())
    in_process(*"sweep cube.npy --masks mask.npy --dispersion 2 --isnr 40 -o s".split())
    (row,) = csv.DictReader(Path("s/results.csv").read_text().splitlines())
    assert (row["masks"], row["dispersion"]) == ("mask.npy", "2")
    assert row["status"] == "ok"


def test_a_stored_archive_of_snapshots_opens():
    made = load(FIXTURES / "archive-v4-snapshot.npz")
    assert made.image_shape == (3, 6, 8)
    np.testing.assert_allclose(made.y[0], made.operator.matvec(np.arange(144.0)))


@needs_data("cameras")
def test_the_runner_of_the_usual_benchmark():
    stored = io.loadmat(DATA / "cameras/snapshots/runner8_cacti.mat")
    made = import_readings(stored["meas"][..., 0], masks=stored["mask"])
    truth = np.moveaxis(stored["orig"], -1, 0)
    assert error_db(reconstruct(made).image / 255, truth / 255) < -33
