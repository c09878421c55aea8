"""Every solver under JAX's transformations."""

import re
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from toys import KEY, cloud_rows, clouds, every_solver, off_segment, squared_error

import smgjax
from smgjax._host import stages


@every_solver
def test_jit_and_vmap_over_keys_in_float64(solver, x64):
    keys = jax.random.split(KEY, 2)[jnp.array([0, 1, 0])]
    results = jax.jit(jax.vmap(solver, (None, 0)))(clouds(), keys)
    assert results.f.dtype == "float64"
    np.testing.assert_array_equal(results.f[0], results.f[2])
    x = np.asarray(results.x)[np.asarray(getattr(results, "mask", [True] * 3))]
    assert np.median(off_segment(x, *[rows.mean(axis=0) for rows in cloud_rows()])) < 0.15


@every_solver
def test_new_data_key_and_settings_are_not_traced_again(solver):
    traces = []

    def loss(x, rows):
        traces.append(1)
        return squared_error(x, rows)

    first, second = (smgjax.Problem.from_data(loss, cloud_rows(i), np.ones(2) * i) for i in (0, 1))
    before, after = {"step_size": 0.1}, {"step_size": smgjax.schedules.harmonic(0.2)}
    if solver.func is smgjax.pareto_front:
        before, after = {}, {"max_rounds": 7, "tol": 1e-2}
    solver(first, KEY, **before)
    traces.clear()
    solver(second, jax.random.key(1), **after)
    assert not traces


@every_solver
def test_export_for_accelerators_has_no_callback_and_no_baked_data(solver):
    data = [np.random.default_rng(0).normal(size=(100_000, 2))] * 3
    problem = smgjax.Problem.from_data(squared_error, data, np.zeros(2))
    leaves, tree = jax.tree.flatten(problem)
    flat = jax.jit(lambda leaves, key: solver(jax.tree.unflatten(tree, leaves), key).f)
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves, KEY)
    assert not re.search(
        r"custom_call @\w*callback|stablehlo.(send|outfeed)", exported.mlir_module()
    )
    assert len(exported.mlir_module_serialized) < 600_000


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import smgjax
assert jax.config.values == before
assert not {"matplotlib", "pandas", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("due", [False, True, [False, False], [False, True]])
def test_work_that_is_not_due_is_not_done(due, lenient):
    """Not even the part that does not change in `when`'s loop, which XLA would move before it."""
    calls, due = [], np.array(due)

    def square(a):
        calls.append(a)
        return np.square(a)

    def add_square(carry):
        a, total = carry
        return a, total + jax.pure_callback(square, a, a, vmap_method="sequential")

    def total(holds, a):
        return stages.when(holds, add_square, (a, jnp.zeros_like(a)))[1]

    found = jax.jit(jax.vmap(total, (0, None)) if due.ndim else total)(due, jnp.float32(3))
    np.testing.assert_array_equal(found, 9 * due)
    assert bool(calls) == due.any()
