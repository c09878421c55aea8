"""A study that is killed or interrupted, and its file."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toys import KEY, clouds

import smgjax
from experiments import lowered
from smgjax import algorithms, study, weighting
from smgjax._host import backend
from smgjax._study import columns, ledger, loop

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
