"""A scene that moves or changes during a scan."""

import functools
import json
import re

import numpy as np
import pytest
from scenes import error_db
from scipy import ndimage
from support import in_process, refused, sample

from scampi_cli import import_readings, measure, reconstruct, save
from scampi_cli.sensing.operators.moving import MovingOperator
from scampi_cli.solvers.fidelity.operator import FastOperator

SHAPE, COUNT, PARTS = (32, 32), 512, 64
FINE = sample("astronaut", (96, 96)) / 255
COURSES = {
    "steady": lambda time: np.array([2.0, -1.5]) * (time - 0.5),
    "curved": lambda time: 1.2 * np.array([np.sin(5 * (time - 0.5)), np.cos(5 * (time - 0.5)) - 1]),
    "jolt": lambda time: np.array([-1.4, 2.2]) * (time > 0.7),
}


def seen(shift=(0, 0), fine=FINE):
    moved = ndimage.shift(fine, 3 * np.array(shift), order=1, mode="nearest")
    return moved.reshape(32, 3, 32, 3).mean(axis=(1, 3))


@functools.cache
def patterns(name):
    if name == "masks":
        return 1.0 * (np.random.RandomState(0).rand(COUNT, 1024) < 0.5)
    operator = measure(seen(), measurements=COUNT, patterns=name).operator
    return 32 * np.array([operator.rmatvec(one) for one in np.eye(COUNT)])


def readings(scene_at, rows):
    parts = enumerate(np.split(rows, PARTS))
    y = np.concatenate([part @ scene_at((at + 0.5) / PARTS).ravel() for at, part in parts])
    return y + np.random.RandomState(1).normal(0, 0.05, y.size)


def scan(scene_at, name="scrambled", pairs=False):
    rows, options = patterns(name), {"patterns": name}
    if name == "masks":
        options = {"matrix": rows}
    if pairs:
        rows = np.stack([1 + rows, 1 - rows], axis=1).reshape(-1, 1024) / 2
    return import_readings(readings(scene_at, rows), shape=SHAPE, pairs=pairs, **options)


@pytest.mark.parametrize("fineness", [1, 2])
@pytest.mark.parametrize("camera", [{}, {"matrix": np.random.RandomState(0).rand(30, 120)}])
def test_the_shifted_operator_against_whole_shifts_and_its_adjoint(camera, fineness):
    random = np.random.RandomState(0)
    still = measure(np.ones((10, 12)), **camera)._operator
    path = random.randint(-2, 3, (3, 2))[random.randint(3, size=still.count)]
    operator, scene = (
        MovingOperator(still, path, fineness),
        random.rand(10 * fineness, 12 * fineness),
    )
    shifted = (ndimage.shift(scene, fineness * one, order=0, mode="nearest") for one in path)
    means = (one.reshape(10, fineness, 12, fineness).mean(axis=(1, 3)) for one in shifted)
    means, y = np.array(list(means)), operator.forward(scene)
    light = np.unique(means.mean(axis=(1, 2))).mean()
    expected = [still.forward(one - one.mean() + light)[at] for at, one in enumerate(means)]
    np.testing.assert_allclose(y, expected, atol=1e-4)
    assert np.sum(scene * operator.adjoint(y)) == pytest.approx(y @ y, rel=1e-5)
    fast = FastOperator(operator.shape, operator.fast_form())
    np.testing.assert_allclose(rows := fast.forward(scene.ravel()), fast.convert(y), atol=1e-3)
    assert scene.ravel() @ fast.adjoint(rows) == pytest.approx(rows @ rows, rel=1e-4)


@pytest.mark.parametrize(
    ("course", "name", "pairs"),
    [
        ("steady", "scrambled", True),
        ("curved", "scrambled", False),
        ("jolt", "scrambled", False),
        ("steady", "masks", False),
    ],
)
def test_a_scene_that_slides_is_followed(course, name, pairs):
    made = scan(lambda time: seen(COURSES[course](time)), name, pairs)
    result, left = reconstruct(made), reconstruct(made, correct="none")
    # Under masks of 0 and 1, the light that crosses the border is a drift.
    assert result.corrections.keys() - {"drift" if name == "masks" else ""} == {"motion"}
    assert not result.warnings
    path = np.array(result.corrections["motion"])
    expected = list(map(COURSES[course], np.linspace(0, 1, len(path))))
    assert np.quantile(np.hypot(*(path - expected).T), 0.9) < 0.45
    assert error_db(result.image, seen()) < error_db(left.image, seen()) - 2


def test_colours_share_their_path():
    colours = np.moveaxis(sample("astronaut", (96, 96), "RGB"), -1, 0) / 255
    y = [
        readings(lambda t, own=own: seen(COURSES["jolt"](t), own), patterns("scrambled"))
        for own in colours
    ]
    made = import_readings(y, shape=SHAPE, patterns="scrambled", frames="rows", planes="rgb")
    result = reconstruct(made, method="dct", max_iter=6)
    assert result.image.shape == (32, 32, 3)
    np.testing.assert_allclose(result.corrections["motion"][-1], [-1.4, 2.2], atol=0.35)


def test_an_object_that_enters_is_named_with_its_time_and_fails_the_gate():
    later = seen()
    later[16:28, 4:16] = 0
    save(scan(lambda time: later if time > 0.65 else seen()), "a.npz")
    said = in_process(*"reconstruct a.npz -o a.png --min-predicted-psnr 5".split(), expect=1).stderr
    assert abs(int(re.search(r"moved or changed.*\((\d+)% of the scan", said)[1]) - 65) < 12
    assert "--per-frame" in said


@pytest.mark.parametrize("name", ["scrambled", "masks", "zigzag"])
def test_a_still_scene_is_not_accused_nor_is_a_detectors_fault(name):
    y, time = readings(lambda _: seen(), patterns(name)), np.linspace(0, 1, COUNT)
    options = {"matrix": patterns(name)} if name == "masks" else {"patterns": name}
    for fault in (0, 8 * time**2, 3 * np.sin(300 * time), 40 * (np.arange(COUNT) % 97 == 50)):
        result = reconstruct(import_readings(y + fault, shape=SHAPE, **options), method="dct")
        assert "motion" not in result.corrections
        assert not any("moved" in warning for warning in result.warnings)


def test_the_summary_the_diagnostics_and_watch_tell_of_it():
    np.savetxt("log.txt", readings(lambda t: seen(COURSES["jolt"](t)), patterns("scrambled")))
    camera = "log.txt --shape 32x32 --patterns scrambled".split()
    in_process("import", *camera, "-o", "a.npz")
    words = "reconstruct a.npz --method dct --max-iter 8 -o a.png --diagnostics d.png"
    assert re.search(r"moved by 2\.[4-8] pixels", in_process(*words.split()).stderr)
    in_process("watch", *camera, *"--idle 0 -o live.png --report r.jsonl".split())
    with open("r.jsonl") as file:
        assert json.loads(file.readlines()[-1])["corrections"]["motion"]


def test_a_sensor_has_no_order_in_time():
    save(measure(seen(), psf=np.ones((3, 3))), "a.npz")
    refused(*"reconstruct a.npz --correct motion -o a.png".split(), saying="no order in time")
