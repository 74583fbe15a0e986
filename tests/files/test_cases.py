"""Every row of the two lists in fixtures/cases gives the result that it states."""

import csv
import json
import re
import shlex
import shutil

import numpy as np
import pytest
from support import FIXTURES, in_process

import scampi_cli

CASES = FIXTURES / "cases"
REFUSALS = {
    "German thousands, 1.234": ["line 2", "--decimal"],
    "empty first reading": ["line 2"],
    "gap in the index column": ["line 11", "from 8 to 10"],
    "Octave text, two variables": ["dark (", "y ("],
    "overload value 9.9e37": ["line 21", "overload"],
}
WARNINGS = {
    "forgotten --pairs (the camera guide's recipe)": "--pairs is probably missing",
    "frames left from a longer run": "clip_0003.png and clip_0004.png are from an earlier run",
    "unmeasured coefficients stored as 0": "--spectrum",
    "a Hadamard matrix of order 24": "576 of 1024 padded patterns.*--matrix",
    "the positive halves alone as pairs": "no steady sum",
}


def rows(folder):
    with open(folder / "cases.csv", encoding="utf-8") as file:
        return [pytest.param(row, id=row["name"]) for row in csv.DictReader(file)]


@pytest.mark.parametrize("row", rows(CASES))
def test_files(row):
    shutil.copytree(
        CASES,
        ".",
        dirs_exist_ok=True,
        ignore=shutil.ignore_patterns("scans", "detectors", "readers", "files", "solves"),
    )
    name = row["name"]
    said = in_process(*shlex.split(row["command"]), expect=2 if name in REFUSALS else 0).stderr
    if name in REFUSALS:
        assert all(words in said for words in REFUSALS[name])
    elif name in WARNINGS:
        assert WARNINGS[name] in said
    elif row["command"].startswith("sweep"):
        with open("study/results.csv") as file:
            assert [run["rate"] for run in csv.DictReader(file)] == ["0.25", "0.5"]
    else:
        expected = np.load(re.match(r"equals (\S+\.npy)", row["expect"])[1])
        expected = expected * (1e-6 if "power of 1000" in row["expect"] else 1)
        image = scampi_cli.reconstruct(scampi_cli.load("out.npz"), method="direct").image
        assert np.abs(image - expected).max() <= 1e-4 * expected.max()
        assert "warning" not in said


@pytest.mark.parametrize("row", rows(CASES / "scans"))
def test_scans(row):
    shutil.copytree(CASES / "scans", ".", dirs_exist_ok=True)
    in_process("import", *row["import"].split(), "-o", "scan.npz")
    in_process(
        "reconstruct",
        "scan.npz",
        *row["reconstruct"].split(),
        "-o",
        "out.npy",
        "--report",
        "run.json",
    )
    with open("run.json") as file:
        report = json.load(file)
    psnr, predicted = report["metrics"]["psnr_db"], report["validation"]["predicted_psnr_db"]
    if row["name"] in WARNINGS:
        assert re.search(WARNINGS[row["name"]], " ".join(report["warnings"]))
        assert predicted is None
    elif "prediction" in row["expect"]:
        assert report["validation"]["reason"] if predicted is None else abs(predicted - psnr) < 2
    else:
        assert psnr >= float(re.search(r"([\d.]+) dB", row["expect"])[1])
    assert ("gain" in report["corrections"]) == ("corrections.gain" in row["expect"])
    if "identify" in row["expect"]:
        readings, *options = row["import"].split()
        best = json.loads(in_process("identify", readings, "--json").stdout)["candidates"][0]
        assert sorted(best["options"]) == sorted(options)
