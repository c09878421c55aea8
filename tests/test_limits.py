"""Sizes past the stated limits are refused by name, before any work."""

import jax.numpy as jnp
import pytest
from toys import KEY, bowls

import smgjax
from smgjax import Problem, algorithms


def of_objectives(m):
    return Problem.from_function(lambda x: x * jnp.ones(m), 0.0)


def sampler(**options):
    return Problem.from_sampler(lambda x, key: jnp.stack([x, -x]), 0.0, **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: of_objectives(100_000), "100,000 objectives, and the limit is 1,000"),
        (lambda: smgjax.pareto_front(of_objectives(101), KEY), "at most 100 objectives"),
        (lambda: smgjax.pf_mg(of_objectives(101), KEY), "at most 100 objectives"),
        (lambda: smgjax.pareto_set(bowls(), KEY, degree=10**6), "degree is limited to 64"),
        (lambda: smgjax.pareto_set(of_objectives(20), KEY, degree=20), "control points"),
        (lambda: sampler(samples=10**10), "samples is limited"),
        (lambda: smgjax.smg(sampler(), KEY, batch_size=10**10), "batch_size is limited"),
        (lambda: sampler().jacobian(0.0, KEY, 10**10), "batch_size is limited"),
        (lambda: smgjax.problems.true_front("ZDT1", 10**10), "points is limited"),
        (lambda: smgjax.problems.get("DTLZ2", objectives=10**10), "objectives is limited"),
    ],
)
def test_a_size_past_its_limit_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_sizes_at_their_limits_are_taken():
    assert of_objectives(1000).num_objectives == 1000
    assert algorithms.adaptive(of_objectives(100)).method.space.m == 100
    assert algorithms.pareto_set(of_objectives(3), degree=64).method.settings.degree == 64
