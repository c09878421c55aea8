"""A study that is killed or interrupted, and its file."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toys import KEY, cloud_rows, clouds, squared_error

import smgjax
from experiments import lowered
from smgjax import Problem, algorithms, study, weighting
from smgjax._host import backend
from smgjax._study import columns, fingerprint, ledger, loop

VARY = {"batch_size": [1, 4], "step_size": [0.1, 0.2]}
STORED = Path(__file__).parents[1] / "formats" / "study-1.npz"


def run(path, **changes):
    options = {"seeds": 2, "steps": 30, "every": 10, "vary": VARY, "checkpoint": path} | changes
    return study(algorithms.smg, clouds(options.pop("rows", 0)), KEY, **options)


@pytest.fixture
def measurements(monkeypatch):
    """Counts them, saves after each, and acts before the one whose number is a key."""
    actions, measure = {"count": 0}, columns.of

    def counted(*args):
        actions["count"] += 1
        actions.get(actions["count"], lambda: None)()
        return measure(*args)

    monkeypatch.setattr(columns, "of", counted)
    monkeypatch.setattr(loop, "chunks_at_once", lambda: actions.get("at once", 1))
    monkeypatch.setattr(ledger, "next_save", lambda started: 0)
    return actions


def kill():
    raise SystemExit


@pytest.mark.parametrize("when", [3, 5, 7])  # of two chunks' 4 each
@pytest.mark.parametrize("at_once", [1, 2])
def test_a_killed_study_repeats_no_work_and_ends_alike(when, at_once, measurements, tmp_path):
    measurements |= {when: kill, "at once": at_once}
    with pytest.raises(SystemExit):
        run(tmp_path / "study.npz")
    resumed = run(tmp_path / "study.npz")
    assert measurements["count"] == 8 + 1
    pd.testing.assert_frame_equal(run(tmp_path / "study.npz"), resumed, check_exact=True)
    assert measurements["count"] == 8 + 1
    pd.testing.assert_frame_equal(resumed, run(None), check_exact=True)


def test_another_machine_keeps_the_runs_that_ended(measurements, tmp_path, monkeypatch):
    measurements[7] = kill
    with pytest.raises(SystemExit):
        run(tmp_path / "study.npz")
    whole = run(None)
    monkeypatch.setattr("smgjax._host.memory.for_chunk", lambda: 1)  # so each run is a chunk
    measurements["count"] = 10
    pd.testing.assert_frame_equal(run(tmp_path / "study.npz"), whole, atol=1e-5)
    assert measurements["count"] == 10 + 4 * 4


def test_a_study_moves_from_a_cpu_to_an_accelerator(measurements, tmp_path):
    measurements[7] = kill
    with pytest.raises(SystemExit):
        run(tmp_path / "study.npz")
    with lowered.widths(backend.WIDE), pytest.warns(RuntimeWarning, match="runs are kept"):
        resumed = run(tmp_path / "study.npz")
    pd.testing.assert_frame_equal(resumed, run(None), atol=1e-5)


def test_ctrl_c_gives_the_rows_so_far(measurements, tmp_path):
    measurements[6] = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        table = run(tmp_path / "study.npz")
    last = table[table.status != "RUNNING"]
    assert last.status.tolist() == ["BUDGET_SPENT"] * 4 + ["INTERRUPTED"] * 4
    pd.testing.assert_frame_equal(run(tmp_path / "study.npz"), run(None))


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"rows": 1}, "problem"),
        ({"seeds": 3}, "key or number of seeds"),
        ({"vary": VARY | {"batch_size": [1, 5]}}, "grid"),
        ({"every": 5}, "steps, samples or every"),
        ({"measure": "weights"}, "measure"),
        ({"weighting": weighting.smoothed()}, "objective, option"),
        ({"x0": np.zeros(2)}, "problem"),
    ],
)
def test_the_file_of_another_study_is_refused_and_left_alone(change, name, tmp_path):
    run(path := tmp_path / "study.npz")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another {name}"):
        run(path, **change)
    assert path.read_bytes() == before


def two_wells(a=1.0, b=2.0, names="ab", x0=0.0, bounds=(-3.0, 3.0), rows=(1.0, 2.0)):
    def f(x):
        return dict(zip(names, [(x - a) ** 2, (x - b) ** 2 + x * jnp.array(rows)[0]], strict=True))

    return Problem.from_function(f, x0, bounds=bounds, region=(-2.0, 2.0))


def groups(*data):
    return Problem.from_data(squared_error, data, np.zeros(2))


A, B = cloud_rows()
SWAPS = {
    "floats": (two_wells, lambda: two_wells(2.0, 1.0)),
    "entries of an array": (two_wells, lambda: two_wells(rows=(2.0, 1.0))),
    "names": (two_wells, lambda: two_wells(names="ba")),
    "x0 and a bound": (two_wells, lambda: two_wells(x0=3.0, bounds=(-3.0, 0.0))),
    "groups": (lambda: groups(A, B), lambda: groups(B, A)),
    "rows": (lambda: groups(A, B), lambda: groups(A[::-1], B)),
}


@pytest.mark.parametrize("swap", SWAPS)
def test_a_problem_whose_numbers_changed_places_is_refused_by_any_release(
    swap, tmp_path, monkeypatch
):
    def run(problem):
        return study(algorithms.smg, problem(), KEY, steps=2, checkpoint=tmp_path / "study.npz")

    first, second = SWAPS[swap]
    table = run(first)
    for release in ledger.RELEASE, "a later release":
        monkeypatch.setattr(ledger, "RELEASE", release)
        with pytest.raises(ValueError, match="from a study with another"):
            run(second)
    with pytest.warns(RuntimeWarning, match="runs are kept"):
        pd.testing.assert_frame_equal(run(first), table)


def in_a_loop(array):
    scaled = jax.jit(lambda x: x * array)
    return lambda state: jax.lax.fori_loop(0, 2, lambda _, x: scaled(x), state.x)


def called_back(power):
    return lambda state: jax.pure_callback(
        lambda x: x**power, state.x, state.x, vmap_method="sequential"
    )


@pytest.mark.parametrize(
    ("option", "make", "first", "second"),
    [
        ("measure", lambda a: {"m": lambda state: np.asarray(state.x) * a}, 1, 2),
        ("measure", lambda a: {"m": called_back(a)}, 2, 3),
        ("measure", lambda a: {"m": in_a_loop(np.float32(a))}, [1, 2], [2, 1]),
        ("vary", lambda a: {"step_size": dict(zip("ab", a, strict=True))}, [0.1, 0.2], [0.2, 0.1]),
        ("reference", np.array, [[0, 1], [2, 0]], [[1, 0], [0, 2]]),
    ],
)
def test_an_edited_measure_option_or_reference_is_refused(option, make, first, second, tmp_path):
    def with_this(value):
        return run(tmp_path / "study.npz", **{"vary": None, option: make(value)})

    pd.testing.assert_frame_equal(with_this(first), with_this(first))
    with pytest.raises(ValueError, match="from a study with another"):
        with_this(second)


def test_the_problem_counts_though_your_own_algorithm_does_not_read_it(tmp_path):
    def halving(problem):
        return algorithms.Algorithm(
            lambda key: jnp.float32(1), lambda x: (x / 2, None), lambda x: x < 0, lambda x: x
        )

    def run(a):
        study(halving, two_wells(a), KEY, steps=2, checkpoint=tmp_path / "study.npz")

    run(1.0)
    with pytest.raises(ValueError, match="from a study with another"):
        run(1.00001)


HELPERS = """
SHIFT = 11
def shifted(x):
    return x + SHIFT
"""
MEASURE = """
import dataclasses, functools, jax, numpy as np, pandas as pd, helpers, smgjax
from scipy import spatial, stats
from scipy.linalg import norm

WEIGHTS, TABLE, NAMES = np.array([1, 2]), pd.DataFrame({"a": [12], "b": "c"}), {"p", "q", "r"}
PROBLEM = smgjax.Problem.from_function(lambda x: x * 13.0, np.zeros(2))
TREE, NORMAL, x = spatial.KDTree(np.arange(80.0).reshape(-1, 2) + 23), stats.norm(24), "unread"

@dataclasses.dataclass
class Scale:
    by: float
    def of(self, x):
        return x * self.by + 14

@functools.cache
def factorial(n):
    return 15 if n == 0 else n * factorial(n - 1)

scale, jitted, each = Scale(16), jax.jit(lambda x: x + 17), np.vectorize(lambda a: a + 18)

def total(state, offset, power=19, *, floor=20):
    x = helpers.shifted(np.asarray(state.x)) * WEIGHTS + TABLE.a[0] + len(NAMES)
    x = scale.of(each(jitted(PROBLEM.value(x)))) / factorial(2)
    offset += max(floor, norm([a + 21 for a in x]) / power)
    return offset + np.sin(TREE.n * NORMAL.mean())

measure = functools.partial(total, offset=22)
"""


def test_every_edit_to_a_numpy_measure_or_to_what_it_reads_is_seen(monkeypatch):
    def checksum(old="", new=""):
        monkeypatch.setitem(sys.modules, "helpers", helpers := type(sys)("helpers"))
        monkeypatch.setitem(sys.modules, "script", script := type(sys)("script"))
        exec(HELPERS.replace(old, new), vars(helpers))
        exec(MEASURE.replace(old, new), vars(script))
        return fingerprint.of(script.measure)

    edits = [(str(number), "99") for number in range(11, 25)]
    edits += [("[1, 2]", "[2, 1]"), ("np.sin", "np.cos"), ("+ SHIFT", "- SHIFT"), ('"q"', '"s"')]
    edits += [("import norm", "import det as norm"), ("max(", "min(")]
    first = checksum()
    assert [edit for edit in edits if checksum(*edit) == first] == []
    assert checksum("unread", "other") == checksum("\ndef ", "\n# A comment\ndef ") == first


@pytest.mark.slow
def test_an_unedited_script_resumes_in_a_new_process(tmp_path):
    call = """
options = {"seeds": 1, "steps": 2, "measure": {"m": measure}, "checkpoint": "study.npz"}
for _ in range(2):
    print(smgjax.study(smgjax.algorithms.smg, PROBLEM, jax.random.key(0), **options).m.sum())
"""
    (tmp_path / "helpers.py").write_text(HELPERS)
    (tmp_path / "script.py").write_text(MEASURE + call)

    def printed(seed):
        root = str(Path(smgjax.__file__).parents[1])
        env = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": root}
        command = [sys.executable, "-W", "error::RuntimeWarning", "script.py"]
        return subprocess.check_output(command, cwd=tmp_path, env=env)

    assert printed("1") == printed("2")


def test_what_is_no_study_is_refused(tmp_path):
    run(path := tmp_path / "study.npz")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        run(path)
    smgjax.run(algorithms.smg(clouds(), 3), KEY, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="not an smgjax study"):
        run(tmp_path / "run.npz")


def test_a_file_of_format_1_keeps_its_finished_runs(measurements, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "RELEASE", "a later release")
    with pytest.warns(RuntimeWarning, match="finished runs are kept"):
        table = run(shutil.copy(STORED, tmp_path))  # it was killed in its second chunk
    assert measurements["count"] == 4
    pd.testing.assert_frame_equal(table, run(None), atol=1e-5)
