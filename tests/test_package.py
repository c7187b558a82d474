"""The package as a whole: what importing it does, which way its imports run, and its documented code."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mesa_jax as mj
from examples import from_file

pytestmark = pytest.mark.usefixtures("unoptimised")
ROOT = Path(__file__).parents[1]
# A part imports only from the rows above its own, so two in one row do not know each other.
ROWS = """_pytree _settings, _checks, _files _progress, _kernels, arrays, model, simulation, solver, baselines,
    inference, tracking, studies io, frontend, plots, analysis, cli"""
LAYERS = {part: number for number, row in enumerate(ROWS.split(",")) for part in row.split()}
SOURCES = [*sorted(ROOT.glob("mesa_jax/*/**/*.py")), *ROOT.glob("mesa_jax/_[!_]*.py")]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text()]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import mesa_jax
assert before[0] == dict(os.environ) and before[1].items() <= dict(jax.config.values).items()
assert not jax._src.xla_bridge.backends_are_initialized()
heavy = {"matplotlib", "h5py", "sigmf", "soundfile", "scipy.io", "dask", "distributed", "typer", "optax"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100)
    assert run.returncode == 0, run.stderr


def parts_imported(path):
    """The package's parts that a file imports, in any form of the statement."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "mesa_jax" and name[1:2] not in ([], ["__version__"]))


def test_imports_run_one_way():
    for path in SOURCES:
        own = name_of(path).split(".")[1]
        for part in parts_imported(path):
            assert part == own or LAYERS.get(part, len(LAYERS)) < LAYERS[own], f"{path} imports {part}"


def test_jax_factorisations_stay_in_the_kernels():
    for path in SOURCES:
        if path.parent.name != "_kernels":
            assert not re.search(r"(jnp|lax|jax\.scipy)\.linalg\.(?!norm|block_diag)", path.read_text()), path


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in [*mj.__all__, *mj.solver.__all__] if not re.search(rf"`{name}\b", page)]


@pytest.mark.parametrize("name", [name_of(path) for path in SOURCES if ">>>" in path.read_text()])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testmod(importlib.import_module(name))
    assert results.attempted
    assert not results.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("command")  # for its empty folder and its programs
def test_the_code_in_the_docs_runs(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "__main__"})


def test_the_example_goes_from_a_file_to_a_plot(tmp_path):
    estimate = from_file.main(["--out", str(tmp_path / "plot.png")])
    np.testing.assert_allclose(estimate.angles_deg, [-20, 5, 30], atol=1)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
