"""Imports point one way, and solvers ask what an operator or a method can do, not what it is."""

import ast
import re

import pytest
from support import ROOT

from scampi_cli.solvers.methods.table import METHODS

PACKAGE = ROOT / "scampi_cli"
LAYERS = "cli experiments api files solvers sensing kernels metrics limits errors version".split()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                for name in [node.module] if node.module else [one.name for one in node.names]:
                    assert LAYERS.index(name.partition(".")[0]) >= LAYERS.index(layer), path


def test_no_solver_tests_an_operators_class_or_a_methods_name():
    by_name = rf"method (==|!=|in) \(?\"({'|'.join(METHODS)})\"|isinstance\(\w*operator"
    for path in PACKAGE.glob("solvers/**/*.py"):
        assert not re.search(by_name, path.read_text("utf-8")), path
