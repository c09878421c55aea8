"""How many programs a run compiles, and how many a process keeps."""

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
from smgjax._host import programs
from smgjax._maths import padding, random

TESTS = Path(__file__).parents[1]
# Each kind comes after those above it. The second number is of those with the user's functions.
MOST = {
    "plain": (11, 2),
    "other sizes": (2, 2),
    "constrained": (11, 3),
    "sampled": (32, 5),
    "data": (13, 5),
}
USERS = {"jit(tell)", "jit(tell_each)", "jit(_restore)"}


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


def test_the_objectives_of_a_new_problem_compile_in_the_background():
    smgjax.pareto_front(bowls(), KEY, 100)
    threads, before = [], threading.active_count()

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(note)
    smgjax.pareto_front(Problem.from_function(lambda x: two_bowls(x) ** 1.25, bowls().x0), KEY, 100)
    assert len(threads) == 2 and threading.current_thread() not in threads
    assert threading.active_count() <= before and gc.isenabled()


@pytest.mark.parametrize(
    "solve",
    [lambda p: smgjax.mg(p, steps=2), lambda p: smgjax.pareto_front(p, KEY, 100, max_rounds=2)],
)
def test_a_process_lets_old_problems_go(solve, monkeypatch):
    monkeypatch.setattr(programs, "kept", programs.Kept())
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
        programs.kept.put(other, "another program")
    assert live() <= before


def test_a_script_changes_no_bit():
    """A run with a callback calls its stages one by one."""
    watched = smgjax.pareto_front(bowls(), KEY, 100, callback=lambda front: None)
    with compilations() as compiled:
        assert_same(smgjax.pareto_front(bowls(), KEY, 100), watched)
    assert not compiled


@pytest.mark.parametrize(("n", "capacity"), [(1, 100), (3, 81), (11, 93)])
def test_padding_is_never_seen(n, capacity):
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


def test_padding_is_slight_on_large_problems_and_changes_no_draw():
    sizes = np.r_[1:3000, 10**6 + 1]
    padded = np.array([padding.variables(int(n)) for n in sizes])
    assert (padded >= sizes).all() and (padded <= np.maximum(sizes + 15, 1.125 * sizes)).all()
    assert len(set(padded[:100])) == 8
    wide = random.uniform_rows(KEY, (7, 16), jnp.int32(5), jnp.float32)
    np.testing.assert_array_equal(wide[:, :5], random.uniform(KEY, (7, 5), jnp.float32))


def test_padding_changes_only_the_rounding(monkeypatch):
    def after_two_rounds():
        problem = Problem.from_function(lambda x: two_bowls(x) ** 2, jnp.zeros(5), bounds=(-1, 2))
        algorithm = smgjax.algorithms.adaptive(problem, 100, trials=3)
        return algorithm.step(algorithm.step(algorithm.init(KEY))[0])[0].memory.searches.best.x

    padded = np.asarray(after_two_rounds())
    monkeypatch.setattr(padding, "LEAST_STEP", 1)
    np.testing.assert_allclose(padded, np.pad(after_two_rounds(), ((0, 0), (0, 11))), atol=1e-3)
