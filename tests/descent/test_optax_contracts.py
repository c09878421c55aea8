"""`multi_gradient` among optax's wrappers, on meshes, and where a gradient is zero or NaN."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smgjax import multi_gradient, weighting

PARAMS = {"a": np.float32([3, -2]), "b": np.float32([0.5, 2, 1])}
GRADIENT = {name: 2 * a for name, a in PARAMS.items()}
JACOBIAN = {name: np.stack([g, 2 * g]) for name, g in GRADIENT.items()}  # the first is shortest
LABELS = {"a": "first", "b": "second"}


def chain():
    return optax.chain(multi_gradient(), optax.sgd(1.0))


def parts(first, second):
    return optax.partition({"first": first, "second": second}, LABELS)


@pytest.mark.parametrize(
    "tx",
    [
        optax.masked(chain(), {"a": True, "b": False}),
        parts(chain(), optax.set_to_zero()),
        optax.partition({"second": optax.sgd(1.0), "first": chain()}, LABELS),
        optax.chain(optax.clip(9.0), parts(chain(), optax.sgd(1.0)), optax.scale(2.0)),
        optax.selective_transform(chain(), freeze_mask={"a": False, "b": True}),
    ],
)
def test_a_wrapper_that_could_change_a_shape_gets_a_warning(tx):
    with pytest.warns(UserWarning, match=r"hides \['b'\] from it.*Put multi_gradient first"):
        tx.init(PARAMS)


hidden_on_purpose = pytest.mark.filterwarnings("ignore:A wrapper around multi_gradient")


@hidden_on_purpose
def test_a_users_update_runs_once_on_real_numbers():
    seen = []
    logger = optax.stateless(lambda updates, _: seen.append(updates["a"].tolist()) or updates)
    tx = optax.masked(optax.chain(multi_gradient(), logger), {"a": True, "b": False})
    tx.update(JACOBIAN | {"b": GRADIENT["b"]}, tx.init(PARAMS), PARAMS)
    assert seen == [[6, -4]]


FIRST_ROW = optax.stateless(lambda jacobian, _: jax.tree.map(lambda a: -a[0], jacobian))


@pytest.mark.parametrize(
    ("tx", "given"),
    [
        (parts(chain(), chain()), JACOBIAN),
        (parts(chain(), FIRST_ROW), JACOBIAN),
        (parts(chain(), optax.sgd(1.0)), JACOBIAN | {"b": GRADIENT["b"]}),
        (optax.chain(multi_gradient(), parts(optax.sgd(1.0), optax.sgd(1.0))), JACOBIAN),
    ],
    ids=["one in each part", "another reduction", "plain gradients", "after it"],
)
@hidden_on_purpose
def test_a_wrapper_that_keeps_the_shapes_works(tx, given):
    updates, _ = jax.jit(tx.update)(given, tx.init(PARAMS), PARAMS)
    for name, gradient in GRADIENT.items():
        np.testing.assert_allclose(updates[name], -gradient, rtol=1e-6)


@hidden_on_purpose
def test_a_plain_gradient_as_long_as_the_losses_is_not_taken_for_a_jacobian():
    tx = parts(optax.sgd(1.0), chain())
    updates, _ = tx.update(JACOBIAN | {"a": GRADIENT["a"]}, tx.init(PARAMS))
    chex.assert_trees_all_close(updates, jax.tree.map(np.negative, GRADIENT))


@pytest.mark.parametrize("wrap", [optax.MultiSteps, optax.apply_if_finite])
def test_wrappers_that_hold_updates_go_after_it(wrap, lenient):
    around = wrap(chain(), 1)
    with pytest.raises((TypeError, ValueError), match="shape|float32\\[2,"):
        around.update(JACOBIAN, around.init(PARAMS), PARAMS)
    after = optax.chain(multi_gradient(), wrap(optax.sgd(1.0), 1))
    updates, _ = after.update(JACOBIAN, after.init(PARAMS), PARAMS)
    chex.assert_trees_all_close(updates, jax.tree.map(np.negative, GRADIENT))


def test_the_manuals_careful_step_leaves_everything_still_on_a_nan(lenient):
    page = (Path(__file__).parents[2] / "docs" / "networks.md").read_text()
    example = re.search(r"```python\n(@jax.jit\ndef careful_step.*?)```", page, re.S)[1]
    tx = optax.chain(multi_gradient(), optax.adamw(0.1))
    names = {"jax": jax, "optax": optax, "tx": tx, "losses": lambda x: jnp.sqrt(x.sum()) * x}
    exec(example, names)
    moved, state = names["careful_step"](jnp.ones(2), tx.init(jnp.ones(2)))
    np.testing.assert_allclose(moved, 0.9, atol=1e-3)
    still, after = names["careful_step"](-moved, state)
    chex.assert_trees_all_equal((still, after[1:]), (-moved, state[1:]))
    assert after[0].skipped == 1


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("name", ["min_norm", "smoothed", "tracked", "double_sampling"])
def test_a_satisfied_hinge_does_not_stop_training(name, normalize):
    def losses(x):
        return jnp.stack([50 * jnp.sum((x - 1) ** 2), jnp.sum(jax.nn.relu(x - 2) ** 2)])

    rule = multi_gradient(getattr(weighting, name)(), normalize=normalize, num_objectives=2)
    tx = optax.chain(rule, optax.sgd(0.005))

    def step(_, carry):
        jacobian = jax.jacrev(losses)(carry[0])
        updates, state = tx.update(jacobian, carry[1], carry[0], second=jacobian)
        return carry[0] + updates, state

    x, _ = jax.lax.fori_loop(0, 400, step, (jnp.zeros(2), tx.init(jnp.zeros(2))))
    np.testing.assert_allclose(x, 1, atol=0.01)


def updates_for(name, jacobians):
    tx = multi_gradient(getattr(weighting, name)(), num_objectives=jacobians.shape[1])

    def step(state, jacobian):
        return tx.update(jacobian, state, second=jacobian)[::-1]

    return jax.lax.scan(step, tx.init(jacobians[0, 0]), jacobians)[1]


@pytest.mark.parametrize("name", ["min_norm", "smoothed", "tracked", "double_sampling"])
def test_a_hinge_that_had_all_the_weight_gives_it_up_once_satisfied(name):
    active, satisfied = np.float32([[3, 0, 3], [0, 1, 3], [0, 0, 1]]), np.diag([2.0, 1, 0])
    updates = updates_for(name, np.float32([active] * 200 + [satisfied] * 3000))
    np.testing.assert_allclose(updates[199], active[2], atol=1e-3)
    # Then the other two share all the weight, and come to their shortest combination.
    np.testing.assert_allclose(updates[200:, 0] / 2 + updates[200:, 1], 1, rtol=1e-5)
    np.testing.assert_allclose(updates[-1], [0.4, 0.8, 0], atol=0.03)


@pytest.mark.parametrize("name", ["min_norm", "smoothed", "double_sampling"])
def test_a_task_that_some_batches_lack_keeps_its_weight_on_the_others(name):
    updates = updates_for(name, np.float32([np.diag([1, 0]), np.eye(2)] * 100))
    np.testing.assert_allclose(updates, [[1, 0], [0.5, 0.5]] * 100, atol=1e-5)


def test_by_default_tracked_weighs_by_the_mean_and_steps_along_the_fresh_gradients():
    jacobians = np.random.default_rng(0).normal(size=(5, 2, 4)).astype(np.float32)
    tx = multi_gradient(weighting.tracked(gamma=0.1, rho=0.1, relative=False), num_objectives=2)
    state, mean, weights = tx.init(jnp.zeros(4)), 0, np.full(2, 0.5)
    for k, jacobian in enumerate(jacobians, 1):
        mean = mean + k**-0.6 * (jacobian - mean)
        weights = weights - 0.1 * (mean @ mean.T + 0.1 * np.eye(2)) @ weights
        weights = np.clip(weights + (1 - weights.sum()) / 2, 0, 1)
        update, state = tx.update(jacobian, state)
        np.testing.assert_allclose(update, weights @ jacobian, atol=1e-5)


def test_the_default_tracked_still_removes_the_bias():
    """Both objectives are x² / 2, and the noise is skewed: min-norm steps would rest at 0.6."""
    tx = multi_gradient(weighting.tracked(), num_objectives=2)

    def step(carry, noise):
        x, state = carry
        update, state = tx.update(x + noise, state)
        return (x - 0.02 * update, state), x

    noise = np.where(np.random.default_rng(0).random((50, 1500, 2)) < 0.25, 3, -1).astype("f")
    start = jnp.float32(1), tx.init(jnp.float32(1))
    paths = jax.vmap(partial(jax.lax.scan, step, start))(noise)[1]
    assert abs(paths[:, 500:].mean()) < 0.05


ON_EXPLICIT_AXES = """
import contextlib, jax, numpy as np, smgjax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

jax.config.update("jax_num_cpu_devices", 4)
mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2)
whole = np.random.default_rng(0).normal(size=(2, 30)).astype("f")
apart = whole[0] - whole[1]
expected = whole[1] - apart * (apart @ whole[1]) / (apart @ apart)
parts = {"v": (whole[:, :6], ("b",)), "w": (whole[:, 6:].reshape(2, 4, 6), ("a", "b"))}
put = lambda a, *spec: jax.device_put(a, NamedSharding(mesh, P(*spec)))
jacobian = {name: put(a, None, *spec) for name, (a, spec) in parts.items()}
params = {name: put(a[0], *spec) for name, (a, spec) in parts.items()}
for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
    with context():
        tx = smgjax.multi_gradient()
        for update in (tx.update, jax.jit(tx.update)):
            found, state = update(jacobian, tx.init(params), params)
            found, state = update(jacobian, state, params)
            assert jax.typeof(found["w"]).sharding.spec == P("a", "b")
            flat = np.hstack([np.asarray(a).ravel() for a in found.values()])
            np.testing.assert_allclose(flat, expected, atol=1e-5)
        tx = smgjax.multi_gradient(smgjax.weighting.tracked(), num_objectives=2)
        mean = jax.jit(tx.update)(jacobian, tx.init(params), params)[1].tracked[1]
        assert jax.typeof(mean).sharding.spec == P(None, "a", "b")
        np.testing.assert_array_equal(mean, parts["w"][0])
"""


def test_explicit_mesh_axes():
    subprocess.run([sys.executable, "-c", ON_EXPLICIT_AXES], check=True)


KINDS = [
    {},
    {"task_specific": lambda params: {name: name == "b" for name in params}},
    {"weighting": weighting.tracked(), "num_objectives": 2},
]


@pytest.mark.parametrize("options", KINDS)
def test_tree_map_params_reaches_the_optimiser_and_leaves_our_state_alone(options):
    tx = optax.chain(multi_gradient(**options), optax.trace(0.9))
    state = tx.init(PARAMS)
    ours, momentum = optax.tree_map_params(tx, lambda zero, a: zero + a, state, PARAMS)
    chex.assert_trees_all_equal(ours, state[0])
    chex.assert_trees_all_equal(momentum.trace, PARAMS)


@pytest.mark.parametrize("options", KINDS)
def test_an_unused_label_of_a_partition_changes_nothing(options):
    used = multi_gradient(**options)
    tx = optax.partition({"used": used, "idle": used}, {"a": "used", "b": "used"})
    wanted = used.update(JACOBIAN, used.init(PARAMS), PARAMS)[0]
    for params in PARAMS, None:
        chex.assert_trees_all_close(
            jax.jit(tx.update)(JACOBIAN, tx.init(PARAMS), params)[0], wanted
        )
