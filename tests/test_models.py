"""Flax NNX and Equinox modules as `x0`: the trainable arrays are the variables, and a module comes
back."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import smgjax
from smgjax import Front, Problem

pytestmark = pytest.mark.usefixtures("lenient")
KEY, INPUT = jax.random.key(0), np.array([[1.0, 2.0]], np.float32)


class Normed(nnx.Module):
    def __init__(self):
        self.linear = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
        self.norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))
        self.drop = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))
        self.norm.mean[...] += 0.25

    def __call__(self, rows):
        return self.drop(self.norm(self.linear(rows)))


class Stack(eqx.Module):
    layers: list
    order: jax.Array
    gain: float

    def __init__(self):
        mlp = eqx.nn.MLP(2, 1, 1, 1, jnp.tanh, key=KEY)
        self.layers = [mlp, jax.nn.silu, eqx.nn.Dropout(0.5, inference=True)]
        self.order, self.gain = jnp.array([1, 0]), 3.0

    def __call__(self, rows):
        rows = jnp.asarray(rows)[0, self.order]
        for layer in self.layers:
            rows = layer(rows)
        return self.gain * rows


def objectives(model):
    """Any model that can put out 0 to 1 has the front √f₁ + √f₂ = 1."""
    return (model(INPUT).sum() - jnp.array([0.0, 1.0])) ** 2


def constants(model):
    if isinstance(model, Stack):
        return model.order.tolist(), model.gain, model.layers[1], model.layers[2].inference
    stream = jax.random.key_data(model.drop.rngs.key[...])
    return model.norm.mean[...].tolist(), model.norm.var[...].tolist(), stream.tolist()


def assert_whole(found, model):
    assert type(found) is type(model)
    assert jax.tree.structure(found) == jax.tree.structure(model)
    assert constants(found) == constants(model)


@pytest.fixture(scope="module", params=[Normed, Stack])
def model(request):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return request.param()


def test_only_trainable_arrays_are_variables(model):
    problem = Problem.from_function(objectives, model)
    assert problem.num_variables == 5
    np.testing.assert_allclose(problem.value(model), objectives(model), rtol=1e-6)
    if isinstance(model, Stack):
        wanted = eqx.filter_jacrev(objectives)(model)
    else:
        wanted = jax.jacrev(lambda p: objectives(nnx.merge(graph, p, rest)))
        graph, parameters, rest = nnx.split(model, nnx.Param, ...)
        wanted = wanted(parameters)
    found = jax.tree.leaves(jax.jit(lambda p: p.jacobian(p.x0))(problem))
    for a, b in zip(found, jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_front_gives_the_model_back(model, tmp_path):
    problem = Problem.from_function(objectives, model, bounds=(-3, 3))
    front = smgjax.pareto_front(problem, KEY, 20, checkpoint=tmp_path / "run.npz")
    front.trim().save(tmp_path / "front.npz")
    assert front.to_pandas().shape[1] == 2 + 5
    for each in front.evaluate(problem), Front.load(tmp_path / "front.npz", like=model):
        assert_whole(knee := each.select().x, model)
        assert knee(INPUT).sum() == pytest.approx(0.5, abs=0.06)
    first = jax.tree.map(lambda a: a[0], front.x)
    np.testing.assert_allclose(objectives(first), front.f[0], atol=1e-5)


def test_smg_and_projections_leave_the_rest_alone(model):
    ball = optax.projections.projection_l2_ball
    problem = Problem.from_function(objectives, model, project=ball, penalty=smgjax.l1(1e-3))
    assert_whole(found := smgjax.smg(problem, KEY, 20).x, model)
    trained = eqx.filter(found, eqx.is_inexact_array)
    trained = trained if isinstance(model, Stack) else nnx.state(found, nnx.Param)
    assert 0.3 < optax.tree.norm(trained) <= 1 + 1e-6


@pytest.mark.slow
def test_a_pareto_set_gives_the_model_back(model, tmp_path):
    problem = Problem.from_function(objectives, model)
    learned = smgjax.pareto_set(problem, KEY)
    learned.save(tmp_path / "set.npz")
    for each in learned, smgjax.ParetoSet.load(tmp_path / "set.npz", like=model):
        assert_whole(middle := each([1, 1]), model)
        assert middle(INPUT).sum() == pytest.approx(0.5, abs=0.1)
    assert_whole(learned.front(problem).select().x, model)


def test_bounds_may_be_shaped_like_the_model():
    model = Stack()
    lower = jax.tree.map(lambda _: -2.0, eqx.filter(model, eqx.is_inexact_array))
    lower = eqx.tree_at(lambda m: m.layers[0].layers[1].bias, lower, -7.0)
    problem = Problem.from_function(objectives, model, bounds=(lower, None))
    assert problem.lower.tolist() == [-2, -2, -2, -2, -7]


def test_the_state_of_equinox_is_no_variable():
    pair = eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "rows", mode="batch")
    assert Problem.from_function(lambda x: x[0].weight[:2], pair).num_variables == 6


def test_a_module_of_plain_numbers_is_a_record_of_variables():
    class Design(eqx.Module):
        depth: float
        width: int

    problem = Problem.from_function(lambda x: jnp.stack([x.depth, x.width]), Design(1.5, 2))
    assert problem.num_variables == 2


def test_tied_parameters_are_not_untied_in_silence():
    model = Normed()
    model.norm.bias = model.linear.bias
    with pytest.warns(UserWarning, match="1 of its parameters in more than one place"):
        Problem.from_function(objectives, model)


def test_what_a_model_holds_can_be_pickled():
    x0 = Problem.from_function(objectives, Stack()).x0
    numbers = pickle.loads(pickle.dumps((x0.gain, x0.layers[2])))
    assert (numbers[0], numbers[1].p, numbers[1].inference) == (3.0, 0.5, True)
