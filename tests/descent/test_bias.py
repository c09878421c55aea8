"""The bias sweep against enumeration, closed forms and the figures of four million NumPy draws."""

from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from toys import KEY, bowls, cloud_rows, clouds

from smgjax import Problem, bias_sweep


def weights_of(jacobian):
    solution = nnls(np.r_[jacobian.T, np.ones((1, len(jacobian)))], np.r_[0 * jacobian[0], 1])[0]
    return solution / solution.sum()


def enumerated(groups, size, replace):
    """Both biases and the variances, over every possible batch."""
    exact = np.array([group.mean(axis=0) for group in groups])
    means = [
        np.mean(list(product(g, repeat=size) if replace else combinations(g, min(size, len(g)))), 1)
        for g in groups
    ]
    batches = np.array(list(product(*means)))
    weights = np.array([weights_of(batch) for batch in batches])
    noise = np.einsum("km,kmn->n", weights, batches - exact) / len(batches)
    direction = np.einsum("km,kmn->n", weights, batches) / len(batches) - weights_of(exact) @ exact
    variance = np.mean(np.sum((batches - exact) ** 2, axis=2), axis=0)
    return np.linalg.norm(noise), np.linalg.norm(direction), variance


@pytest.mark.parametrize(
    ("rows", "replace", "control"), [((5, 3), False, True), ((3, 2, 3), True, False)]
)
def test_against_every_possible_batch(rows, replace, control):
    rng = np.random.default_rng(0)
    groups = [2 * np.eye(3)[i] + rng.normal(size=(n, 3)) for i, n in enumerate(rows)]
    sizes = [1, 2] if replace else [1, 2, 4, 5]
    bias = bias_sweep(groups, KEY, sizes, draws=20_001, replace=replace, control_variate=control)
    for k, size in enumerate(sizes):
        noise, direction, variance = enumerated(groups, size, replace)
        assert abs(bias.noise_bias[k] - noise) <= 3 * bias.noise_error[k] + 1e-12
        assert abs(bias.direction_bias[k] - direction) <= 3 * bias.direction_error[k] + 1e-12
        np.testing.assert_allclose(bias.variance[k], variance, rtol=1e-4, atol=1e-12)
        bound = sum(
            np.sqrt(g.var(axis=0).sum() / (size if replace else min(size, len(g)))) for g in groups
        )
        assert bias.bound[k] == pytest.approx(bound, rel=1e-4)
    assert bias.noise_bias[0] > 10 * bias.noise_error[0]


def test_the_papers_setting_and_honest_errors():
    centres = np.array([[-31.22, -26.57, -17.20, 18.77], [-7.50, 15.62, -16.69, 15.31]])
    noise = np.random.default_rng(0).normal(size=(2, 3000, 4))
    gradients = centres[:, None] + np.sqrt(0.2) * noise
    sizes = np.array([1, 2] * 20)
    bias = bias_sweep(gradients, KEY, sizes, draws=10_000)
    # 3,000 rows fix a covariance to about 3%.
    assert np.mean(np.asarray(bias.noise_bias) * sizes) == pytest.approx(0.0054, rel=0.05)
    assert np.mean(np.asarray(bias.direction_bias) * sizes) == pytest.approx(0.0089, rel=0.05)
    assert bias.noise_error[0] == pytest.approx(0.0075 / 50, rel=0.1)
    for values, errors in np.array([bias[1:3], bias[3:5]]):
        assert 0.3 < np.std(values * sizes) / np.mean(errors * sizes) < 1.2


def test_a_sampler_whose_bias_moves_the_answer():
    def f(x, key):
        return x**2 / 2 + x * jnp.where(jax.random.uniform(key, (2,)) < 0.25, 3.0, -1.0)

    # Within |x| < 1 the direction is x + 3, x − 1 or 0, with chances 1, 9 and 6 in 16.
    bias = bias_sweep(Problem.from_sampler(f, 0.0), KEY, [1], x=0.4, draws=50_000)
    assert bias.direction_bias[0] == pytest.approx(0.4 - (3.4 - 9 * 0.6) / 16, abs=0.02)
    np.testing.assert_allclose(bias.variance, [[3, 3]], rtol=0.03)


def test_a_data_problem_under_jit_with_a_size_per_objective():
    bias = jax.jit(bias_sweep, static_argnames="draws")(clouds(), KEY, np.array([[2, 8]]), draws=9)
    variance = [4 * rows.var(axis=0).sum() for rows in cloud_rows()]
    np.testing.assert_allclose(bias.variance[0], np.divide(variance, [2, 8]), rtol=1e-4)


def test_exact_gradients_have_no_bias():
    assert not np.any(np.concatenate([a.ravel() for a in bias_sweep(bowls(), KEY, 3, draws=9)[1:]]))


def test_ten_million_draws_fit_in_memory():
    sweep = jax.jit(lambda g: bias_sweep(g, KEY, [1, 3000], draws=10**7, replace=False))
    memory = sweep.lower(np.ones((2, 3000, 4))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**29


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (np.ones((5, 2)), {}, "per-sample gradients"),
        ([np.ones((5, 2)), np.ones((5, 3))], {}, "per-sample gradients"),
        ([np.ones((5, 2)), np.ones((0, 2))], {}, "empty group"),
        (np.ones((2, 5, 2)), {"batch_sizes": [0]}, "positive"),
        (np.ones((2, 5, 2)), {"batch_sizes": [1.5]}, "whole numbers"),
        (np.ones((2, 5, 2)), {"batch_sizes": [6], "replace": False}, "at most 5 rows"),
        (np.ones((2, 5, 2)), {"x": np.ones(3)}, "shaped like"),
        (np.full((2, 5, 2), np.nan), {}, "not finite"),
        (bowls(), {"replace": False}, "has none"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(ValueError, match=message):
        bias_sweep(problem, KEY, **{"batch_sizes": [1]} | options)
