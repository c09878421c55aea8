"""Lines 3 and 4 of Algorithm 1 for the rules of `weighting.one_pass`, which take them in reverse.

The weights are chosen from the losses alone, so one backward pass gives Σ λᵢ gᵢ.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from smgjax._descent.batches import count_samples
from smgjax._descent.estimation import Direction, Estimator, Seeds
from smgjax._maths import aggregate
from smgjax._maths.rule import Rule, RuleMemory
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.sources import Groups


def direction(
    evaluator: Evaluator,
    estimator: Estimator,
    rule: Rule,
    k: Array,
    alpha: Array,
    seeds: Seeds,
    x: Array,
    memory: tuple[Any, RuleMemory],
) -> Direction:
    """The multi-gradient at `x`, shape (n,), in step k of size `alpha`. `memory` holds what the
    estimator and the rule remember."""
    source, batches, (of_estimator, of_rule) = evaluator.source, estimator.batches, memory
    # All the points of a list keep time by k, so that they take their Jacobians together.
    of_rule = of_rule._replace(steps=jnp.asarray(k, jnp.int32))
    if estimator.is_plain(source):
        batch, sizes = batches.batch(source, seeds.batch), batches.used(source)  # type: ignore[union-attr]
        value_at = partial(evaluator.value_on, batch=batch)
        gradient = partial(evaluator.weighted_gradient, x, batch)
        g = aggregate.from_passes(
            rule, of_rule, value_at(x), gradient, lambda: evaluator.differentiate(x, batch)[1]
        )
    else:  # an estimator works on whole Jacobians, so no pass is saved
        of_batches = of_estimator[0]

        def value_at(x: Array) -> Array:  # type: ignore[misc]
            return batches.draw(evaluator, x, k, alpha, of_batches, seeds.batch).value

        jacobian, drawn, of_estimator = estimator.estimate(
            evaluator, x, k, alpha, of_estimator, seeds
        )
        g, sizes = aggregate.aggregate(rule, of_rule, jacobian, value=drawn.value), drawn.sizes

    needed = sizes
    if sizes is not None and isinstance(source, Groups) and rule.needs != "value":
        needed = jnp.where((g.weights != 0) | rule.is_due(of_rule.steps), sizes, 0)
    samples = count_samples(source, needed) + estimator.exact_samples(source, of_estimator, k)
    return Direction(g, sizes, samples, of_estimator, value_at)
