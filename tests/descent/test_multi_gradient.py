"""The optax transformation: against NumPy and closed forms, and under Flax and Equinox."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import nnls

from smgjax import multi_gradient, weighting

RULES = {name: getattr(weighting, name) for name in weighting.__all__ if name.islower()}
del RULES["one_pass"], RULES["resampled"]  # which wrap a rule
RULES["preference"] = lambda: weighting.preference([1, 2, 3])
MATRIX, OTHER = np.random.default_rng(0).normal(size=(2, 3, 9)).astype(np.float32)
VALUE = np.float32([1, 2, 3])


def tree(matrix):
    """Nine columns as three leaves, the last of them a head."""
    shapes = {"a": (2, 3), "b": (), "head": (2,)}
    parts = zip(shapes.items(), np.split(matrix, [6, 7], axis=-1), strict=True)
    return {name: part.reshape(matrix.shape[:-1] + shape) for (name, shape), part in parts}


def flat(update):
    return np.hstack([np.ravel(np.asarray(leaf)).astype(float) for leaf in jax.tree.leaves(update)])


def shortest(matrix):
    """The min-norm weights, by SciPy."""
    matrix = matrix.astype(float) / np.abs(matrix.astype(float)).max()
    u = nnls(np.r_[matrix.T, np.ones((1, len(matrix)))], np.r_[0 * matrix[0], 1])[0]
    return u / u.sum()


def once(tx, jacobian, **extra):
    params = jax.tree.map(lambda a: np.asarray(a)[0], jacobian)
    return jax.jit(tx.update)(jacobian, tx.init(params), params, **extra)


@cache
def compiled(name, normalize=False):
    """A rule's first state, and its update as a function of matrices."""
    mask = {"a": False, "b": False, "head": True}
    tx = multi_gradient(RULES[name](), normalize=normalize, task_specific=mask, num_objectives=3)
    update = jax.jit(tx.update)

    def step(matrix, state, second=OTHER, value=VALUE):
        extra = {
            "second": tree(second),
            "third": tree(matrix),
            "value": value,
            "after": np.nan * VALUE,
        }
        found, state = update(tree(matrix), state, **extra)
        return flat(found), state

    return tx.init(tree(MATRIX[0])), step


@pytest.mark.parametrize("m", [1, 5])
def test_the_update_is_the_shortest_combination_and_the_state_has_its_weights(m):
    matrix = np.random.default_rng(m).normal(size=(m, 9)).astype(np.float32)
    update, state = once(multi_gradient(), tree(matrix))
    assert jax.tree.map(jnp.shape, update) == {"a": (2, 3), "b": (), "head": (2,)}
    assert state.weights.shape == (m,)
    np.testing.assert_allclose(state.weights, shortest(matrix), atol=1e-5)
    np.testing.assert_allclose(flat(update), shortest(matrix) @ matrix, atol=1e-5)


def test_every_column_of_a_large_leaf_counts():
    matrix = np.random.default_rng(0).normal(size=(2, 251 * 281)).astype(np.float32)
    matrix[0, -1], matrix[1, 0] = 300, 200
    update, state = once(multi_gradient(), matrix.reshape(2, 251, 281))
    np.testing.assert_allclose(state.weights, shortest(matrix), atol=1e-5)
    np.testing.assert_allclose(flat(update), shortest(matrix) @ matrix, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "m", "dtype"), [("smoothed", None, jnp.float32), ("tracked", 2, jnp.bfloat16)]
)
def test_the_state_keeps_its_shapes_and_types_under_scan(name, m, dtype):
    tx = optax.chain(multi_gradient(RULES[name](), num_objectives=m), optax.sgd(0.25))

    def step(carry, _):
        x, state = carry
        update, state = tx.update(x[None] - jnp.array([[1, 0], [-1, 0]], dtype), state, x)
        return (optax.apply_updates(x, update), state), state[0]

    x = jnp.array([0, 3], dtype)
    (end, _), states = jax.lax.scan(step, (x, tx.init(x)), length=80)
    assert end.dtype == dtype and states.steps.tolist() == list(range(1, 81))
    np.testing.assert_allclose(states.weights, np.full((80, 2), 0.5), atol=1e-5)
    np.testing.assert_allclose(flat(end), 0, atol=0.02)


@pytest.mark.parametrize(("dtype", "scale"), [(jnp.bfloat16, 1), (jnp.float16, 300)])
def test_half_precision_is_summed_in_float32(dtype, scale):
    matrix = (np.random.default_rng(0).normal(size=(2, 5000)) * [[scale], [2 * scale]]).astype(
        dtype
    )
    update, state = once(multi_gradient(), matrix)
    assert update.dtype == dtype and state.weights.dtype == jnp.float32
    np.testing.assert_allclose(state.weights, shortest(matrix), atol=1e-5)
    expected = shortest(matrix) @ matrix.astype(float)
    np.testing.assert_allclose(flat(update), expected, rtol=2**-8, atol=1e-4 * scale)


@pytest.mark.parametrize("scales", [(1, 1, 1), (1e-3, 1, 1e4), (1e-25, 1, 1e20)])
def test_normalize_ignores_the_scale_of_each_loss(scales):
    state, step = compiled("min_norm", normalize=True)
    unit = MATRIX[:, :7] / np.linalg.norm(MATRIX[:, :7], axis=1, keepdims=True)
    update, state = step(MATRIX * np.float32(scales)[:, None], state)
    np.testing.assert_allclose(state.weights, shortest(unit), atol=1e-5)
    np.testing.assert_allclose(update[:7], shortest(unit) @ unit, atol=1e-5)


@pytest.mark.parametrize(
    "mask",
    [
        {"trunk": False, "heads": [True, True]},
        {"trunk": False, "heads": True},
        lambda params: {name: name == "heads" for name in params},
    ],
)
def test_a_head_gets_its_own_full_gradient_and_no_say_in_the_weights(mask):
    jacobian = {"trunk": np.diag([1.0, 2.0]), "heads": list(np.diag([50.0, -7.0]))}
    update, state = once(multi_gradient(task_specific=mask), jacobian)
    np.testing.assert_allclose(state.weights, [0.8, 0.2], rtol=1e-6)
    np.testing.assert_allclose(flat(update), [50, -7, 0.8, 0.4], rtol=1e-6)


@pytest.mark.parametrize("name", RULES)
def test_a_jacobian_that_is_not_finite_leaves_no_trace(name):
    first, step = compiled(name)
    for before in (first, step(OTHER, first, MATRIX)[1]):
        state, cases = before, []
        for bad in (np.nan, np.inf, -np.inf):
            for column in (0, 8):  # shared, and in the head
                matrix = MATRIX.copy()
                matrix[1, column] = bad
                cases.append({"matrix": matrix})
                if name == "double_sampling":
                    cases.append({"matrix": MATRIX, "second": matrix})
            if name == "preference":
                cases.append({"matrix": MATRIX, "value": np.float32([1, bad, 1])})
        for case in cases:
            update, state = step(state=state, **case)
            np.testing.assert_array_equal(update, 0)
        assert state.skipped == len(cases)
        kept = slice(-1 if name == "famo" else None)  # which must not learn from a skipped step
        np.testing.assert_array_equal(flat(state._replace(skipped=0))[kept], flat(before)[kept])
        np.testing.assert_array_equal(step(MATRIX, state)[0], step(MATRIX, before)[0])


@pytest.mark.parametrize("scale", np.float32([1e-25, 1e-15, 1e15, 1e20]))
@pytest.mark.parametrize("name", RULES)
def test_gradients_of_any_size_give_a_step(name, scale):
    first, step = compiled(name)
    update, state = step(MATRIX * scale, first, OTHER * scale)
    assert state.skipped == 0
    mean = (MATRIX + OTHER) / 2 if name == "double_sampling" else MATRIX
    expected = np.r_[np.asarray(state.weights) @ mean[:, :7], mean[:, 7:].sum(axis=0)]
    if name == "sdmgrad":  # the state has w, and heads take the mean of the three batches
        weights, heads = (np.asarray(state.weights) + 0.1) / 1.3, (2 * MATRIX + OTHER) / 3
        expected = np.r_[weights @ MATRIX[:, :7], heads[:, 7:].sum(axis=0)]
    np.testing.assert_allclose(update / scale, expected, atol=1e-5)
    weights = shortest(MATRIX[:, :7]) if name == "min_norm" else step(MATRIX, first)[1].weights
    np.testing.assert_allclose(state.weights, weights, atol=1e-5)


@pytest.mark.parametrize("scale", np.float32([1e-25, 1e20]))
def test_normalized_double_sampling_ignores_the_scale(scale):
    first, step = compiled("double_sampling", normalize=True)
    found = step(MATRIX * scale, first, OTHER * scale)[0]
    np.testing.assert_allclose(found[:7], step(MATRIX, first)[0][:7], atol=1e-5)


@pytest.mark.parametrize("name", RULES)
def test_zero_gradients_give_a_zero_step_that_is_not_skipped(name):
    first, step = compiled(name)
    update, state = step(0 * MATRIX, first, 0 * OTHER)
    np.testing.assert_array_equal(update, 0)
    assert state.skipped == 0 and np.isfinite(state.weights).all()
    one = np.float32([[1], [0], [1]])
    update, state = step(MATRIX * one, state, OTHER * one)
    assert state.skipped == 0 and np.isfinite(update).all()


@pytest.mark.parametrize("normalize", [False, True])
def test_a_zero_gradient_is_left_out_of_the_weights(normalize):
    first, step = compiled("min_norm", normalize)
    update, state = step(MATRIX * np.float32([[1], [0], [1]]), first)
    others = MATRIX[::2, :7]
    others = others / np.linalg.norm(others, axis=1, keepdims=True) if normalize else others
    np.testing.assert_allclose(state.weights, np.insert(shortest(others), 1, 0), atol=1e-5)
    np.testing.assert_allclose(update[:7], shortest(others) @ others, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "extra", "message"),
    [
        ({"weighting": weighting.upgrad}, {}, "must be a rule"),
        ({"weighting": weighting.tracked()}, {}, "give multi_gradient num_objectives"),
        ({"weighting": weighting.fixed([1, 2])}, {}, "each of 3"),
        ({"weighting": RULES["preference"]()}, {}, "value=losses"),
        ({"weighting": RULES["preference"]()}, {"value": 1.0}, "the 3 losses"),
        ({"weighting": weighting.double_sampling()}, {}, "second=other_jacobian"),
        ({"weighting": weighting.double_sampling()}, {"second": tree(OTHER[:2])}, "second must"),
        ({"num_objectives": 2}, {}, "num_objectives=3"),
        ({"num_objectives": 0}, {}, "num_objectives"),
        ({"task_specific": {"tail": True}}, {}, "pytree of booleans"),
        ({"task_specific": ["head"]}, {}, "pytree of booleans"),
        ({"task_specific": "head"}, {}, "pytree of booleans"),
        ({"task_specific": tree(MATRIX[0] > 0)}, {}, "pytree of booleans"),
        ({"task_specific": True}, {}, "share no parameters"),
    ],
)
def test_bad_options(options, extra, message):
    with pytest.raises((ValueError, TypeError), match=message):
        once(multi_gradient(**options), tree(MATRIX), **extra)


@pytest.mark.parametrize(
    ("params", "given", "message"),
    [
        (np.ones((2, 3)), np.ones((2, 3)), "not jax.grad"),
        (tree(MATRIX[0]), tree(MATRIX[0]), "jax.jacrev"),
        (np.ones(2), np.ones((65, 2)), "num_objectives=65"),
    ],
)
def test_bad_jacobians(params, given, message):
    tx = multi_gradient()
    with pytest.raises(ValueError, match=message):
        tx.update(given, tx.init(params), params)


X = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
Y = np.stack([X[:, 0] - X[:, 1], X[:, 1] + X[:, 2]], axis=1)
STEPS, RATE = 150, 0.03


def check_first_step(jacobian, update):
    """`update` is the min-norm direction in the trunk, and each task's gradient in its head."""
    trunk = np.stack(
        [flat(jax.tree.map(lambda a, i=i: np.asarray(a)[i], jacobian.trunk)) for i in range(2)]
    )
    np.testing.assert_allclose(flat(update.trunk), shortest(trunk) @ trunk, atol=1e-5)
    for i in range(2):
        own = jax.tree.map(lambda a, i=i: np.asarray(a)[i], jacobian.heads[i])
        np.testing.assert_allclose(flat(update.heads[i]), flat(own), atol=1e-6)


def test_it_trains_a_flax_nnx_model(lenient):
    nnx = pytest.importorskip("flax.nnx")

    class Model(nnx.Module):
        def __init__(self, rngs):
            self.trunk = nnx.Linear(3, 8, rngs=rngs)
            self.heads = getattr(nnx, "List", list)([nnx.Linear(8, 1, rngs=rngs) for _ in range(2)])

        def __call__(self, x):
            return jnp.hstack([head(jnp.tanh(self.trunk(x))) for head in self.heads])

    model = Model(nnx.Rngs(0))
    graph, params = nnx.split(model)

    def losses(params):
        return jnp.mean((nnx.merge(graph, params)(X) - Y) ** 2, axis=0)

    mask = nnx.map_state(lambda path, _: path[0] == "heads", nnx.state(model))
    jacobian = jax.jit(jax.jacrev(losses))(params)
    by_leaf = jax.tree.map_with_path(lambda path, _: path[0].key == "heads", params)
    by_model = jax.tree.map_with_path(lambda path, _: "heads" in str(path[0]), model)
    for each in (by_leaf, mask, by_model):
        check_first_step(jacobian, once(multi_gradient(task_specific=each), jacobian)[0])
    mask = by_leaf
    tx = optax.chain(multi_gradient(task_specific=mask), optax.adam(RATE))
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, jax.jacrev(losses)(nnx.state(model, nnx.Param)))

    for _ in range(STEPS):
        step(model, optimizer)
    assert (np.asarray(jax.jit(losses)(nnx.state(model))) < 0.02 * Y.var(axis=0)).all()
    weights = optimizer.opt_state[0].weights
    assert weights.shape == (2,) and weights.sum() == pytest.approx(1)


def test_it_trains_an_equinox_model(lenient):
    eqx = pytest.importorskip("equinox")

    class Model(eqx.Module):
        trunk: eqx.nn.Linear
        heads: list
        activation: object

        def __call__(self, x):
            return jnp.hstack([head(self.activation(self.trunk(x))) for head in self.heads])

    first, *keys = jax.random.split(jax.random.key(0), 3)
    heads = [eqx.nn.Linear(8, 1, key=key) for key in keys]
    model = Model(eqx.nn.Linear(3, 8, key=first), heads, jnp.tanh)
    params = eqx.filter(model, eqx.is_array)

    def losses(model):
        return jnp.mean((jax.vmap(model)(X) - Y) ** 2, axis=0)

    jacobian = eqx.filter_jit(eqx.filter_jacrev(losses))(model)
    for source in (params, model):  # the model has a leaf that is no parameter
        mask = eqx.tree_at(lambda m: m.heads, jax.tree.map(lambda _: False, source), True)
        check_first_step(jacobian, once(multi_gradient(task_specific=mask), jacobian)[0])
    tx = optax.chain(multi_gradient(task_specific=mask), optax.adam(RATE))
    state = tx.init(params)

    @eqx.filter_jit
    def step(model, state):
        jacobian = eqx.filter_jacrev(losses)(model)
        updates, state = tx.update(jacobian, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, updates), state

    for _ in range(STEPS):
        model, state = step(model, state)
    assert (np.asarray(eqx.filter_jit(losses)(model)) < 0.02 * Y.var(axis=0)).all()
    assert state[0].weights.shape == (2,) and state[0].weights.sum() == pytest.approx(1)
