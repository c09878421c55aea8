"""Objectives that come as a dict name the front's columns, in the order written."""

import pickle
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.tree_util import Partial
from toys import KEY, after, assert_same, bowls

import smgjax
from smgjax import Front, Problem, Status, plot
from smgjax._problem import inputs
from smgjax._run import checkpoint

FORMATS = Path(__file__).parent / "formats"
NAMES, X0, ROWS = ("mass", "cost"), np.array([3.0, -2.0]), np.zeros((200, 2))
solve = partial(smgjax.pareto_front, capacity=40)


def mass(x, rows=0.0):
    return jnp.sum((x[None] - rows) ** 2, axis=-1).mean()


def cost(x, rows=0.0):
    return mass(x - 1, rows)


def design(x, rows=0.0):
    return {"mass": mass(x, rows), "cost": cost(x, rows)}


def shifted(shift, x):
    return design(x, shift)


def draw(x, key):
    return design(x)


def backwards(x):
    return dict(reversed(design(x).items()))


BUILDERS = {
    "function": lambda: Problem.from_function(design, X0),
    "bound": lambda: Problem.from_function(Partial(shifted, 0.0), X0),
    "jitted": lambda: Problem.from_function(jax.jit(design), X0),
    "jitted and bound": lambda: Problem.from_function(partial(jax.jit(shifted), 0.0), X0),
    "sampler": lambda: Problem.from_sampler(draw, X0),
    "value in another order": lambda: Problem.from_sampler(draw, X0, value=backwards),
    "dataset": lambda: Problem.from_dataset(design, ROWS, X0),
    "dict of losses": lambda: Problem.from_dataset({"mass": mass, "cost": cost}, ROWS, X0),
    "groups": lambda: Problem.from_data({"mass": mass, "cost": mass}, [ROWS, ROWS + 1], X0),
}


@pytest.mark.parametrize("kind", BUILDERS)
def test_values_and_gradients_come_in_the_order_written(kind):
    built = BUILDERS[kind]()
    copies = [] if "jitted" in kind else [pickle.loads(pickle.dumps(built))]
    for problem in [built, *copies]:
        assert problem.source.names == NAMES
        np.testing.assert_allclose(problem.value(jnp.array([3.0, 1.0])), [10, 4], rtol=1e-5)
        for batch in [(), (KEY, 7)]:
            jacobian = problem.jacobian(X0, *batch)
            np.testing.assert_allclose(jacobian, [2 * X0, 2 * X0 - 2], rtol=1e-5)


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: Problem.from_function(lambda x: {"a": x[0], "b": x}, X0), r"'b' has shape \(2,"),
        (lambda: Problem.from_function(lambda x: {"a": {"b": x[0]}}, X0), "one scalar for each"),
        (lambda: Problem.from_function(lambda x: {0: x[0], 1: x[1]}, X0), "give strings"),
        (lambda: Problem.from_function(lambda x: {}, X0), "one value per objective"),
        (lambda: Problem.from_data(design, [ROWS, ROWS], X0), "returned a dict"),
        (lambda: Problem.from_sampler(draw, X0, value=lambda x: {"a": x[0], "b": x[1]}), "same"),
        (lambda: replace(sample(), names="ab"), "distinct strings"),
        (lambda: replace(sample(), names=["a"]).to_pandas(), "has 2 objectives"),
        (lambda: sample().select(limits={"mas": 1}), "names 'mas', but the objectives are"),
        (lambda: sample(None).select(weights={"mass": 1}), "have no names"),
    ],
)
def test_bad_names(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_one_entry_for_each_objective():
    for given in [(None, 2), [9, 2], np.array([9, 2]), jnp.array([9, 2]), {"cost": 2}]:
        assert inputs.per_objective("limits", given, 2, NAMES, 9) == [9, 2]
    for given in [3.0, "ab", [1], np.float32(1), {1, 2}]:
        with pytest.raises(ValueError, match="limits needs one entry for each of 2"):
            inputs.per_objective("limits", given, 2, NAMES, 9)


def sample(names=NAMES):
    f = jnp.array([[4.0, 0.0], [np.inf, np.inf], [0.0, 4.0], [1.0, 1.0]])
    x = {"w": jnp.arange(8.0).reshape(4, 1, 2), "mass": jnp.arange(4.0)}
    return Front(x, f, jnp.isfinite(f[:, 0]), names=names)


@pytest.mark.parametrize(
    "options, index",
    [
        ({"weights": {"cost": 1}}, 0),
        ({"weights": {"cost": 1, "mass": 9}}, 2),
        ({"limits": {"mass": 0.5}}, 2),
        ({"weights": {"cost": 1}, "limits": {"cost": None, "mass": 2}}, 3),
    ],
)
def test_select_by_name(options, index):
    assert sample().select(**options).index == index
    assert jax.jit(lambda front, options: front.select(**options).index)(sample(), options) == index


def test_a_table_has_the_objectives_and_then_the_variables():
    table = sample().to_pandas()
    assert list(table) == ["mass", "cost", "x.mass", "w[0,0]", "w[0,1]"]
    assert table.index.tolist() == [2, 3, 0]
    assert table.to_numpy().tolist() == [[0, 4, 2, 4, 5], [1, 1, 3, 6, 7], [4, 0, 0, 0, 1]]
    empty = Front(jnp.eye(2), jnp.eye(2), jnp.zeros(2, bool)).to_pandas()
    assert list(empty) == ["f1", "f2", "x[0]", "x[1]"] and empty.empty


def test_plots_take_the_names_unless_given_labels():
    ax = plot.front(sample(None), ax=plot.front(sample()))
    assert (ax.get_xlabel(), ax.get_ylabel()) == NAMES
    assert plot.front(sample(), ax=plot.front(sample(), labels=["kg", "$"])).get_xlabel() == "kg"
    plt.close("all")


def test_names_are_stored_and_pickled(tmp_path):
    sample(list(NAMES)).save(tmp_path / "front")
    for path in [tmp_path / "front", FORMATS / "front-3.npz"]:
        assert_same(Front.load(path), sample())
    assert pickle.loads(pickle.dumps(sample())).trim().names == NAMES
    assert Front.load(FORMATS / "front-2.npz").names is None


@pytest.mark.slow
def test_a_solver_names_its_fronts_and_its_checkpoint(tmp_path):
    problem, path, seen = BUILDERS["function"](), tmp_path / "run.npz", []
    stopped = solve(problem, KEY, checkpoint=path, callback=after(2))
    assert stopped.names == Front.load(path).names == NAMES
    front = solve(problem, KEY, checkpoint=path, callback=seen.append)
    assert front.names == seen[0].names == NAMES
    table = front.to_pandas()
    np.testing.assert_allclose(table["mass"], table["x[0]"] ** 2 + table["x[1]"] ** 2, atol=1e-5)
    assert front.evaluate(Problem.from_function(backwards, X0)).names == NAMES[::-1]
    assert front.evaluate(bowls()).names is None
    assert jax.eval_shape(jax.vmap(partial(solve, problem)), jax.random.split(KEY)).names == NAMES


def test_a_stored_checkpoint_with_names_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "RELEASE", "a later one")
    path = shutil.copy(FORMATS / "checkpoint-4.npz", tmp_path)
    assert Front.load(path).names == NAMES
    with pytest.raises(ValueError, match="another problem"):
        solve(Problem.from_function(backwards, X0), KEY, checkpoint=path)
    with pytest.warns(RuntimeWarning, match="resumes from the front"):
        front = solve(BUILDERS["function"](), KEY, checkpoint=path)
    assert front.names == NAMES and front.status == Status.CONVERGED
