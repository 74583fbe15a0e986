"""The manual's examples run as written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SAMPLES, posix_only


@posix_only
@pytest.mark.parametrize(
    "page", ["commands.md", "camera-guide.md", "other-cameras.md", "scanners.md", "sweeps.md"]
)
def test_examples_run(page):
    shutil.copytree(SAMPLES, "sample_images")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    examples = re.findall(
        r"```(sh|python)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL
    )
    assert examples
    for language, code in examples:
        shell = ["bash", "-eo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]
        subprocess.run([*shell, code], check=True, env={**os.environ, "PATH": path})
