import ast
import doctest
import importlib
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from commands import ROOT, python

import parcm

LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)[::-1]
COMMANDS = ["solve", "study", "eigen", "__main__", "__init__"]
SOURCES = sorted((ROOT / "parcm").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def height(name):
    return len(LAYERS) if name in COMMANDS else LAYERS.index(name)


def test_a_layer_imports_only_from_those_below_it():
    upward = [
        (path.name, name)
        for path in SOURCES
        for name in imports(path)
        if name.startswith("parcm.")
        and name.split(".")[1] not in parcm.__all__
        and height(name.split(".")[1]) > height(path.relative_to(ROOT).with_suffix("").parts[1])
    ]
    assert len(SOURCES) > 50
    assert upward == []


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_files_import_each_other():
    """Not by any detour, nor inside a function, nor for types alone."""
    modules = {module_of(path): path for path in SOURCES}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)} & modules.keys()
        for module, path in modules.items()
    }
    assert "parcm.cli.streams" in graph["parcm.cli.summary"] and "parcm" in graph["parcm.cli.runs"]
    TopologicalSorter(graph).prepare()  # it raises on a cycle, and names it


def test_the_commands_reach_the_engine_only_through_the_library():
    engine = tuple(f"parcm.{layer}." for layer in ("models", "analyses", "problem", "solvers", "assembly", "space"))
    commands = [path for path in SOURCES if path.parent.name == "cli"]
    assert commands and [name for path in commands for name in imports(path) if name.startswith(engine)] == []


@pytest.mark.parametrize("step", ["apply_conditions", "apply_springs", "needed_cuts", "interfaces_of", "choose"])
def test_one_class_applies_conditions_cuts_interfaces_and_plans_the_solver(step):
    assert [path.name for path in SOURCES if any(name.endswith(f".{step}") for name in imports(path))] == ["posed.py"]


def test_only_the_commands_and_the_errors_lie_loose():
    assert {path.stem for path in (ROOT / "parcm").glob("*.py")} == {*COMMANDS, "errors"}


def test_no_two_classes_share_a_name():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts["Space"] == max(counts.values()) == 1


def test_only_two_files_import_mpi_and_petsc():
    users = {path.name for path in SOURCES for name in imports(path) if name.startswith(("mpi4py", "petsc4py"))}
    assert users == {"launch.py", "parallel.py"}


def test_every_public_name_exists():
    assert all(getattr(parcm, name) is not None for name in parcm.__all__)


@pytest.mark.parametrize("name", ["lattice", "decomposition"])
def test_the_examples_in_docstrings_run(name):
    failed, tried = doctest.testmod(importlib.import_module(f"parcm.element.{name}"))
    assert tried and not failed


def test_ufl_is_imported_only_when_it_is_used():
    script = "import sys, parcm; parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 2)), 1).solve(); parcm.Variational"
    assert python("-c", script + "; print('ufl' in sys.modules)").stdout == "False\n"
