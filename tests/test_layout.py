"""Imports point one way, and solvers ask what an operator or a method can do, not what it is."""

import ast
import graphlib
import re
from importlib.util import resolve_name

import pytest
from support import ROOT

from scampi_cli import Measurements
from scampi_cli.solvers.options import METHODS

PACKAGE = ROOT / "scampi_cli"
LAYERS = """cli experiments identify api files solvers sensing kernels metrics limits processes
    errors version""".split()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                for name in [node.module] if node.module else [one.name for one in node.names]:
                    assert LAYERS.index(name.partition(".")[0]) >= LAYERS.index(layer), path


SOLVER_LAYERS = """pipeline error_map report preparation stacks tiling plane_solver estimate
    assessment corrections noise_level model_error methods selection driver fidelity robust spectra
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


def test_only_the_data_term_knows_the_kind_of_the_rows():
    kinds = r"\.(is_(orthonormal|random|ordered|complete|local|in_time|dense)|reads_pixels|has_gaps"
    kinds += r"|form|prior|tiles)\b"
    for path in set(PACKAGE.glob("solvers/**/*.py")) - set(PACKAGE.glob("solvers/fidelity/*")):
        assert not re.search(kinds, path.read_text("utf-8")), path


def test_the_solvers_use_no_private_member_of_the_measurements():
    members = [*dir(Measurements), *Measurements.__annotations__]
    private = {name for name in members if re.match("_[a-z]", name)} | {"_made"}
    for path in PACKAGE.glob("solvers/**/*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Attribute) and node.attr in private:
                assert ast.unparse(node.value) == "self", (path, node.attr)


def test_no_imports_form_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in PACKAGE.glob("**/*.py")
    }
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0]
                )
                for name in (f"{base}.{one.name}" for one in node.names):
                    found = (one for one in (name, base, f"{base}.__init__") if one in paths)
                    imports[module].add(next(found))
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(paths)
