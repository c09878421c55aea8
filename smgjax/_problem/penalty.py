"""Non-smooth terms that the solvers handle by their proximal maps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._maths import checks
from smgjax._problem import inputs


def _norm(weight: Any, x: Any) -> Any:
    terms = jax.tree.map(lambda w, a: jnp.sum(w * jnp.abs(a)), jax.tree.broadcast(weight, x), x)
    return sum(jax.tree.leaves(terms))


def _shrink(weight: Any, x: Any, step: Array) -> Any:
    weights = jax.tree.broadcast(weight, x)
    return jax.tree.map(lambda w, a: a - jnp.clip(a, -step * w, step * w), weights, x)


def l1(weight: Any) -> tuple[Partial, Partial]:
    """The term Σ weight · |x|, for a problem's `penalty`. `weight` is a number, or a pytree like
    `x` in which 0 leaves a variable free.

    >>> import jax.numpy as jnp, smgjax
    >>> f = lambda x: jnp.stack([(x - 0.2) ** 2, (x + 0.2) ** 2])
    >>> float(smgjax.mg(smgjax.Problem.from_function(f, 3.0, penalty=smgjax.l1(1.0))).x)
    0.0
    """
    weight = inputs.arrays(weight)
    for leaf in jax.tree.leaves(weight):
        checks.positive("The weight of l1", leaf, or_zero=True)
    return Partial(_norm, weight), Partial(_shrink, weight)
