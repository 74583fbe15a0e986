"""`watch`, through real pipes and growing files."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import set_ups
from scenes import error_db
from support import COMMAND, PATIENCE, in_process, posix_only, sample, scampi

from scampi_cli import import_readings, reconstruct
from scampi_cli.files.lab.growing import GrowingScan
from scampi_cli.files.lab.import_options import ImportOptions

SCENE = sample("camera", (32, 32)) / 255
VALUES = set_ups.as_shown(SCENE, "scrambled", "pairs", 1024) + np.random.RandomState(0).normal(
    0, 0.02, 2048
)
LINES = ["n,volts\n", *(f"{at},{value!r}\n" for at, value in enumerate(VALUES.tolist()))]
SET_UP = "--shape 32x32 --patterns scrambled --pairs".split()
OPTIONS = {"shape": (32, 32), "patterns": "scrambled", "pairs": True}


def watching(source, *more, output="live.npy"):
    words = [*COMMAND, "watch", source, *SET_UP, "-o", output, "--report", "r.jsonl", *more]
    return subprocess.Popen(words, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def reports():
    whole = Path("r.jsonl").read_text().rpartition("\n")[0] if Path("r.jsonl").exists() else ""
    return list(map(json.loads, whole.splitlines()))


def wait_for(count, process):
    deadline = time.monotonic() + PATIENCE
    while [one["measurements"] for one in reports()][-1:] != [count] and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def send(process, text):
    process.stdin.write(text)
    process.stdin.flush()


def test_half_a_line_and_half_a_pair_wait_and_the_last_picture_is_imports():
    with watching("-") as process:
        send(process, "".join(LINES[:402]) + LINES[402][:6])
        wait_for(200, process)
        with open("live.npy", "rb"):  # as a viewer would
            send(process, LINES[402][6:] + "".join(LINES[403:801]))
            wait_for(400, process)
        send(process, "".join(LINES[801:1202]))
        process.communicate()
    assert (process.returncode, reports()[-1]["measurements"]) == (0, 600)
    wanted = reconstruct(import_readings(VALUES[:1200], **OPTIONS), method="dct").image
    np.testing.assert_array_equal(np.load("live.npy"), wanted)


def test_it_stops_a_slow_writer_when_the_picture_is_good_enough():
    with watching("-", "--until-psnr", "22") as process:
        for at in range(1, 2049, 64):
            send(process, "".join(LINES[at - (at == 1) : at + 64]))
            wait_for((at + 63) // 2, process)
            if (reports()[-1]["validation"]["predicted_psnr_range_db"] or [0])[0] >= 22:
                break
        assert process.wait(PATIENCE) == 0
    assert reports()[-1]["measurements"] < 800
    assert error_db(np.load("live.npy") / np.ptp(SCENE), SCENE / np.ptp(SCENE)) < -21.5
    scampi(
        "watch",
        "-",
        *SET_UP,
        "-o",
        "a.png",
        "--until-psnr",
        60,
        input="".join(LINES[:300]).encode(),
        expect=1,
    )


def test_a_damaged_line_is_named_at_once_and_the_watch_goes_on():
    with watching("-") as process:
        send(process, "".join([*LINES[:350], "349,1.2.3\n", *LINES[351:401]]))
        wait_for(199, process)
        assert "line 351" in process.stderr.readline()
        said = process.communicate("".join(LINES[401:1201]))[1]
    assert (process.returncode, "line 351" in said) == (0, False)
    assert "line 351" in reports()[-1]["warnings"][0]
    assert error_db(np.load("live.npy"), SCENE) < -28


@pytest.mark.parametrize(("change", "words"), [("shrink", "shrunk"), ("replace", "replaced")])
def test_a_file_that_does_not_just_grow_is_named(change, words):
    Path("log.csv").write_text("".join(LINES[:201]))
    with watching("log.csv", "--idle", str(PATIENCE)) as process:
        wait_for(100, process)
        with open("log.csv", "a") as file:
            file.write("".join(LINES[201:401]))
        wait_for(200, process)
        with open("log.csv", "r+") as file:
            file.truncate(99) if change == "shrink" else file.write("".join(LINES[500:]))
        said = process.communicate()[1]
    assert (process.returncode, words in said) == (2, True)


def test_an_idle_file_ends_it_and_a_surplus_is_said():
    np.savetxt("log.txt", np.r_[VALUES, VALUES[:10]])
    said = in_process("watch", "log.txt", *SET_UP, "-o", "a.npy", "--idle", 0.05).stderr
    assert "10 more readings" in said
    assert error_db(np.load("a.npy"), SCENE) < -40


@posix_only
def test_an_interrupt_leaves_a_whole_picture_and_report():
    with watching("-", output="live.png") as process:
        send(process, "".join(LINES[:301]))
        wait_for(150, process)
        send(process, "".join(LINES[301:]))
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    assert imageio.imread("live.png").shape == (32, 32)
    assert Path("r.jsonl").read_text().endswith("}\n")


def test_each_line_is_parsed_about_once(monkeypatch):
    growing, parsed = GrowingScan("-", ImportOptions(**OPTIONS)), []
    parse = growing.text._parsed
    monkeypatch.setattr(
        growing.text, "_parsed", lambda lines: parsed.append(len(lines)) or parse(lines)
    )
    for at in range(0, len(LINES), 100):
        scan = growing.add("".join(LINES[at : at + 100]).encode(), False)
    assert sum(parsed) < 1.5 * len(LINES)
    np.testing.assert_array_equal(scan.measurements.y, import_readings(VALUES, **OPTIONS).y)


def test_of_a_video_it_shows_the_latest_frame():
    later = set_ups.as_shown(SCENE[::-1], "scrambled", "pairs", 1024)
    np.savetxt("log.txt", np.r_[VALUES[:1000], later[1000:2040]])
    in_process("watch", "log.txt", *SET_UP, "--per-frame", 500, "-o", "a.npy", "--idle", 0)
    assert error_db(np.load("a.npy"), SCENE[::-1]) < -23


def test_it_adds_to_an_earlier_report_and_spares_any_other_file():
    np.savetxt("log.txt", VALUES[:200])
    words = ["watch", "log.txt", *SET_UP, "-o", "a.npy", "--idle", 0, "--threads", 1, "--report"]
    for _ in range(2):
        in_process(*words, "r.jsonl")
    assert [one["measurements"] for one in reports()] == [100, 100]
    Path("notes.txt").write_text("my notes")
    assert "no report" in in_process(*words, "notes.txt", expect=2).stderr
    assert Path("notes.txt").read_text() == "my notes"


@posix_only
@pytest.mark.parametrize("unplugs", [False, True])
def test_a_serial_port(unplugs):
    pytest.importorskip("serial")
    device, port = os.openpty()
    name = os.ttyname(port)
    assert "--baud" in scampi("watch", name, *SET_UP, "-o", "a.npy", expect=2).stderr
    with watching(name, "--baud", "115200", "--idle", str(PATIENCE if unplugs else 3)) as process:
        while echoes(port) and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.3)  # opening a port empties it
        lines = [line.replace("\n", "\r\n").encode() for line in LINES[:801]]
        lines[301] = b"\xff\x00~\xfe\r\n"
        for line in lines:
            os.write(device, line)
        wait_for(399, process)
        if unplugs:
            os.close(device)
        said = process.communicate()[1]
    for one in [port] if unplugs else [port, device]:
        os.close(one)
    assert (process.returncode, "line 302" in said, "disconnected" in said) == (0, True, unplugs)
    assert error_db(np.load("live.npy"), SCENE) < -22


def echoes(port):
    """A terminal does until a program opens it as a serial port."""
    import termios

    return termios.tcgetattr(port)[3] & termios.ECHO
