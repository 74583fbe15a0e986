"""Error maps, gates that need no truth, resumed batches, scores and tables."""

import json
import shutil
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from clusters import local_cluster
from support import COMMAND, PATIENCE, in_process, posix_only, sample

from scampi_cli import load, measure, reconstruct, save


def run(words, expect=0):
    return in_process(*words.split(), expect=expect)


def lines_of(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


@pytest.mark.parametrize(("patterns", "least"), [("scrambled", 0.2), ("zigzag", 0.3)])
def test_the_map_covers_the_errors_and_finds_the_worst(patterns, least):
    covered, found = [], []
    for name in ("camera", "astronaut", "coffee"):
        image = sample(name, (64, 64)) / 255
        made = measure(image, patterns=patterns, rate=0.3, isnr=30)
        result = reconstruct(made, method="dct", error_map=True)
        np.testing.assert_array_equal(result.image, reconstruct(made, method="dct").image)
        low, high = result.predicted_rms_error_range
        assert low < np.sqrt(np.mean(result.error_map**2)) < high
        squares = (result.image - image) ** 2
        covered.append(np.mean(squares < 4 * result.error_map**2))
        found.append(
            squares[result.error_map > np.quantile(result.error_map, 0.9)].sum() / squares.sum()
        )
    assert 0.9 < np.median(covered) < 0.98
    assert np.median(found) > least


@pytest.mark.parametrize("kind", ["colour", "frames", "psf"])
def test_the_map_has_the_pictures_shape(kind):
    image = sample("coffee", (40, 48), "RGB") / 255
    image = {"colour": image, "frames": np.moveaxis(image, -1, 0)[:2], "psf": image[..., 0]}[kind]
    options = {"psf": np.ones((3, 3)) / 9} if kind == "psf" else {"rate": 0.4}
    save(measure(image, isnr=35, **options), "a.npz")
    run("reconstruct a.npz --method dct -o a.npy --error-map e.tif --diagnostics page.png")
    errors = tifffile.imread("e.tif")
    assert errors.shape == image.shape
    assert 0.4 < errors.mean() / np.std(np.load("a.npy") - image) < 2.5


def test_no_range_gives_no_map_and_fails_the_gates(photo):
    made = load("photo.npz")
    save(replace(made, _operator=measure(photo, rate=0.4, seed=1)._operator), "wrong.npz")
    words = "-o a.png --error-map e.npy --report - --min-predicted-psnr 15 --fail-on-warning"
    report = json.loads(run(f"reconstruct wrong.npz {words}", expect=1).stdout)
    assert [(gate["name"], gate["verdict"]) for gate in report["gates"]] == [
        ("min_predicted_psnr", "failed"),
        ("fail_on_warning", "failed"),
    ]
    assert "no error map" in report["warnings"][-1]
    assert not Path("e.npy").exists()
    done = run(f"reconstruct photo.npz {words}")
    low, high = json.loads(done.stdout)["validation"]["predicted_psnr_range_db"]
    assert f"predicted PSNR {low:.1f} to {high:.1f} dB" in done.stderr
    run(f"reconstruct photo.npz -o a.png --min-predicted-psnr {low + 0.01}", expect=1)


def _batch(count):
    for at in range(count):
        save(
            measure(sample("camera", (48, 48)), rate=0.1 + at / count / 2, isnr=30), f"{at:02d}.npz"
        )
    names = " ".join(f"{at:02d}.npz" for at in range(count))
    return f"reconstruct {names} -o out/ --report runs.jsonl --min-predicted-psnr 21.5"


def _timeless(reports):
    return [{**one, "seconds": None} for one in reports]


@pytest.fixture
def workers(request):
    if request.param != " --scheduler":
        yield request.param
        return
    with local_cluster() as (address, _):
        yield f" --scheduler {address}"


@posix_only
@pytest.mark.parametrize("workers", ["", " --jobs 2", " --scheduler"], indirect=True)
def test_a_killed_batch_resumes_to_what_one_run_gives(workers):
    words = _batch(24) + workers
    run(words, expect=1)
    whole = lines_of("runs.jsonl")
    shutil.rmtree("out")
    Path("runs.jsonl").unlink()
    with subprocess.Popen([*COMMAND, *words.split(), "-q"], stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + PATIENCE
        while not Path("runs.jsonl").exists() and time.monotonic() < deadline:
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    kept, written = lines_of("runs.jsonl"), Path("out/00.png").stat().st_mtime_ns
    with open("runs.jsonl", "a") as file:
        file.write('{"schema_version": 1, "inp')
    assert run(f"{words} --resume", expect=1).stderr.count("done already") == len(kept) > 0
    assert _timeless(lines_of("runs.jsonl")) == _timeless(whole)
    assert Path("out/00.png").stat().st_mtime_ns == written


def test_resume_does_again_what_has_changed_and_loses_nothing():
    words = _batch(4) + " --resume"
    run(words, expect=1)
    Path("out/01.png").unlink()
    shutil.copy("03.npz", "02.npz")
    assert run(words, expect=1).stderr.count("done already") == 2
    before = Path("runs.jsonl").read_bytes()
    assert "done already" not in run(f"{words} --min-predicted-psnr 5").stderr
    assert Path("runs.jsonl.2").read_bytes() == before
    Path("runs.jsonl").write_text("my notes")
    assert "no report" in run(words, expect=2).stderr
    assert Path("runs.jsonl").read_text() == "my notes"


def test_score_agrees_with_reconstruct_and_carries_on(photo):
    Path("truths").mkdir()
    for name in ("a", "small"):
        shutil.copy("photo.png", f"truths/{name}.png")
    ours = json.loads(run("reconstruct photo.npz -o a.npy --truth photo.png --report -").stdout)
    imageio.imwrite("small.png", photo[:9])
    done = run("score small.png a.npy photo.png --truth truths --report s.jsonl", expect=2)
    assert [one["status"] for one in lines_of("s.jsonl")] == ["bad_input", "ok", "bad_input"]
    assert lines_of("s.jsonl")[1]["metrics"] == ours["metrics"]
    assert done.stdout.decode().splitlines()[-1].split()[:2] == [
        "mean",
        f"{ours['metrics']['psnr_db']:.2f}",
    ]
    run("score a.npy --truth photo.png --min-psnr 60", expect=1)


def test_a_sweeps_table_has_a_row_for_each_rate_and_noise_level(photo):
    run("sweep photo.png --rate 0.1,0.3 --isnr 20,40 --method dct,direct -o study")
    heading, _, *rows = (
        line.split(" | ") for line in Path("study/table.md").read_text().splitlines()
    )
    assert (heading[1:3], heading[-2], len(rows)) == (["rate", "ISNR dB"], "SSIM", 8)
    assert float(rows[0][-2]) == pytest.approx(
        lines_of("study/runs.jsonl")[0]["metrics"]["ssim"], abs=1e-3
    )


def test_the_papers_parameters_end_the_help():
    text = run("reconstruct --help").stdout.decode()
    assert text.index("--error-map") < text.index("--jobs N") < text.index("--omega")
    assert text.count("ARCHIVE...") == 1
