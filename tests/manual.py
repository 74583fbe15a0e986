"""Runs the examples of a page of the manual, as a reader would in a clone."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run_examples(page, folder):
    """Returns what they said."""
    for name in ("sample_images", "sample_readings"):
        shutil.copytree(ROOT / name, Path(folder, name), dirs_exist_ok=True)
    path, said = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", ""
    for language, code in examples(page):
        shell = ["bash", "-eo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run(
            [*shell, code], cwd=folder, env={**os.environ, "PATH": path}, stderr=subprocess.PIPE
        )
        said += done.stderr.decode()
        assert done.returncode == 0, said
    return said
