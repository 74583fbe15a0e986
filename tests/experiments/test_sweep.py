import csv
import json
import os
import shutil
import subprocess
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import imageio.v3 as imageio
import pytest
from clusters import free_address, local_cluster
from support import COMMAND, FIXTURES, PATIENCE, SAMPLES, refused, scampi

from scampi_cli.experiments.cluster import run_on_cluster
from scampi_cli.experiments.folder import SweepFolder

GRID = "sweep photo.png --rate 0.2,0.4 --isnr 20,inf --method scampi,direct".split()
SEEDS = ",".join(map(str, range(16)))
LONG = f"sweep photo.png --resize 128x128 --isnr 30 --seed {SEEDS}".split()


@pytest.fixture(autouse=True)
def _without_plots(request, tmp_path_factory, monkeypatch):
    """Drawing takes longer than these sweeps, so matplotlib is hidden unless a test `draws`."""
    if not request.node.get_closest_marker("draws"):
        (folder := tmp_path_factory.mktemp("hidden")).joinpath("matplotlib.py").write_text(
            "raise ImportError"
        )
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def rows(folder):
    with open(Path(folder, "results.csv"), newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def figures(folder):
    return [{**row, "seconds": None} for row in rows(folder)]


def save(table, name="base.csv", encoding="utf-8", **dialect):
    with open(name, "w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(table[0]), **dialect)
        writer.writeheader()
        writer.writerows(table)


def wait_for_runs(folder, count):
    log, deadline = Path(folder, "runs.jsonl"), time.monotonic() + PATIENCE
    while not log.exists() or log.read_bytes().count(b"\n") < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.draws
def test_a_run_is_measure_then_reconstruct(photo):
    done = scampi(
        *"sweep photo.png --rate 0.4 --isnr 30 --method scampi,tv --weight .01,.1 -o out".split()
    )
    alone = json.loads(
        scampi(*"reconstruct photo.npz -o out.png --truth photo.png --report -".split()).stdout
    )
    assert [(row["method"], row["weight"]) for row in rows("out")] == [
        ("scampi", ""),
        ("tv", "0.01"),
        ("tv", "0.1"),
    ]
    assert float(rows("out")[0]["nsnr_db"]) == alone["metrics"]["nsnr_db"]
    assert "oracle" in done.stderr
    assert imageio.imread("out/nsnr.png").std() > 0


@pytest.mark.parametrize(
    ("preset", "runs"), [("robustness", 360), ("best-case", 910), ("visual", 4)]
)
@pytest.mark.draws
def test_presets(photo, preset, runs):
    assert (
        len(
            scampi(
                "sweep", "photo.png", "--preset", preset, "-o", "out", "--dry-run"
            ).stdout.splitlines()
        )
        == runs
    )
    assert not Path("out").exists()
    scampi(
        "sweep",
        "photo.png",
        "--preset",
        preset,
        *"--rate .3 --isnr 20,30 --omega 0,1 --resize 32x32 -o out".split(),
    )
    assert {row["rate"] for row in rows("out")} == {"0.3"}
    assert Path(f"out/{preset}.pdf").exists()


def test_processes_give_the_same_figures_even_after_a_kill(photo):
    scampi(*LONG, "-o", "whole")
    victim = subprocess.Popen(
        [*COMMAND, *LONG, "--jobs", "2", "-o", "killed"], stderr=subprocess.PIPE
    )
    wait_for_runs("killed", 3)
    victim.kill()
    victim.communicate(timeout=30)  # the pipe closes only when no worker is left
    log = Path("killed/runs.jsonl")
    log.write_bytes(log.read_bytes()[:-40])
    assert "reusing" in scampi(*LONG, "--jobs", 2, "-o", "killed").stderr
    assert figures("killed") == figures("whole")


def test_stale_or_foreign_results_are_never_mixed_in(photo):
    scampi(*GRID, "-o", "out")
    before = figures("out")
    assert "reusing 8 of 8" in scampi(*GRID, "-o", "out").stderr
    refused("sweep", "photo.png", "-o", "out", saying="another sweep")
    refused(*GRID, "-o", "out", "--baseline", "out/results.csv", saying="never overwritten")
    refused(*GRID, "-o", ".", saying="not a sweep's")
    imageio.imwrite("photo.png", photo.T)
    assert "discarded 8" in scampi(*GRID, "-o", "out").stderr
    assert figures("out") != before


def test_a_folder_of_format_1_still_opens():
    shutil.copytree(FIXTURES / "sweep-v1", "out")
    shutil.copy(SAMPLES / "camera.png", ".")
    grid = "sweep camera.png --resize 16x16 --method direct -o out --baseline".split()
    scampi(*grid, FIXTURES / "sweep-v1/results.csv")
    assert len(rows("out")) == 1


def test_a_failed_run_is_a_row(photo):
    imageio.imwrite("tiny.png", photo[:4, :4])
    scampi(*"sweep tiny.png photo.png --measurements 99 --method direct -o out".split(), expect=3)
    assert "more than the 16" in rows("out")[0]["error"]
    assert rows("out")[1]["status"] == "ok"


def test_the_gate_can_fail_and_survives_a_spreadsheet(photo):
    name = "=1+$a^$ é.png"
    shutil.move("photo.png", name)
    grid = ["sweep", name, *GRID[2:], "-o", "out"]
    scampi(*grid)
    table = rows("out")
    assert table[0]["image"] == "'" + name
    local = [
        {
            key: name if key == "image" else cell.replace(".", ",").replace("false", "FALSCH")
            for key, cell in reversed(row.items())
        }
        for row in reversed(table)
    ]
    save(local, encoding="utf-8-sig", delimiter=";")
    assert "baseline" not in scampi(*grid, "--baseline", "base.csv").stderr
    save(table[1:])
    assert "not in the baseline" in scampi(*grid, "--baseline", "base.csv").stderr
    save([*table, {**table[0], "rate": "0.9"}])
    assert "rate=0.9" in scampi(*grid, "--baseline", "base.csv", expect=1).stderr
    save([{**table[0], "nsnr_db": float(table[0]["nsnr_db"]) - 0.06}, *table[1:]])
    assert "rate=0.2 isnr=20" in scampi(*grid, "--baseline", "base.csv", expect=1).stderr
    scampi(*grid, "--baseline", "base.csv", "--tolerance", 0.07)


@pytest.mark.parametrize(
    "grid", sorted(FIXTURES.glob("baselines/*.args")), ids=lambda path: path.stem
)
def test_quality_has_not_regressed(grid):
    settings = grid.read_text().split()
    done = scampi(
        "sweep",
        *sorted(SAMPLES.glob("*.png")),
        *settings,
        "-o",
        "out",
        "--baseline",
        grid.with_suffix(".csv"),
    )
    assert "not in the baseline" not in done.stderr


def test_a_cluster_gives_the_same_figures_though_a_worker_dies(photo):
    with local_cluster() as (address, worker):
        scampi(*LONG, "-o", "local")
        with subprocess.Popen([*COMMAND, *LONG, "--scheduler", address, "-o", "far"]) as sweep:
            wait_for_runs("far", 3)
            worker.kill()
            assert not Path("far/results.csv").exists()
            assert sweep.wait(PATIENCE) == 0
    assert figures("far") == figures("local")


def test_an_unreachable_scheduler(photo):
    pytest.importorskip("distributed")
    refused(*GRID, "--scheduler", free_address(), "-o", "out", saying="no Dask scheduler")
    assert not Path("out").exists()


def test_two_sweeps_cannot_share_a_folder(photo):
    with SweepFolder("out").locked():
        refused(*GRID, "-o", "out", saying="another sweep is using it")
    scampi(*GRID, "-o", "out")


def test_images_with_one_stem_get_their_own_panels(photo):
    plots = pytest.importorskip("scampi_cli.experiments.plots")
    Path("b").mkdir()
    names = ["photo.png", "photo.tif", "b/photo.png"]
    for name in names[1:]:
        imageio.imwrite(name, photo)
    scampi("sweep", *names, "--method", "direct", "-o", "out")
    (figure,) = plots.curve_figures(SweepFolder("out").read(), None)
    assert [panel.get_title() for panel in figure.axes] == names


def test_waiting_for_a_cluster_does_not_spin():
    class Client:
        """One worker, whose job ends a while after it was sent."""

        polls = 0

        def nthreads(self):
            self.polls += 1
            return {"worker": 1}

        def submit(self, function, job, pure):
            future = Future()
            threading.Timer(0.3, future.set_result, [job]).start()
            return future

    client = Client()
    assert list(run_on_cluster(iter(["job"]), client)) == ["job"]
    assert client.polls < 10
