"""`max_seconds`, and pauses within a round. The clock is a fake, so no test depends on speed."""

import signal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, assert_same, bowls

import smgjax
from smgjax import Front, Problem, Status, algorithms
from smgjax._cli import main
from smgjax._host import pace, storage

solve = partial(smgjax.pareto_front, capacity=40)
LIMIT = 1e6


class Clock:
    """Each reading takes `tick` seconds."""

    time = tick = 0.0

    def __call__(self):
        self.time += self.tick
        return self.time

    def run_out(self, when):
        def callback(result):
            self.time += LIMIT * bool(when(result))

        return callback


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(pace, "now", clock := Clock())
    return clock


def out_of_time(match=""):
    return pytest.warns(RuntimeWarning, match=f"max_seconds=.*{match}")


@pytest.mark.parametrize("solver", [solve, partial(smgjax.pf_smg, max_points=100)])
def test_a_run_out_of_time_has_a_first_list_and_resumes_bit_for_bit(solver, clock, tmp_path):
    clock.tick, path = 1e-3, tmp_path / "run.npz"
    with out_of_time():
        first = solver(bowls(), KEY, max_seconds=1e-9, checkpoint=path)
    assert first.status == Status.BUDGET_SPENT and "time" in first.message
    np.testing.assert_allclose(first.trim().f, jax.vmap(bowls().value)(first.trim().x), 1e-5)
    with out_of_time():
        second = solver(bowls(), KEY, max_seconds=2e-9, checkpoint=path)
    assert second.iterations == 2 * first.iterations and first.mask.any()
    assert_same(solver(bowls(), KEY, max_seconds=LIMIT, checkpoint=path), solver(bowls(), KEY))


def test_run_bounds_one_point_and_an_algorithm_of_your_own(clock):
    with out_of_time():
        options = {"max_seconds": LIMIT, "callback": clock.run_out(lambda run: True)}
        run = smgjax.run(algorithms.smg(bowls(), steps=300), KEY, **options)
    assert (run.status, run.steps) == (Status.BUDGET_SPENT, 1)
    count = algorithms.Algorithm(lambda _: 0, lambda k: (k + 1, None), lambda k: k > 9, int)
    with out_of_time():
        assert smgjax.run(count, KEY, max_seconds=LIMIT, callback=clock.run_out((3).__eq__)) == 3
    assert smgjax.run(count, KEY, max_seconds=LIMIT) == 10


def test_bad_limits_are_refused(capsys):
    for bad in 0, -1, np.nan, np.inf, "30", True, [1, 2]:
        with pytest.raises(ValueError, match="max_seconds must be"):
            solve(bowls(), KEY, max_seconds=bad)
    with pytest.raises(ValueError, match="max_seconds .* outside jit"):
        jax.jit(lambda seconds: solve(bowls(), KEY, max_seconds=seconds))(30.0)
    assert main(["front", "MOP1", "--max-seconds", "0"]) == 2
    assert "positive number of seconds" in capsys.readouterr().err


def test_a_slow_first_checkpoint_does_not_put_off_the_second(clock, tmp_path, monkeypatch):
    saves, save = [], storage.save

    def slow_at_first(*args):
        clock.time += 0 if saves else 5  # as when it compiles
        saves.append(int(args[-1]["state"]["round"]))
        save(*args)

    monkeypatch.setattr(storage, "save", slow_at_first)
    front = solve(bowls(), KEY, checkpoint=tmp_path / "run.npz")
    assert saves == [1, 5, front.iterations]


# On a sampler


def noisy_bowls(x, key):
    return jnp.sum(
        (x[None] - jnp.array([[0.0], [1.0]]) - jax.random.normal(key, (2, 2))) ** 2, axis=1
    )


NOISY = Problem.from_sampler(noisy_bowls, jnp.array([3.0, -2.0]))
on_samples = partial(smgjax.pareto_front, NOISY, KEY, capacity=100, tol=0.01)


def assert_truly_valued(front):
    front = front.trim()
    expected = 2 + np.sum((np.asarray(front.x, float)[:, None] - [[0], [1]]) ** 2, axis=2)
    assert (np.abs(front.f - expected) < 5 * front.error).all()


@pytest.fixture(scope="module")
def whole():
    return on_samples()


def test_the_callback_is_heard_within_rounds_and_the_cuts_change_nothing(clock, whole):
    clock.tick, times = 0.06, []  # so that a piece has a few blocks, and seldom all

    def callback(front):
        times.append(clock.time)
        if len(times) == 5:  # within a round, whose settings must not reach this
            assert np.isfinite(front.evaluate(bowls()).f).any()

    assert_same(on_samples(callback=callback), whole)
    assert len(times) > 3 * whole.iterations and np.diff(times).max() < 1.5


def test_time_that_ends_within_a_round_abandons_it(clock, whole, tmp_path):
    clock.tick, path = 0.2, tmp_path / "run.npz"
    with out_of_time("points are left out"):
        front = on_samples(max_seconds=200, checkpoint=path)
    assert front.status == Status.BUDGET_SPENT and 180 < clock.time < 215
    assert 16 <= front.mask.sum() < 100 and 1 < front.iterations < whole.iterations
    assert_truly_valued(front)
    roots = np.sort(np.asarray(front.trim().x).mean(axis=1))
    assert np.diff(np.r_[0, roots, 1]).max() < 0.25  # the few points cover the whole front
    with out_of_time("checkpoint has not advanced"):
        assert on_samples(max_seconds=1, checkpoint=path).iterations == front.iterations
    clock.tick = 0
    assert_same(on_samples(checkpoint=path), whole)


def test_a_search_that_ended_is_not_converged_until_it_is_valued(clock, whole, tmp_path):
    path = tmp_path / "run.npz"
    on_samples(checkpoint=path, callback=lambda front: front.iterations > 5)
    assert_same(on_samples(checkpoint=path), whole)
    clock.tick = 0.2
    with out_of_time("left out"):
        assert on_samples(max_seconds=1, checkpoint=path).status == Status.BUDGET_SPENT
    assert_same(Front.load(path), whole)


def test_ctrl_c_abandons_a_round(clock):
    clock.tick, seen = 0.2, []

    def press_within_a_round(front):
        seen.append(int(front.iterations))
        if seen.count(2) == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        front = on_samples(callback=press_within_a_round)
    assert (front.status, front.iterations) == (Status.INTERRUPTED, 2)
    assert_truly_valued(front)
