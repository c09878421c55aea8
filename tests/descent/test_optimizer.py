"""`optimizer=` in Algorithms 1 and 2."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from toys import KEY, after, assert_same, bowls, cloud_rows, clouds, compilations, off_segment

import smgjax
from smgjax import Problem, algorithms, archives, schedules

MEANS = [rows.mean(axis=0) for rows in cloud_rows()]


def test_adam_takes_the_multi_gradient_as_in_its_paper(x64):
    x, first, second = np.array([3.0, -2.0]), 0, 0
    for k in range(1, 21):
        g = 2 * (x - np.clip(x.mean(), 0, 1))  # towards the nearest point of the Pareto set
        first, second = 0.9 * first + 0.1 * g, 0.999 * second + 0.001 * g**2
        x = x - 0.1 * first / (1 - 0.9**k) / (np.sqrt(second / (1 - 0.999**k)) + 1e-8)
        x = np.clip(x, [1.5, -3], 3)
    problem = bowls(bounds=(np.array([1.5, -3.0]), 3))
    np.testing.assert_allclose(smgjax.smg(problem, KEY, 20, optimizer=optax.adam(0.1)).x, x)


def test_sgd_is_the_plain_step_and_tells_its_size():
    plain = smgjax.smg(clouds(), KEY, 50, step_size=0.05)
    algorithm = algorithms.smg(clouds(), 50, optimizer=optax.sgd(0.05))
    np.testing.assert_allclose(smgjax.run(algorithm, KEY).x, plain.x, atol=1e-5)
    assert algorithm.step(algorithm.init(KEY))[1].step_size == pytest.approx(0.05)


OPTIMIZERS = {
    "clipped": lambda: optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.1)),
    "scheduled": lambda: optax.inject_hyperparams(optax.rmsprop)(schedules.halving(0.1, 20)),
    "with a key": lambda: optax.noisy_sgd(0.1, 1e-3, key=jax.random.key(1)),
    "accumulating": lambda: optax.MultiSteps(optax.sgd(0.2), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_of_every_kind_reach_the_pareto_set_and_resume(name, tmp_path):
    options = {"max_points": 30, "max_iterations": 200, "archive": archives.even, "end_steps": 2}
    optimizer = OPTIMIZERS[name]()
    run = smgjax.smg(clouds(), KEY, 200, optimizer=optimizer)
    assert off_segment(run.x, *MEANS) < 0.3
    solve = partial(smgjax.pf_smg, clouds(), KEY, optimizer=optimizer, **options)
    whole, path = solve(progress=True), tmp_path / "run.npz"
    assert np.median(off_segment(whole.trim().x, *MEANS)) < 0.1
    solve(checkpoint=path, callback=after(2))
    assert_same(solve(checkpoint=path), whole)


def test_it_sees_the_variables_by_name():
    problem = Problem.from_function(
        lambda x: jnp.stack([x["a"] + x["b"]] * 2), {"a": 0.0, "b": 0.0}
    )
    rates = {"slow": optax.sgd(0.25), "fast": optax.sgd(1.0)}
    optimizer = optax.multi_transform(rates, {"a": "slow", "b": "fast"})
    assert smgjax.smg(problem, KEY, 4, optimizer=optimizer).x == {"a": -1, "b": -4}


def test_a_penalty_gives_its_subgradient():
    problem = Problem.from_function(
        lambda x: jnp.stack([(x - 3) ** 2] * 2), 5.0, penalty=smgjax.l1(2.0)
    )
    assert smgjax.smg(problem, KEY, optimizer=optax.sgd(0.1)).x == pytest.approx(2, abs=1e-4)


def test_in_a_list_the_state_travels_with_its_point():
    """Nothing on (x, −x) is dominated, and the list is sorted anew in every round. This optimiser
    remembers where its line began, and its j-th step is 10⁻ʲ of that."""
    problem = Problem.from_function(lambda x: jnp.concatenate([x, -x]), jnp.zeros(1))
    optimizer = optax.GradientTransformation(
        lambda x: x / 10, lambda gradient, state, x: (state, state / 10)
    )
    starts, options = np.array([3.0, -7.0, 1.0]), {"perturbed": 0, "repeats": 1, "steps": 1}
    front = smgjax.pf_smg(
        problem, KEY, optimizer=optimizer, starts=starts[:, None], max_iterations=3, **options
    )
    expected = np.outer(starts, [1, 1.1, 1.11, 1.111]).ravel()
    np.testing.assert_allclose(front.trim().x[:, 0], np.sort(expected), rtol=1e-6)


@pytest.mark.optimised
def test_momentum_does_not_hold_back_the_ends():
    """On ZDT2 the list first collapses to x₁ = 0, against which its momentum then presses."""
    options = {"max_points": 100, "archive": archives.even, "end_steps": 2}
    solve = partial(smgjax.pf_smg, smgjax.problems.get("ZDT2"), optimizer=optax.adam(1e-2))
    for key in jax.random.split(KEY, 3):
        assert smgjax.metrics.igd(solve(key, **options), smgjax.problems.true_front("ZDT2")) < 0.01


@pytest.mark.parametrize("make", [optax.adam, optax.inject_hyperparams(optax.adam)])
def test_the_ends_begin_afresh_but_keep_the_schedule(make):
    """Under a constant gradient each of Adam's steps is as long as its rate."""
    problem = Problem.from_function(lambda x: jnp.concatenate([x, -x]), jnp.zeros(1))
    options = {"starts": np.zeros((1, 1)), "perturbed": 0, "max_iterations": 6, "end_steps": 2}
    front = smgjax.pf_mg(problem, KEY, optimizer=make(lambda k: 0.5 ** k.astype(float)), **options)
    np.testing.assert_allclose(front.trim().x[np.array([0, -1]), 0], [-63 / 32, 63 / 32], rtol=1e-4)


def test_rates_share_a_program_and_a_study():
    smgjax.smg(clouds(), KEY, 40, optimizer=optax.adam(0.02))
    with compilations() as names:
        alone = smgjax.smg(clouds(), jax.random.split(KEY, 1)[0], 40, optimizer=optax.adam(0.03))
    assert not [name for name in names if "one_point" in name]
    vary = {"optimizer": {rate: optax.adam(rate) for rate in (0.02, 0.03)}, "batch_size": [4, 32]}
    table = smgjax.study(algorithms.smg, clouds(), KEY, seeds=1, steps=40, vary=vary)
    np.testing.assert_allclose(table[["f1", "f2"]].iloc[-1], alone.f, rtol=1e-4)


@pytest.mark.parametrize("factory", [algorithms.smg, algorithms.pf_smg])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"optimizer": optax.adam}, "must be an optax optimiser"),
        ({"optimizer": optax.adam(0.1), "step_size": 0.1}, "leave step_size out"),
        ({"optimizer": optax.adam(0.1), "batch_size": schedules.dynamic_batch()}, "geometric"),
        ({"optimizer": optax.lbfgs()}, "need a loss"),
    ],
)
def test_what_cannot_be_driven_is_named(factory, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        factory(clouds(), **options)
