"""Another program in a sweep, and the figures that compare it with ours."""

import csv
import json
import os
import shlex
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import imageio.v3 as imageio
import numpy as np
import psutil
import pytest
from support import COMMAND, PATIENCE, in_process, posix_only, sample, scampi

PYTHON = shlex.quote(Path(sys.executable).as_posix())
BACK_PROJECTION = """
import sys, numpy, scampi_cli
print("called", file=open("calls", "a"))
found = scampi_cli.reconstruct(scampi_cli.load(sys.argv[1]), method="direct")
numpy.save(sys.argv[2], found.image)
"""


def external(name, code):
    Path(f"{name}.py").write_text(code)
    return "--external", f"{name}={PYTHON} {name}.py {{archive}} {{output}}"


def rows(folder="out"):
    with open(Path(folder, "results.csv"), newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_it_is_scored_resumed_plotted_and_gated_like_ours(photo):
    pytest.importorskip("matplotlib")
    grid = *"sweep photo.png --isnr 20 --seed 0,1 --method direct".split(), "--plot-format", "svg"
    mine = external("mine", BACK_PROJECTION)
    scampi(*grid, *mine, "--jobs", 2, "-o", "out")
    ours, theirs = rows()[0::2], rows()[1::2]
    assert [row["method"] for row in theirs] == ["mine", "mine"]
    assert [row["psnr_db"] for row in theirs] == [row["psnr_db"] for row in ours]
    assert all(float(row["seconds"]) > 0 for row in theirs)

    summary = json.loads(Path("out/summary.json").read_text())
    spread = statistics.stdev(float(row["psnr_db"]) for row in theirs)
    assert summary["points"][1]["spread"]["psnr_db"] == pytest.approx(spread)
    assert summary["plots"] == ["nsnr.svg", "psnr.svg", "ssim.svg", "time.svg"]
    for name, label in zip(summary["plots"], ("NSNR", "PSNR", "SSIM", "Time"), strict=True):
        text = " ".join(ElementTree.parse(Path("out", name)).getroot().itertext())
        assert all(word in text for word in (label, "mine", "direct", "over 2 seeds"))

    Path("base.csv").write_bytes(Path("out/results.csv").read_bytes())
    assert "reusing 4" in in_process(*grid, *mine, "-o", "out", "--baseline", "base.csv").stderr
    assert len(Path("calls").read_text().split()) == 2
    external("mine", "import sys, numpy; numpy.save(sys.argv[2], numpy.zeros((64, 64)))")
    said = in_process(*grid, *mine, "-o", "out", "--baseline", "base.csv", expect=1).stderr
    assert "reusing 2" in said
    assert said.count("gate failed: photo.png mine") == 2


def test_its_failure_is_that_runs_alone(photo):
    save = "import sys, numpy; print('so far so good'); numpy.save(sys.argv[2], {})".format
    cases = {
        "crash": ("print('x\\n' * 10**5); raise KeyError('no weights')", "KeyError: 'no weights'"),
        "idle": ("print('so far so good')", "wrote nothing"),
        "flat": (save("numpy.ones(4096)"), "shape (4096,), not (64, 64)"),
        "nan": (save("numpy.full((64, 64), numpy.nan)"), "NaN"),
        "objects": (save("numpy.full((64, 64), None)"), "pickled"),
        "text": ("import sys; open(sys.argv[2], 'w').write('1 2 3')", "{output}"),
    }
    options = [word for name, (code, _) in cases.items() for word in external(name, code)]
    options += ["--external", "absent=no-such-program {archive} {output}"]
    scampi(*"sweep photo.png --method direct -o out".split(), *options, expect=3)
    ours, *failed, absent = rows()
    assert ours["status"] == "ok"
    assert "could not be started" in absent["error"]
    for row, (code, reason) in zip(failed, cases.values(), strict=True):
        assert row["status"] == "failed"
        assert reason in row["error"]
        assert ("so far so good" in row["error"]) == ("so far" in code)
        assert len(row["error"]) < 1200


@posix_only
def test_no_shell_sees_its_words():
    imageio.imwrite("$(touch a) {output}.png", sample("camera", (16, 12), "RGB"))
    Path("a script.py").write_text(
        "import sys, numpy; assert sys.argv[2:] == ['; touch b', '$HOME', '{x}'];"
        "numpy.save(sys.argv[1][4:], numpy.full((16, 12, 3), 0.5))"
    )
    command = f"mine={PYTHON} 'a script.py' out={{output}} '; touch b' $HOME {{x}}"
    in_process(
        "sweep", "$(touch a) {output}.png", *"--method direct -o out --external".split(), command
    )
    assert not {"a", "b"} & set(os.listdir())


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("python mine.py {output}", "plain name"),
        ("DCT=mine {output}", "another method"),
        ("mine=mine {archive}", "must name {output}"),
        ("mine=", "must name {output}"),
        ("mine=mine '{output}", "quotes"),
    ],
)
def test_bad_commands_are_refused(photo, text, saying):
    done = in_process("sweep", "photo.png", "--external", text, "-o", "out", expect=2)
    assert saying in done.stderr
    assert not Path("out").exists()


@posix_only
@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interruption_stops_it_and_its_children(photo, jobs):
    slow = external(
        "slow",
        "import os, signal, subprocess, sys; signal.signal(signal.SIGINT, signal.SIG_IGN)\n"
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)'])\n"
        "print(os.getpid(), child.pid, file=open('ids', 'w'), flush=True); child.wait()",
    )
    Path("temporary").mkdir()
    sweep = subprocess.Popen(
        [*COMMAND, *f"sweep photo.png --method direct --jobs {jobs} -o out".split(), *slow],
        env={**os.environ, "TMPDIR": str(Path("temporary").absolute())},
        stderr=subprocess.PIPE,
    )
    deadline = time.monotonic() + PATIENCE
    while not (Path("ids").exists() and Path("ids").read_text().endswith("\n")):
        assert sweep.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)
    started = [psutil.Process(int(number)) for number in Path("ids").read_text().split()]
    sweep.send_signal(signal.SIGINT)
    assert sweep.communicate(timeout=PATIENCE)[1].strip() == b"interrupted"
    assert sweep.returncode == 130
    _, left = psutil.wait_procs(started, timeout=2)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in left)
    assert not os.listdir("temporary")


def test_plots_of_a_smaller_grid_are_not_left_behind(photo):
    pytest.importorskip("matplotlib")
    grid = "sweep photo.png --method direct -o out --rate".split()
    in_process(*grid, "0.2", "--plot-format", "pdf")
    assert Path("out/time.pdf").read_bytes().startswith(b"%PDF")
    in_process(*grid, "0.2,0.4")
    drawn = {name for name in os.listdir("out") if name.endswith((".png", ".pdf"))}
    assert drawn == {"nsnr.png", "nsnr.pdf", "psnr.png", "ssim.png", "time.png"}


@pytest.mark.parametrize(("kind", "start"), [("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_diagnostics_as_vectors(photo, kind, start):
    pytest.importorskip("matplotlib")
    in_process("reconstruct", "photo.npz", "-o", "out.png", "--diagnostics", f"page.{kind}")
    assert Path(f"page.{kind}").read_bytes().startswith(start)


def test_score_fits_crops_and_takes_a_peak(photo):
    metrics = pytest.importorskip("skimage.metrics")
    truth = photo / 255
    theirs = 40 * (truth + np.random.default_rng(0).normal(0, 0.03, truth.shape)) + 7
    theirs[:3] = 1000
    np.save("theirs.npy", theirs)

    def scored(options, **expected):
        command = f"score theirs.npy --truth photo.png --report - {options}"
        done = in_process(*command.split(), **expected)
        return json.loads(done.stdout) if done.stdout else done.stderr

    inner, inner_truth = theirs[3:-3, 3:-3], truth[3:-3, 3:-3]
    gain, level = np.polyfit(inner.ravel(), inner_truth.ravel(), 1)
    report = scored("--fit affine --crop 3 --peak 2")
    assert (report["fit"]["gain"], report["fit"]["level"]) == pytest.approx((gain, level))
    assert (report["peak"], report["warnings"]) == (2, [])
    pair = inner_truth, gain * inner + level
    psnr = metrics.peak_signal_noise_ratio(*pair, data_range=2)
    ssim = metrics.structural_similarity(
        *pair, data_range=2, gaussian_weights=True, use_sample_covariance=False
    )
    assert (report["metrics"]["psnr_db"], report["metrics"]["ssim"]) == pytest.approx((psnr, ssim))
    gain = np.sum(inner * inner_truth) / np.sum(inner**2)
    assert scored("--fit gain --crop 3")["fit"] == {
        "kind": "gain",
        "gain": pytest.approx(gain),
        "level": 0,
    }
    assert "--fit gain" in scored("--crop 3")["warnings"][0]
    assert "give 31 or less" in scored("--crop 32", expect=2)["error"]
    assert "above 0" in scored("--peak 0", expect=2)
