"""Non-smooth terms that the solvers handle by their proximal maps."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._maths import checks, settings
from smgjax._problem import inputs, variables
from smgjax._problem.snapshot import Snapshot
from smgjax._types import Float, PyTree

Term = tuple[Snapshot, Snapshot] | None


@settings.own()
def _norm(weight: PyTree, x: PyTree) -> Float:
    pairs = zip(variables.broadcast(weight, x), variables.leaves(x), strict=True)
    return sum(jnp.sum(w * jnp.abs(a)) for w, a in pairs)


@settings.own()
def _shrink(weight: PyTree, x: PyTree, step: Array) -> PyTree:
    """Soft thresholding: the proximal map of `_norm`."""
    pairs = zip(variables.broadcast(weight, x), variables.leaves(x), strict=True)
    return variables.with_leaves(x, [a - jnp.clip(a, -step * w, step * w) for w, a in pairs])


def l1(weight: PyTree) -> tuple[Partial, Partial]:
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


@settings.own()
def _each_value(terms: Sequence[Term], x: PyTree) -> Array:
    return jnp.stack([0 if term is None else term[0](x) for term in terms])


def _each_prox(terms: Sequence[Term], x: PyTree, steps: Array) -> PyTree:
    """Apply each term's proximal map in turn. That is the proximal map of their sum if there is one
    term, or if all are `l1`."""
    for term, step in zip(terms, steps, strict=True):
        x = x if term is None else term[1](x, step)
    return x


def of(given: Any, x0: PyTree, count: int, names: Sequence[str] | None) -> Term:
    """Trace the user's `penalty` as one pair `(h, prox)`, or `None`. If each objective has a term
    of its own, `h` returns shape (m,), and `prox` takes a step for each."""
    is_listed = isinstance(given, list | tuple) and not any(map(callable, given))
    if not (is_listed or isinstance(given, Mapping)):
        return inputs.penalty(given, x0)
    listed = inputs.per_objective("penalty", given, count, names, None)
    terms = [inputs.penalty(pair, x0) for pair in listed]
    if not any(terms):
        return None
    steps = jax.ShapeDtypeStruct((count,), variables.leaves(x0)[0].dtype)
    value, alone = inputs.function("penalty", partial(_each_value, terms), x0), variables.alone(x0)
    return value, inputs.function("penalty", partial(_each_prox, terms), alone, steps)
