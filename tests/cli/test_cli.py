import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import matplotlib.figure
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import smgjax
from smgjax import _cli, fair, problems
from smgjax._cli import fair as fair_command


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    """Leave no route to a download."""
    monkeypatch.setattr("smgjax.fair._datasets._download", lambda *_: pytest.fail("download"))


@pytest.fixture
def run(capsys):
    def run(*argv):
        return _cli.main([str(word) for word in argv]), *capsys.readouterr()

    return run


def fields(out):
    """The printed lines, keyed by their first column."""
    rows = [re.split(r" {2,}", line) for line in out.splitlines()]
    return {name: cells for name, *cells in rows}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_front_prints_and_writes_the_same_front(run, tmp_path):
    folder = tmp_path / "new" / "folder"
    status, out, err = run("front", "mop1", "--out", folder)
    assert (status, err) == (0, "")
    table = pd.read_csv(folder / "front.csv")
    assert list(table) == ["f1", "f2", "x1"]
    f = table[["f1", "f2"]].to_numpy()
    np.testing.assert_allclose(f, (table[["x1"]].to_numpy() - [0, 2]) ** 2, atol=1e-5)
    np.testing.assert_array_equal(smgjax.Front.load(folder / "front.npz").f, f.astype("float32"))
    assert matplotlib.image.imread(folder / "front.png").std() > 0
    assert fields(out)["problem"] == ["MOP1"]
    assert fields(out)["points"] == [str(len(table))]
    distances, _ = KDTree(f / 4).query(problems.true_front("MOP1") / 4)
    assert float(fields(out)["IGD"][0]) == pytest.approx(distances.mean(), rel=0.01)


def test_front_with_three_objectives(run, tmp_path):
    status, out, err = run("front", "dtlz2", "--method", "pf-mg", "--out", tmp_path)
    assert (status, err, fields(out)["problem"]) == (0, "", ["DTLZ2"])
    assert list(pd.read_csv(tmp_path / "front.csv"))[:4] == ["f1", "f2", "f3", "x1"]


def test_the_seed_decides_the_front_and_other_files_are_kept(run, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    tables = []
    for seed in (1, 2, 1):
        assert run("front", "MOP1", "--seed", seed, "--out", tmp_path)[0] == 0
        tables.append((tmp_path / "front.csv").read_text())
    assert tables[0] == tables[2] != tables[1]
    assert sorted(contents(tmp_path)) == ["front.csv", "front.npz", "front.png", "notes.txt"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_failed_write_keeps_earlier_results(run, tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    earlier = dict.fromkeys(["front.npz", "front.csv", "front.png"], b"earlier")
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", full_disk)
    status, _, err = run("front", "MOP1", "--out", tmp_path)
    assert (status, err) == (1, "smgjax: error: No space left on device\n")
    assert contents(tmp_path) == earlier


def test_fair_reports_the_models_that_it_writes(run, tmp_path):
    status, out, err = run("fair", "--out", tmp_path)
    assert (status, err) == (0, "")
    data, table = fair.load("diabetes"), pd.read_csv(tmp_path / "front.csv")
    w = table.filter(regex=r"^w\d").to_numpy()
    margins = (w @ data.X.T + table[["b"]].to_numpy()) * (2 * data.y - 1)
    for i in (1, 2):
        own = margins[:, data.groups == i - 1]
        loss = np.logaddexp(0, -own).mean(axis=1) + 5e-4 * (w**2).sum(axis=1)
        np.testing.assert_allclose(table[f"loss_{i}"], loss, rtol=1e-5)
        np.testing.assert_allclose(table[f"accuracy_{i}"], (own > 0).mean(axis=1), atol=5e-3)
    printed = np.array([[float(v.rstrip("%")) for v in fields(out)[f"P{n}"]] for n in range(1, 6)])
    written = table.iloc[:, :5].to_numpy()
    error = np.abs(printed[:, None] / [1, 1, 100, 100, 100] - written).max(axis=2)
    assert error.min(axis=1).max() < 6e-4
    np.testing.assert_allclose(printed[[0, 4], [0, 1]], written[:, :2].min(axis=0), atol=6e-5)
    assert "pooled" in fields(out)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("heart", [82.5, 92.0, 85.6]),
        ("australian", [85.5, 91.0, 87.2]),
        ("svmguide3", [82.6, 27.9, 79.9]),
        ("german.numer", [80.0, 75.9, 78.5]),
    ],
)
def test_pooled_model_has_the_known_accuracies(shared, monkeypatch, name, expected):
    monkeypatch.setenv("SMGJAX_DATA", str(shared / "data/libsvm"))
    data = fair.load(name)
    accuracies = fair_command._accuracies(fair_command._pooled_model(data), data)
    np.testing.assert_allclose(100 * accuracies, expected, atol=0.05)


@pytest.mark.parametrize(
    "positions, expected",
    [
        ([0, 1, 2, 3, 25, 50, 75, 99, 100], [0, 4, 5, 6, 8]),
        ([0, 1, 2, 3, 4, 100], [0, 2, 3, 4, 5]),
        ([7], [0]),
    ],
)
def test_representatives_are_distinct_and_spread_by_length(positions, expected):
    assert fair_command._representatives(np.outer(positions, [1, -9])).tolist() == expected


@pytest.mark.parametrize(
    "argv, status, cause",
    [
        ([], 2, "COMMAND"),
        (["front", "ZDT9"], 1, "ZDT3"),
        (["fair", "lungs"], 1, "german.numer"),
        (["fair", "--method", "newton"], 2, "pf-smg"),
        (["fair", "--seed", "-1"], 2, "integer from 0"),
        (["fair", "--seed", 2**32], 2, "integer from 0"),
        (["front", "MOP1", "--out", "front.csv/file/below"], 1, "not a writable folder"),
        (["front", "MOP1", "--out", "."], 1, "front.csv is a folder"),
    ],
)
def test_errors_are_one_line(run, tmp_path, monkeypatch, argv, status, cause):
    monkeypatch.chdir(tmp_path)
    Path("front.csv").mkdir()
    Path("front.csv/file").touch()
    code, out, err = run(*argv)
    assert (code, out) == (status, "")
    assert re.fullmatch(f"smgjax: error: .*{cause}.*\n", err)


@pytest.mark.filterwarnings("default:first")
@pytest.mark.parametrize(
    "method, error, status, message",
    [
        ("pf-smg", RuntimeError("out of\nmemory"), 1, "RuntimeError: out of memory"),
        ("pf-mg", KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_solver_options_warnings_and_failures(run, monkeypatch, method, error, status, message):
    def solver(problem, key, **options):
        unset = {"checkpoint": None, "max_seconds": None}
        assert not options.pop("callback")(None)
        assert options == {"step_size": 0.1, "progress": True, **unset}
        assert key == jax.random.key(7)
        warnings.warn("first\nsecond", stacklevel=1)
        raise error

    monkeypatch.setattr(smgjax, method.replace("-", "_"), solver)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    err = f"smgjax: warning: first second\nsmgjax: error: {message}\n"
    assert run("fair", "--method", method, "--seed", 7) == (status, "", err)


def python(home, *argv, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), **variables}
    root = Path(__file__).parents[2]
    return subprocess.run(
        [sys.executable, *argv], env=env, cwd=root, capture_output=True, text=True, check=True
    )


def test_help_loads_no_plotting_or_table_library(tmp_path):
    result = python(tmp_path, "-X", "importtime", "-m", "smgjax", "fair", "--help")
    assert "--method" in result.stdout
    loaded = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"matplotlib", "pandas", "sklearn"}
