"""A real Dask scheduler with two workers, on this machine."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def local_cluster():
    """Gives its address and one of its workers. They run in another folder."""
    distributed = pytest.importorskip("distributed")
    address, dask = free_address(), [sys.executable, "-m", "dask"]
    Path("elsewhere").mkdir()
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, *"--host 127.0.0.1 --nthreads 1 --no-nanny".split(), *local]
    processes = [
        subprocess.Popen(one, cwd="elsewhere", stderr=subprocess.DEVNULL)
        for one in ([*dask, "scheduler", "--host", address, *local], worker, worker)
    ]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()
