"""`multi_gradient` given the losses in place of their Jacobian; and two habits of its rules."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import nnls
from toys import two_bowls

from smgjax import multi_gradient, weighting
from smgjax._descent.passes import Passes

RNG = np.random.default_rng(0)
X = RNG.normal(size=(2, 3, 20)).astype(np.float32)
X[1, 2] = X[0, 0]  # so that XXᵀ is singular
SHAPES = {"a": (20, 16), "b": (14, 16), "decayed": (14, 14), "head": (14, 3), "unused": (2,)}
PARAMS = {name: (RNG.normal(size=s) / 4).astype(np.float32) for name, s in SHAPES.items()}


def losses(p, scale=1.0):
    hidden = jnp.tanh(jnp.einsum("oi,abi->abo", p["b"], jnp.tanh(X @ p["a"])) @ p["decayed"])
    return scale * (
        jnp.mean((hidden @ p["head"] - 1) ** 2, (0, 1)) + jnp.sum(p["decayed"] ** 2) / 99
    )


def rows(jacobian, names=SHAPES):
    return np.hstack([np.asarray(jacobian[name], float).reshape(3, -1) for name in names])


def test_dense_layers_are_compressed_and_keep_their_gramians(lenient):
    jacobian = jax.jacrev(losses)(PARAMS)
    found = dict(zip(SHAPES, Passes(losses, PARAMS).compressed_jacobian(), strict=True))
    assert [a.size // 3 for a in found.values()] == [3, 3, 14 * 14, 3, 2]
    for name in SHAPES:
        a, b = rows(found, [name]), rows(jacobian, [name])
        np.testing.assert_allclose(a @ a.T, b @ b.T, atol=1e-5 * (b @ b.T).max())


@pytest.mark.parametrize(("size", "shift"), [(0, 0), (1e-4, 0), (1, 100)])
def test_rows_that_are_zero_or_short_or_nearly_cancel(size, shift, lenient):
    is_first = np.arange(16) < 8
    x = (RNG.normal(size=(16, 64)) * np.where(is_first, 1, size)[:, None] + shift).astype("f")

    def halves(w):
        scores = x @ w - (x @ w).mean(axis=0) * (shift > 0)  # as batch normalisation centres them
        errors = (scores - np.arange(16)[:, None] % 3) ** 2
        return jnp.stack([errors[:8, 0].sum(), errors[8:, 1].sum()])

    tx, w = multi_gradient(normalize=True), jnp.zeros((64, 2))
    jacobian = np.asarray(jax.jacrev(halves)(w), float)
    units = [g / np.linalg.norm(g) for g in jacobian if g.any()]  # which are orthogonal
    found = tx.update(None, tx.init(w), w, value_fn=halves)[0]
    np.testing.assert_allclose(found, np.mean(units, axis=0), atol=2e-3)


def test_nnx_passes_no_updates_as_an_empty_tree(lenient):
    nnx = pytest.importorskip("flax.nnx")
    model = nnx.Linear(20, 2, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optax.chain(multi_gradient(), optax.sgd(0.1)), wrt=nnx.Param)
    before = jnp.mean(model(X[0]) ** 2, axis=0)

    def errors(p):
        kernel, bias = jax.tree.leaves((p["kernel"], p["bias"]))
        return jnp.mean((X[0] @ kernel + bias) ** 2, axis=0)

    optimizer.update(model, None, value_fn=errors)
    assert (jnp.mean(model(X[0]) ** 2, axis=0) < before).all()


def test_parameters_on_explicit_axes(lenient):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
    tx, by_column = multi_gradient(), jax.NamedSharding(mesh, jax.P(None, "d"))
    with jax.set_mesh(mesh):
        w = jax.device_put(np.ones((3, 2), "f"), by_column)
        two = lambda w: jnp.stack([jnp.sum(w**2), jnp.sum((w + 1) ** 2)])  # noqa: E731
        np.testing.assert_allclose(tx.update(None, tx.init(w), w, value_fn=two)[0], 2)


@pytest.mark.parametrize("normalize", [False, True])
def test_the_update_is_the_shortest_combination_at_any_scale(normalize):
    mask = {name: name == "head" for name in SHAPES}
    tx, shared = multi_gradient(task_specific=mask, normalize=normalize), [*{*SHAPES} - {"head"}]
    update = jax.jit(
        lambda s: tx.update(None, tx.init(PARAMS), PARAMS, value_fn=lambda p: losses(p, s))
    )
    jacobian = jax.jacrev(losses)(PARAMS)
    matrix = rows(jacobian, shared)
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True) if normalize else matrix
    weights = nnls(np.r_[matrix.T, np.ones((1, 3))], np.r_[0 * matrix[0], 1])[0]
    for scale in (1.0, 1e-20, 1e20):
        found = jax.tree.map(lambda a: np.asarray(a, float), update(scale)[0])
        direction = np.hstack([found[name].ravel() for name in shared]) / (
            1 if normalize else scale
        )
        np.testing.assert_allclose(direction, weights @ matrix / weights.sum(), atol=2e-5)
        np.testing.assert_allclose(found["head"] / scale, jacobian["head"].sum(axis=0), atol=1e-5)
    found, state = update(np.nan)
    assert state.skipped == 1 and not any(a.any() for a in found.values())


@pytest.mark.parametrize("name", ["tracked", "double_sampling", "periodic", "upgrad"])
def test_other_rules_step_as_they_do_from_a_jacobian(name):
    tx = multi_gradient(getattr(weighting, name)(), num_objectives=3)
    state, jacobian = tx.init(PARAMS), jax.jacrev(losses)(PARAMS)
    found = jax.jit(lambda s: tx.update(None, s, PARAMS, value_fn=losses, second=jacobian))(state)
    wanted = tx.update(jacobian, state, second=jacobian)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), found, wanted)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({}, "value_fn=losses"),
        ({"value_fn": lambda p: losses(p).sum()}, "do not sum"),
        ({"value_fn": lambda p: (losses(p), p)}, "nothing else"),
    ],
)
def test_bad_input(extra, message):
    tx = multi_gradient()
    with pytest.raises(ValueError, match=message):
        tx.update(None, tx.init(PARAMS), PARAMS, **extra)


def test_the_published_tracked_ends_at_the_min_norm_weights_of_a_gramian_with_a_ridge():
    tx = multi_gradient(weighting.tracked(gamma=0.1, rho=0.1, relative=False), num_objectives=2)
    jacobian = jnp.diag(jnp.array([0.01, 0.03]))
    step = lambda state, _: (tx.update(jacobian, state)[1], None)  # noqa: E731
    state = jax.lax.scan(step, tx.init(jnp.zeros(2)), length=2000)[0]
    inverse = 1 / (np.array([1e-4, 9e-4]) + 0.1)
    np.testing.assert_allclose(state.weights, inverse / inverse.sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "keeps_last", "end"),
    [("min_norm", False, 0.5 * 0.98**100), ("min_norm", True, 0.5), ("fixed", False, 0.9 / 1.9)],
)
def test_min_norm_never_undoes_the_step_of_a_task_alone(name, keeps_last, end):
    """The second bowl is absent from every tenth step. On the Pareto set the others do not move."""
    tx = optax.chain(multi_gradient(getattr(weighting, name)()), optax.sgd(0.01))

    def step(carry, k):
        x, state, last = carry
        is_there = jnp.array([[True], [k % 10 < 9]])
        jacobian = jnp.where(is_there, jax.jacrev(two_bowls)(x), last if keeps_last else 0)
        update, state = tx.update(jacobian, state)
        return (x + update, state, jacobian), None

    x = jnp.full(2, 0.5)
    found = jax.lax.scan(step, (x, tx.init(x), jnp.zeros((2, 2))), jnp.arange(1000))[0][0]
    np.testing.assert_allclose(found, end, atol=3e-3)
