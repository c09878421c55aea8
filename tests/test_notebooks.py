"""Each notebook runs in a fresh kernel, away from the checkout and its data.

As on Colab, the kernel has NumPy loaded already. If it lacks smgjax, it installs `$SMGJAX_WHEEL`.
"""

import importlib.util
import os
import re
import subprocess
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

every_notebook = pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)


@pytest.mark.slow
@every_notebook
def test_it_runs_and_ends_in_a_picture(path, tmp_path, monkeypatch):
    monkeypatch.delenv("SMGJAX_DATA", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    source = f"SMGJAX_SOURCE = {os.environ.get('SMGJAX_WHEEL', '')!r}"
    notebook.cells[0].source = notebook.cells[0].source.replace('SMGJAX_SOURCE = ""', source)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import numpy, pandas, matplotlib.pyplot"))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)


@every_notebook
def test_the_first_cell_installs_only_when_missing_and_never_by_name(path, monkeypatch):
    cell, commands = nbformat.read(path, as_version=4).cells[0].source, []
    monkeypatch.setattr(subprocess, "check_call", commands.append)

    def run(source):
        exec(cell.replace('SMGJAX_SOURCE = ""', f"SMGJAX_SOURCE = {source!r}"), {})

    run("smgjax.whl")
    assert not commands
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for source in ("", "smgjax"):
        with pytest.raises(RuntimeError, match="Set SMGJAX_SOURCE"):
            run(source)
    run("smgjax.whl")
    assert [command[-1] for command in commands] == ["smgjax.whl"]


def test_the_guides_examples_are_short_public_and_in_its_notebook():
    root = Path(__file__).parents[1]
    examples = re.findall(r"```python\n(.*?)\n```", (root / "docs/algorithms.md").read_text(), re.S)
    cells = nbformat.read(root / "notebooks/5-write-your-own-algorithm.ipynb", as_version=4).cells
    assert len(examples) == 7
    adam = examples[0][examples[0].index("def ") :]
    assert len([line for line in adam.splitlines() if line]) <= 10
    assert len(examples[2].splitlines()) <= 25
    assert all(len(example.splitlines()) < 20 for example in examples[:2] + examples[3:])
    for example in examples:
        assert not re.search(r"\b_\w", example) and example in [cell.source for cell in cells]


def test_the_notebook_of_decisions_has_the_steps_of_its_guide():
    root = Path(__file__).parents[1]
    steps = re.findall(r"```python\n(.*?)\n```", (root / "docs/decisions.md").read_text(), re.S)
    notebook = nbformat.read(root / "notebooks/6-from-a-front-to-a-decision.ipynb", as_version=4)
    assert [cell.source for cell in notebook.cells[1:] if cell.cell_type == "code"] == steps
