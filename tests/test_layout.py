"""Imports point one way, and solvers ask what an operator or a method can do, not what it is."""

import ast
import re

import pytest
from support import ROOT

from scampi_cli.solvers.options import METHODS

PACKAGE = ROOT / "scampi_cli"
LAYERS = """cli experiments identify api files solvers sensing kernels metrics limits errors
    version""".split()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                for name in [node.module] if node.module else [one.name for one in node.names]:
                    assert LAYERS.index(name.partition(".")[0]) >= LAYERS.index(layer), path


SOLVER_LAYERS = """pipeline error_map surroundings stacks plane_solver estimate assessment
    corrections methods selection fidelity driver row_variance problem fast_operator spectra
    monitor options result""".split()


def test_the_parts_of_the_solvers_import_one_way():
    for path in PACKAGE.glob("solvers/**/*.py"):
        parts = path.relative_to(PACKAGE / "solvers").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [one.name for one in node.names]:
                    order = SOLVER_LAYERS.index
                    assert order(name.partition(".")[0]) >= order(parts[0]), (path, name)


def test_no_solver_tests_an_operators_class_or_a_methods_name():
    by_name = rf"method (==|!=|in) \(?\"({'|'.join(METHODS)})\"|isinstance\(\w*operator"
    for path in PACKAGE.glob("solvers/**/*.py"):
        assert not re.search(by_name, path.read_text("utf-8")), path
