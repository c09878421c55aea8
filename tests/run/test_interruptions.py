"""Ctrl-C, a killed process, and requests that are too large."""

import signal
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from toys import KEY, assert_same, bowls

import smgjax
from experiments.benchmarks import endurance
from smgjax import Front, Status
from smgjax._cli import main
from smgjax._host import storage
from smgjax._run import loop

solve = partial(smgjax.pareto_front, capacity=40)


def test_ctrl_c_keeps_the_front_so_far_and_a_second_one_raises(tmp_path):
    def press(_, times=1):
        for _ in range(times):
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        front = solve(bowls(), KEY, callback=press, checkpoint=tmp_path / "run.npz")
    assert front.status == Status.INTERRUPTED and front.mask.any()
    np.testing.assert_array_equal(Front.load(tmp_path / "run.npz").f, front.f)
    with pytest.raises(KeyboardInterrupt):
        solve(bowls(), KEY, callback=partial(press, times=2))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_the_command_line_keeps_an_interrupted_front_and_resumes(tmp_path, monkeypatch, capsys):
    command = ["front", "MOP1", "--checkpoint", str(tmp_path / "c"), "--out", str(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr(
            storage,
            "remove_drafts",
            lambda _: signal.raise_signal(signal.SIGINT) if not (tmp_path / "c").exists() else None,
        )
        assert main(command) == 130
    assert Front.load(tmp_path / "front.npz").status == Status.INTERRUPTED
    assert main(command) == 0
    whole = smgjax.pareto_front(smgjax.problems.get("MOP1"), KEY)
    assert_same(Front.load(tmp_path / "front.npz"), whole.trim())


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_the_command_line_hears_ctrl_c_in_a_published_method(tmp_path, monkeypatch):
    def pressing(*_):
        return nullcontext(lambda *_: signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(loop, "progress_bar", pressing)
    assert main(["front", "MOP1", "--method", "pf-smg", "--out", str(tmp_path)]) == 130
    assert Front.load(tmp_path / "front.npz").iterations == 2


@pytest.mark.slow
def test_a_killed_process_leaves_a_checkpoint_that_resumes(tmp_path):
    endurance.main(["--quick", "--out", str(tmp_path)])
    kills = pd.read_csv(tmp_path / "kills.csv")
    assert kills["killed"].all() and kills["same end"].all()
    assert not list(tmp_path.glob(".*.tmp"))


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: solve(bowls(), KEY, capacity=10**12), "Lower capacity"),
        (lambda: smgjax.pf_smg(bowls(), KEY, max_points=10**12), "Lower max_points"),
        (lambda: smgjax.smg(bowls(), KEY, 10**12), "Lower steps"),
    ],
)
def test_a_request_that_cannot_fit_is_refused(call, advice):
    with pytest.raises(MemoryError, match=rf"about [\d,.]+ GB .* {advice}"):
        call()
