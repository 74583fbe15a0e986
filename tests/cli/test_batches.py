"""Many archives, shared among workers."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from clusters import local_cluster
from support import COMMAND, PATIENCE, in_process, sample, scampi

from scampi_cli import measure, save

NAMES = [f"{number:02d}.npz" for number in range(12)]
BATCH = ["reconstruct", *NAMES, "-o", "out", "--report", "-"]


def outcome(lines):
    """The reports but for their times, and the pictures, which it then removes."""
    reports = [{**json.loads(line), "seconds": None} for line in lines.splitlines()]
    pictures = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    shutil.rmtree("out")
    return reports, pictures


@pytest.fixture
def serial():
    """The first archive is the slowest, and one is bad."""
    for seed, name in enumerate(NAMES):
        side, patterns = 32 if seed else 96, ("scrambled", "fourier", "gaussian")[seed % 3]
        save(measure(sample("camera", (side, side)), isnr=30, seed=seed, patterns=patterns), name)
    Path(NAMES[2]).write_text("not an archive")
    done = in_process(*BATCH, expect=2)
    reports, pictures = outcome(done.stdout)
    assert [report["input"] for report in reports] == NAMES
    assert len(pictures) == len(NAMES) - 1
    return (reports, pictures), done.stderr


def test_processes_give_a_serial_runs_outputs_and_lines(serial):
    done = scampi(*BATCH, "--jobs", 2, expect=2)
    assert outcome(done.stdout) == serial[0]
    lines = [re.findall(r"\d\d\.npz", messages) for messages in (done.stderr, serial[1])]
    assert lines[0] == lines[1]


def test_a_cluster_does_too_though_a_worker_dies(serial):
    with local_cluster() as (address, worker):
        command = [*COMMAND, *BATCH, "--scheduler", address]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as batch:
            first = batch.stdout.readline()
            worker.kill()
            assert outcome(first + batch.stdout.read()) == serial[0]
            assert batch.wait(PATIENCE) == 2
