"""Objectives that are maximised are shown in the user's own sign, everywhere."""

import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from toys import (
    KEY,
    after,
    assert_same,
    bowls,
    bowls_front,
    cloud_rows,
    every_solver,
    squared_error,
    two_bowls,
)

import smgjax
from smgjax import Front, Problem, metrics, pareto_front

SIGNS = np.array([1, -1], np.float32)
FORMATS = Path(__file__).parents[1] / "formats"


def gain(x):
    return dict(zip(("cost", "gain"), two_bowls(x) * SIGNS, strict=True))


def problem():
    return Problem.from_function(gain, jnp.array([3.0, -2.0]), maximize=["gain"])


def by_hand():
    f = jnp.array([[0, 1], [1, 4], [4, 5], [jnp.inf, -jnp.inf]])
    return Front(jnp.arange(4.0), f, jnp.arange(4) < 3, names=("cost", "gain"), maximize="gain")


@every_solver
def test_it_is_the_run_of_the_negative(solver):
    ours, theirs = solver(problem(), KEY), solver(bowls(), KEY)
    np.testing.assert_array_equal(ours.x, theirs.x)
    np.testing.assert_array_equal(ours.f, np.asarray(theirs.f) * SIGNS)
    if not isinstance(ours, Front):
        np.testing.assert_array_equal(ours.history.f, np.asarray(theirs.history.f) * SIGNS)


def test_every_constructor():
    rows, x = cloud_rows(), jnp.array([4.0, -3.0])
    errors = [np.mean(np.sum((each - np.asarray(x)) ** 2, axis=1)) for each in rows]
    slopes = np.array([2 * (x - each.mean(axis=0)) for each in rows])
    losses = [lambda x, _, each=each: squared_error(x, each) for each in rows]

    def both(x, *_):
        return jnp.stack([loss(x, None) for loss in losses])

    for built in (
        Problem.from_function(both, x, maximize=1),
        Problem.from_sampler(both, x, samples=2, maximize=-1),
        Problem.from_sampler(both, x, value=both, maximize=[1]),
        Problem.from_data(squared_error, rows, x, maximize=[1]),
        Problem.from_dataset(losses, np.zeros(3), x, maximize=[1]),
    ):
        np.testing.assert_allclose(built.value(x), errors, rtol=1e-5)
        np.testing.assert_allclose(built.jacobian(x), slopes, rtol=1e-5)
        step = smgjax.smg(built, KEY, 1, step_size=0.01, batch_size=lambda _: 300)
        assert step.f[0] < errors[0] and step.f[1] > errors[1]


def test_a_penalty_lowers_what_is_maximised():
    built = Problem.from_function(gain, jnp.ones(2), maximize="gain", penalty=smgjax.l1(1.0))
    assert built.value(jnp.ones(2)).tolist() == [4, -2]


def test_limits_are_the_least_that_it_may_be():
    front = pareto_front(problem(), KEY, 100, limits={"gain": -0.5}).trim()
    np.testing.assert_allclose([front.f[:, 1].min(), front.f[:, 1].max()], [-0.5, 0], atol=0.02)
    with pytest.warns(RuntimeWarning, match="'gain' is .*where its limit is 3"):
        pareto_front(problem(), KEY, 100, limits={"gain": 3})


def test_select():
    front = by_hand()
    assert front.select().f.tolist() == [1, 4] and front.select(weights=[0, 1]).f.tolist() == [4, 5]
    assert front.select(weights={"cost": 1}, limits={"gain": 4.5}).index == 2
    assert jax.jit(lambda least: front.select(limits=[None, least]).index)(4.5) == 2
    assert jax.jit(lambda: front.select().f)().tolist() == [1, 4]
    with pytest.raises(ValueError, match=r"from \[0. 1.\] to \[4. 5.\]"):
        front.select(limits={"gain": 6})
    with pytest.raises(ValueError, match="minmax"):
        front.select("minmax")
    assert replace(front, maximize=(0, 1)).select("minmax").f.tolist() == [4, 5]


def test_metrics():
    front, worse = by_hand(), [[1, 3], [0, 2]]
    assert metrics.hypervolume(front, [5, 0]) == 1 + 3 * 4 + 5
    assert metrics.purity([front, worse]).tolist() == [2 / 3, 0.5]
    assert metrics.igd(front, [front, [[1, 3]]]) == 0
    with pytest.raises(ValueError, match="maximise different"):
        metrics.igd(front, replace(front, maximize=()))


def test_tables_files_and_other_problems(tmp_path):
    front = pareto_front(problem(), KEY, 100, checkpoint=tmp_path / "run.npz")
    front.save(tmp_path / "front.npz")
    assert front.to_pandas()["gain"].between(-2.01, 0).all()
    for name in ("front.npz", "run.npz"):
        assert_same(Front.load(tmp_path / name), front)
    assert_same(pareto_front(problem(), KEY, 100, checkpoint=tmp_path / "run.npz"), front)
    plain = front.evaluate(bowls())
    assert plain.maximize == ()
    np.testing.assert_allclose(plain.evaluate(problem()).f, front.f, atol=1e-6)


def test_stored_files_of_this_format_open(tmp_path):
    front = Front.load(FORMATS / "front-4.npz")
    table = front.to_pandas()
    assert front.maximize == (1,) and set(table["kind"]) <= {"plain", "fine"}
    truth = 3 * table["size"] + table["wire"] * (table["kind"] == "fine")
    np.testing.assert_allclose(table["gain"], truth, rtol=1e-5)
    np.testing.assert_allclose(front.trim().weights.sum(axis=1), 1, rtol=1e-5)
    path = tmp_path / "run.npz"
    path.write_bytes((FORMATS / "checkpoint-5.npz").read_bytes())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The checkpoint .* was written by")
        resumed = pareto_front(problem(), KEY, 40, checkpoint=path).trim()
    apart = np.abs(resumed.f)[:, None] - bowls_front()
    assert np.linalg.norm(apart, axis=2).min(axis=1).max() < 0.01


def test_a_front_so_far_of_a_sampler():
    def noisy(x, key):
        return (two_bowls(x) + 0.1 * jax.random.normal(key, (2,))) * SIGNS

    sampler = Problem.from_sampler(noisy, jnp.zeros(2), maximize=1)
    for callback in (after(6), None):
        f = pareto_front(sampler, KEY, 40, callback=callback).trim().f
        assert len(f) > 10 and f[:, 1].max() > -0.1 and -2.5 < f[:, 1].min() < -1.5


def test_a_set_and_a_study():
    f = smgjax.pareto_set(problem(), KEY).front(problem()).trim().f
    assert len(f) == 25 and -2.1 < f[0, 1] < -1.9 and f[-1, 1] > -0.01
    t = np.linspace(0, 1, 999)
    truth = np.c_[2 * t**2, -2 * (1 - t) ** 2]
    measures = {"measure": ["objectives", "distance"], "reference": truth, "seeds": 1}
    last = smgjax.study(smgjax.algorithms.mg, problem(), KEY, **measures).iloc[-1]
    assert last["gain"] < -0.01 and last["distance"] < 0.01


@pytest.mark.parametrize("given", ["profit", 2, [True], [0.5], {"gain": True}])
def test_it_must_name_an_objective(given):
    with pytest.raises(ValueError, match=r"no objective.*\['cost', 'gain'\]"):
        Problem.from_function(gain, jnp.ones(2), maximize=given)
