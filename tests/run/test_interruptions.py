"""Checkpoints, callbacks, Ctrl-C and requests that are too large."""

import shutil
import signal
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from toys import KEY, bowls, bowls_front

import smgjax
from experiments.benchmarks import endurance
from smgjax import Front, Problem, Status
from smgjax._cli import main
from smgjax._host import storage

solve = partial(smgjax.pareto_front, capacity=40)


def after(rounds):
    return lambda front: front.iterations >= rounds


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A process started in the background inherits an order to ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def stored(tmp_path):
    solve(bowls(), KEY, checkpoint=tmp_path / "run.npz", callback=after(1))
    return tmp_path / "run.npz"


@pytest.mark.parametrize("solver", [solve, partial(smgjax.pf_smg, max_points=100)])
def test_a_resumed_run_ends_bit_for_bit_where_an_unbroken_one_does(solver, tmp_path):
    path, seen = tmp_path / "run.npz", []
    part = solver(bowls(), KEY, checkpoint=path, callback=after(1))
    assert part.status == Status.INTERRUPTED
    np.testing.assert_array_equal(Front.load(path).f, part.f)
    resumed = solver(bowls(), KEY, checkpoint=path, callback=lambda f: seen.append(f.iterations))
    assert min(seen) > part.iterations
    assert_same(resumed, solver(bowls(), KEY))
    assert_same(solver(bowls(), KEY, checkpoint=path, callback=pytest.fail), resumed)


def test_a_spent_budget_can_be_raised(tmp_path):
    path = tmp_path / "run.npz"
    assert solve(bowls(), KEY, max_rounds=3, checkpoint=path).status == Status.BUDGET_SPENT
    assert_same(solve(bowls(), KEY, checkpoint=path), solve(bowls(), KEY))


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
    monkeypatch.setattr("smgjax._cli._enable_compilation_cache", lambda: None)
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


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(stored):
    before = stored.read_bytes()
    other = Problem.from_function(lambda x: (x - np.array([0, 1])) ** 2, bowls().x0)
    for problem, key, options, cause in [
        (other, KEY, {}, "problem"),
        (bowls((1.0, 1.0)), KEY, {}, "problem"),
        (bowls(), jax.random.key(1), {}, "key"),
        (bowls(), KEY, {"capacity": 41}, "solver or capacity"),
        (bowls(), KEY, {"tol": 0.5}, "tol"),
    ]:
        with pytest.raises(ValueError, match=f"another {cause}"):
            solve(problem, key, checkpoint=stored, **options)
    assert stored.read_bytes() == before


def test_a_checkpoint_of_another_feasible_set_is_refused(tmp_path):
    def run(radius):
        problem = bowls(project=partial(jax.numpy.clip, min=-radius, max=radius))
        return smgjax.pf_mg(problem, KEY, max_points=40, checkpoint=tmp_path / "run.npz")

    assert_same(run(2.0), run(2.0))
    for radius in (0.5, 3.0):
        with pytest.raises(ValueError, match="another feasible set"):
            run(radius)


def test_damaged_newer_and_foreign_files(stored):
    front = Front.load(stored)
    for spoil, message in [
        (lambda: stored.write_bytes(stored.read_bytes()[:-200]), "truncated"),
        (lambda: storage.save(stored, "smgjax checkpoint", 2, {}), "upgrade smgjax"),
        (lambda: front.save(stored), "not an smgjax checkpoint"),
    ]:
        spoil()
        with pytest.raises(ValueError, match=message):
            solve(bowls(), KEY, checkpoint=stored)
    with pytest.raises(ValueError, match="writable folder"):
        solve(bowls(), KEY, checkpoint=stored.parent / "missing" / "run.npz")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(partial(solve, checkpoint=stored))(bowls(), KEY)


def test_format_1_still_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "formats" / "checkpoint-1.npz", tmp_path)
    stopped, seen = Front.load(path), []
    front = solve(bowls(), KEY, checkpoint=path, callback=lambda f: seen.append(f.iterations))
    assert seen[0] == stopped.iterations + 1 == 4
    assert smgjax.metrics.igd(front, bowls_front()) < 0.013  # 40 even points score 0.0104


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
