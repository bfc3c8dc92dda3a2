"""What is shipped, and how its parts depend on each other."""

import ast
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter

import pytest

from experiments.quadratic import euler_steps
from tests.paths import ROOT


def test_the_wheel_holds_the_page_the_examples_and_the_script(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    expected = {"service/web/index.html", "service/web/vendor/katex/katex.min.js", "service/examples/portfolio.json"}
    assert (
        expected | {"worker/scripts/transitions.lua", "cmo_engine/py.typed", "cmo_client/py.typed", "service/py.typed"}
        <= names
    )


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("cmo_engine", {"worker", "service", "cmo_client", "pandas", "redis", "fastapi", "casadi"}),
        ("cmo_client", {"worker", "service", "scipy", "fastapi"}),
        ("worker", {"service", "cmo_client", "fastapi"}),
        ("service", {"casadi"}),
    ],
)
def test_imports_run_one_way_and_nothing_is_evaluated(package, forbidden):
    for path in (ROOT / package).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        imported |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        assert not {name.partition(".")[0] for name in imported} & (forbidden | {"pickle"}), path
        assert not {node.id for node in nodes if isinstance(node, ast.Name)} & {"eval", "exec", "sympify"}, path


@pytest.mark.parametrize("levels", [2, None], ids=["folders", "modules"])
def test_the_engine_has_no_import_circle(levels):
    def unit(name):
        return ".".join(name.split(".")[:levels])

    imports = {}
    for path in (ROOT / "cmo_engine").rglob("[!_]*.py"):
        name = unit(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                targets = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
                imports.setdefault(name, set()).update(set(map(unit, targets)) - {name})
    order = list(TopologicalSorter(imports).static_order())
    assert order.index(unit("cmo_engine.graph.evaluation.program")) < order.index(unit("cmo_engine.running.solving"))


@pytest.mark.parametrize("m", [2, 26])
def test_fl_takes_fewer_steps_than_pi_and_pi_fewer_than_pdgd(m):
    pdgd, pi, fl = map(sum, zip(*(euler_steps(m, seed) for seed in range(5)), strict=True))
    assert fl < pi < pdgd


def test_the_experiments_write_their_table_and_figures(tmp_path):
    command = [sys.executable, "-m", "experiments", "--quick", "--processes", "1", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    assert "| 1/4 | 0.25000 |" in (tmp_path / "table.md").read_text()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(
        path.name for path in (ROOT / "docs/paper").iterdir()
    )
