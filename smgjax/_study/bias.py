"""The bias and variance of a step's direction, by taking that step again on other draws.

The iterate and all that the algorithm remembers stay as they are. Where a mini-batch's gradients
are unbiased, whatever is linear in their errors has mean zero. So the errors, and the change that
they make to first order in the min-norm direction, serve as control variates: the direction is
regressed on them, which cuts the Monte Carlo error manyfold.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent import trajectory
from smgjax._maths import qp, random
from smgjax._maths.random import Draws
from smgjax._maths.status import Status
from smgjax._maths.welford import Welford, inner_products
from smgjax._study.stepping import Subject, field_of, kernel_of
from smgjax.algorithms.smg import Iterate

_OWN_DRAWS = 2**30 - 3  # folded into a run's seed: no step has this number
ROUNDING_ULPS = 32  # of the longest gradient: a step that is always this near is the exact one
RIDGE_ULPS = 100  # keeps the regression solvable when two errors are alike, or one is zero


class Plan(NamedTuple):
    blocks: int
    width: int  # the draws of a block, which are taken side by side
    has_controls: bool


def _is_state(node: Any) -> bool:
    return isinstance(node, trajectory.State)


def is_random(node: Any) -> bool:
    return _is_state(node) or jnp.issubdtype(node.dtype, jax.dtypes.prng_key)


def has_randomness(state: Any) -> bool:
    return any(map(is_random, jax.tree.leaves(state, _is_state)))


def _reseeded(state: Any, i: Array) -> Any:
    """With another value of each key in it. One of our states goes on, even if it has ended."""

    def reseed(node: Any) -> Any:
        if _is_state(node):
            seed = random.fold(random.fold(node.seed, _OWN_DRAWS), i)
            return node._replace(seed=seed, status=jnp.int32(Status.RUNNING))
        if is_random(node):
            return jax.vmap(jax.random.fold_in, (0, None))(node.ravel(), i).reshape(node.shape)
        return node

    return jax.tree.map(reseed, state, is_leaf=_is_state)


def _one_draw(plan: Plan, subject: Subject, state: Any, exact: Array, i: Array) -> Array:
    """The direction as a first row, and then any control variates."""
    algorithm, state = subject.algorithm, _reseeded(state, i)
    rows = [subject.evaluator.space.ravel(field_of(algorithm.step(state)[1], "direction"))[None]]
    if plan.has_controls and (kernel := kernel_of(algorithm)):
        evaluator, k = algorithm.method.evaluator, state.step
        here = Iterate(evaluator.space.ravel(state.x), state.memory)
        estimates = kernel.estimates(
            evaluator, k, kernel.seeds(Draws(state.seed, (k,)), None), here
        )
        errors = [each.drawn.jacobian - exact for each in estimates]
        rows += [*errors, _response(exact, errors[0])[None]]
    return jnp.concatenate(rows)


def _response(exact: Array, error: Array) -> Array:
    """Of the min-norm direction to an error, by way of its weights, to first order."""
    shift = jax.jvp(lambda j: qp.min_norm_weights(qp.gramian(j)), (exact,), (error,))[1]
    return qp.combine(jnp.where(jnp.isfinite(shift), shift, 0), exact)


def _moments(plan: Plan, draw: Any) -> tuple[Array, Array]:
    """The mean of the rows over all draws, and the inner products of their deviations from it."""
    draws = jax.jit(jax.vmap(draw))  # so that the shapes and the loop share one trace

    def add(block: Any, so_far: Welford) -> Welford:
        rows = draws(block * plan.width + jnp.arange(plan.width))
        return so_far.added(rows, squares=inner_products)

    rows = jax.eval_shape(draws, jnp.arange(plan.width))
    blank = Welford.empty(jnp.zeros(rows.shape[1:], rows.dtype), inner_products)
    found = add(0, blank) if plan.blocks == 1 else lax.fori_loop(0, plan.blocks, add, blank)
    return found.mean, found.squares


def measure(plan: Plan, subject: Subject, given: tuple[Any, Array, Array]) -> dict[str, Array]:
    """From a state, and the exact Jacobian and multi-gradient at its iterate."""
    state, jacobian, multi_gradient = given
    mean, products = _moments(plan, partial(_one_draw, plan, subject, state, jacobian))
    draws, eps = plan.blocks * plan.width, jnp.finfo(mean.dtype).eps
    centre, unexplained, controls = mean[0], products[0, 0], len(mean) - 1
    if controls:
        cosines, lengths = qp.cosines(products[1:, 1:])
        ridge, shared = RIDGE_ULPS * eps * jnp.eye(controls), products[1:, 0] / lengths
        slopes = jnp.linalg.solve(cosines + ridge.astype(mean.dtype), shared)
        centre -= qp.combine(slopes / lengths, mean[1:])
        unexplained = jnp.maximum(unexplained - slopes @ shared, eps * unexplained)
    found = {
        "bias": qp.norm(centre - multi_gradient),
        "bias_error": jnp.sqrt(unexplained / max(draws - 1 - controls, 1) / draws),
        "variance": products[0, 0] / (draws - 1),
    }
    rounding = ROUNDING_ULPS * eps * qp.norm(jacobian).max()
    is_exact = (found["bias"] <= rounding) & (found["variance"] <= rounding**2)
    return {name: jnp.where(is_exact, 0, value) for name, value in found.items()}
