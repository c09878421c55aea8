"""How many programs a run compiles, and how many a process keeps."""

import functools
import gc
import json
import os
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, assert_same, bowls, compilations, two_bowls

import smgjax
from smgjax import Problem, Status
from smgjax._host import programs, stages

TESTS = Path(__file__).parents[1]
# Each kind comes after those above it. The second number is of those with the user's functions.
MOST = {
    "plain": (12, 2),
    "other names": (3, 2),
    "constrained": (12, 3),
    "sampled": (33, 5),
    "data": (13, 5),
}
USERS = {"jit(tell)", "jit(each)", "jit(_restore)"}


def in_new_process(folder):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    paths = os.pathsep.join(map(str, (TESTS.parent, TESTS)))
    environment |= {"SMGJAX_CACHE": str(folder), "PYTHONPATH": paths}
    command = [sys.executable, TESTS / "run" / "first_calls.py"]
    return json.loads(subprocess.check_output(command, env=environment))


def test_each_kind_compiles_few_programs_and_a_second_process_none_of_the_searchs(tmp_path):
    first, second = in_new_process(tmp_path), in_new_process(tmp_path)
    for kind, (most, most_of_users) in MOST.items():
        (compiled, status, digest), (again, _, same) = first[kind], second[kind]
        assert status == Status.CONVERGED and digest == same, kind
        assert len(compiled) <= most, (kind, compiled)
        assert Counter(compiled)["jit(merged)"] <= 1 and Counter(compiled)["jit(_restore)"] <= 1
        assert set(again) <= USERS and 0 < len(again) <= most_of_users, (kind, again)
    written = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert b"confidential" not in written and np.float32(0.73519284).tobytes() not in written


@pytest.mark.parametrize(
    "solve",
    [lambda p: smgjax.mg(p, steps=2), lambda p: smgjax.pareto_front(p, KEY, 100, max_rounds=2)],
)
def test_a_process_lets_old_problems_go(solve, monkeypatch):
    few = functools.lru_cache(programs.MOST_PROGRAMS)(programs.kept.__wrapped__)
    monkeypatch.setattr(programs, "kept", few)
    problem = Problem.from_function(lambda x: jnp.sqrt(two_bowls(x) + x[0] ** 6), bowls().x0)

    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    solve(bowls())  # whatever JAX compiles for itself, once
    programs.kept.cache_clear()
    before = live()
    solve(problem)
    assert live() > before
    for other in range(programs.MOST_PROGRAMS):
        programs.kept(str, other)
    assert live() <= before


@pytest.mark.parametrize("options", [{}, {"constraints": lambda x: x[0] - 0.8}])
def test_what_is_compiled_ahead_is_what_the_run_comes_to(options, monkeypatch):
    asked, begun, kept, ahead = Counter(), [], programs.kept, stages.ahead

    def counted(*key):
        asked[key] += 1
        return kept(*key)

    def noted(*args, **effort):
        before = asked.copy()
        ahead(*args, **effort)
        begun.extend(asked - before)

    monkeypatch.setattr(programs, "kept", counted)
    monkeypatch.setattr(stages, "ahead", noted)
    threads = set(threading.enumerate())
    smgjax.pareto_front(bowls(**options), KEY, 100)
    assert len(begun) == 2 and all(asked[key] > 1 for key in begun)
    assert set(threading.enumerate()) <= threads


def test_a_callback_changes_no_bit_and_needs_no_other_program():
    watched = smgjax.pareto_front(bowls(), KEY, 100, callback=lambda front: None)
    with compilations() as compiled:
        assert_same(smgjax.pareto_front(bowls(), KEY, 100), watched)
    assert not compiled


@pytest.mark.parametrize(("n", "capacity"), [(1, 100), (3, 81)])
def test_states_and_fronts_have_the_sizes_that_were_asked_for(n, capacity):
    problem = Problem.from_function(lambda x: two_bowls(x["a"]), {"a": jnp.zeros(n)})
    algorithm = smgjax.algorithms.adaptive(problem, capacity)
    state = algorithm.init(KEY)
    while not algorithm.done(state):
        state, info = algorithm.step(state)
        assert state.archive.x.shape == (capacity, n) and info.direction.shape[1] == n
    front = smgjax.pareto_front(problem, KEY, capacity)
    assert_same(algorithm.result(state), front)
    assert front.x["a"].shape == (capacity, n) and front.mask.all()
    t = np.linspace(0, 1, 2000)[:, None]
    assert smgjax.metrics.igd(front, n * np.c_[t**2, (1 - t) ** 2]) < 0.55 / capacity
