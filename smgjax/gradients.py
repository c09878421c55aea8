"""Estimators of the Jacobian, for `gradients=` in `smg` and `pf_smg`.

An estimator is a function `estimate(oracle)` of an `Oracle`. It returns a Jacobian: shape (m, n),
for m objectives and the n variables in one vector. One that remembers something is a pair
`(init, estimate)`: `init(oracle)` returns the first memory, and `estimate(oracle)` the Jacobian and
the next memory. In `pf_smg` each point has a memory of its own.

`study` charges an estimator that calls `oracle.exact` one pass over the data in every step. If
yours calls it more or less often, give its memory a field `passes`: the calls that it just made.

>>> import jax, smgjax
>>> def midway(oracle):
...     return (mini_batch(oracle) + oracle.exact(oracle.x)) / 2
>>> int(smgjax.smg(smgjax.problems.get("MOP1"), jax.random.key(0), 5, gradients=midway).steps)
5
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from smgjax._maths import checks
from smgjax._problem.parts import Part
from smgjax._types import Float, PyTree

__all__ = ["Oracle", "control_variate", "mini_batch", "stimulus", "svrg"]

PART = Part("gradients", "function estimate(oracle)", "a Jacobian")
INIT = Part("gradients", "pair that begins with a function init(oracle)", "the first memory")
WITH_MEMORY = PART._replace(returns="a Jacobian, and a memory like the first")


class Oracle(NamedTuple):
    """What an estimator may ask in one step. The solver's `batch_size` decides the mini-batch.

    Attributes:
        x: The iterate, shape (n,).
        jacobian: The mini-batch's Jacobian there, shape (m, n).
        on_batch: `on_batch(y)` is the same mini-batch's Jacobian at another point.
        exact: `exact(y)` is the Jacobian of `problem.value`: on data, a pass over all the rows.
        step: The step's number k, from zero.
        key: A JAX key, independent of the mini-batch and of every other point's.
        memory: What the last step returned, or `init`.

    >>> def first_memory(oracle):
    ...     return oracle.jacobian
    >>> def momentum(oracle):
    ...     mean = 0.9 * oracle.memory + 0.1 * oracle.jacobian
    ...     return mean, mean
    >>> import smgjax
    >>> _ = smgjax.algorithms.smg(smgjax.problems.get("MOP1"), gradients=(first_memory, momentum))
    """

    x: Array
    jacobian: Array
    on_batch: Callable[[Array], Array]
    exact: Callable[[Array], Array]
    step: Array
    key: Array
    memory: PyTree


# An estimator that remembers something: the pair (init, estimate).
WithMemory = tuple[Callable[[Oracle], PyTree], Callable[[Oracle], tuple[Array, PyTree]]]


@PART.ours
def mini_batch(oracle: Oracle) -> Array:
    """The mini-batch's own gradients, as in Algorithm 1. It is the default."""
    return oracle.jacobian


def control_variate(sampled: Float, sampled_at_anchor: Array, exact_at_anchor: Array) -> Array:
    """A sample's estimate, less the same sample's error at an anchor point (Johnson and Zhang,
    2013). It is unbiased, and exact at the anchor. Every solver reduces variance by this formula.

    >>> control_variate(5.0, 4.5, 4.0)
    4.5
    """
    return exact_at_anchor + (sampled - sampled_at_anchor)


class _Anchor(NamedTuple):
    x: Array
    jacobian: Array
    passes: Array  # the passes over all the data that this step made: 1 or 0


@INIT.ours
def _anchor(oracle: Oracle) -> _Anchor:
    return _Anchor(oracle.x, oracle.exact(oracle.x), jnp.int32(1))


def _svrg(every: Array, oracle: Oracle) -> tuple[Array, _Anchor]:
    is_due = (oracle.step % every == 0) & (oracle.step > 0)
    kept = oracle.memory._replace(passes=jnp.int32(0))
    anchor = lax.cond(is_due, lambda: _anchor(oracle), lambda: kept)
    sampled, sampled_at_anchor = jax.vmap(oracle.on_batch)(jnp.stack([oracle.x, anchor.x]))
    return control_variate(sampled, sampled_at_anchor, anchor.jacobian), anchor


def svrg(every: int) -> WithMemory:
    """SVRG: the `control_variate`, with the anchor moved to the iterate once in `every` steps.

    >>> import jax, jax.numpy as jnp, smgjax
    >>> loss = lambda x, rows: jnp.mean((rows - x) ** 2)
    >>> problem = smgjax.Problem.from_data(loss, [jnp.arange(5.0), jnp.arange(7.0)], 9.0)
    >>> run = smgjax.smg(problem, jax.random.key(0), batch_size=1, gradients=svrg(20))
    >>> round(float(run.x), 3)  # the nearer of the two means
    3.0
    """
    every = every if checks.traced(every) else checks.whole("svrg", every)
    return _anchor, WITH_MEMORY.ours(Partial(_svrg, every))


def _stimulus(every: Array, oracle: Oracle) -> tuple[Array, _Anchor]:
    jacobian, anchor = _svrg(every, oracle)
    return jacobian, anchor._replace(x=oracle.x, jacobian=jacobian)


def stimulus(every: int) -> WithMemory:
    """Recursive variance reduction: uₖ = uₖ₋₁ + J(xₖ) − J(xₖ₋₁) on one mini-batch, and the exact
    Jacobian once in `every` steps (STIMULUS; Liu, Dong and others, 2025). It is `svrg` with the
    last iterate and estimate as the anchor. The paper takes `every` and the batch near √rows.

    >>> import jax, jax.numpy as jnp, smgjax
    >>> loss = lambda x, rows: jnp.mean((rows - x) ** 2)
    >>> problem = smgjax.Problem.from_data(loss, [jnp.arange(5.0), jnp.arange(7.0)], 9.0)
    >>> run = smgjax.smg(problem, jax.random.key(0), batch_size=1, gradients=stimulus(20))
    >>> round(float(run.x), 3)
    3.0
    """
    every = every if checks.traced(every) else checks.whole("every", every)
    return _anchor, WITH_MEMORY.ours(Partial(_stimulus, every))
