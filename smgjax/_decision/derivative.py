"""The derivative of a selected point's values.

A front's derivative df is right along its normal λ (`_run/envelope.py`), but a selected point also
slides along the front. A limit that binds holds it: that objective changes as its limit L does. So
the one objective i that is left to choose by changes by

    dfᵢ + Σⱼ (λⱼ / λᵢ) (dfⱼ − dLⱼ),   over the limits j that bind.

Any other slide, such as a knee's, depends on the front's curvature, and is refused.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from smgjax._decision import contact, multipliers
from smgjax._decision.rules import Rule
from smgjax._host import programs
from smgjax._maths import checks, derivatives, settings
from smgjax._problem import variables
from smgjax._problem.problem import Problem
from smgjax._types import PyTree

NEIGHBOURS = 4  # spacings: twice the widest of an even curve, so a longer way crosses a gap

NOT_HELD = (
    "This value of a selected point cannot be differentiated, since the point slides along the "
    "front. On a front of pareto_front, give select the weight of one objective and limits on "
    "others: that objective has a derivative, and so has each whose limit binds. Or hold the point "
    "fixed, with jax.lax.stop_gradient on the problem."
)
NO_PROBLEM = (
    "The derivative of a selected point needs the problem, which a front does not keep through "
    "jax.jit, jax.vmap or jax.tree.map. Select within the function that calls pareto_front."
)


class Selection(NamedTuple):
    """One `row` of a front with the minimised values `f`, and how it was chosen."""

    problem: Problem | None
    f: Array
    mask: Array
    row: Array
    rule: Rule
    span: Array


def _binding(chosen: Selection, limits: Array) -> Array:
    """For each limit, whether it alone rules out a better point next to the chosen one."""
    f, m = chosen.f, len(limits)
    spacing = chosen.mask.sum() ** (-1 / max(m - 1, 1))
    is_next = (abs(f - f[chosen.row]) / chosen.span).max(axis=1) <= NEIGHBOURS * spacing
    scores, is_beyond = chosen.rule.scores(f), f > limits
    is_rival = chosen.mask & is_next & (scores < scores[chosen.row]) & (is_beyond.sum(1) == 1)
    return (is_beyond & is_rival[:, None]).any(axis=0)


@programs.jit
def _held_by_limits(chosen: Selection, limits: Array, x: PyTree) -> tuple[Array, Array, Array]:
    """Which limits bind, the matrix (m, m) that turns their df − dL into the slide, and which
    objectives then have a derivative."""
    assert chosen.problem is not None
    evaluator, binds = contact.evaluator_of(chosen.problem), _binding(chosen, limits)
    counts, eye = chosen.rule.weights > 0, jnp.eye(len(limits), dtype=chosen.f.dtype)
    is_free = jnp.where(counts.sum() == 1, counts, ~binds)
    i = is_free.argmax()
    some = jnp.where(binds[:, None], eye, eye[i])
    normal, is_stationary = multipliers.weights_among(
        evaluator, chosen.span, some, evaluator.space.ravel(x)
    )
    has_rates = (is_free.sum() == 1) & (~binds.any() | is_stationary & (normal[i] > 0))
    rates = jnp.where(binds & has_rates, normal / normal[i], 0)
    slide = eye[i][:, None] * rates - eye * binds
    return binds, slide, binds & ~binds.all() | is_free & has_rates


def of_values(values: Array, limits: Array, x: PyTree, chosen: Selection, may_bind: bool) -> Array:
    """A selected point's minimised `values`, with their true derivative, or a refusal. Unless they
    are differentiated, this costs nothing. `may_bind` tells whether any limit was given."""
    is_withheld = isinstance(x, derivatives.Withheld)
    weights = chosen.rule.weights
    may_be_single = checks.traced(weights) or np.count_nonzero(weights) == 1

    @jax.custom_jvp
    def selected(values: Array, limits: Array, x: PyTree, chosen: Selection) -> Array:
        return values

    @partial(selected.defjvp, symbolic_zeros=True)
    @settings.own()
    def selected_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        (values, limits, x, chosen), result = primals, selected(*primals)
        df, dlimits = (jnp.zeros_like(values) if _is_zero(a) else a for a in tangents[:2])
        if not is_withheld and _is_zero(tangents[1:3]):  # the points are fixed, as after `evaluate`
            return result, df
        if chosen.problem is None or not (may_bind or may_be_single):
            message = NOT_HELD if chosen.problem is not None else NO_PROBLEM
            return result, derivatives.undefined(df + dlimits, message)
        binds, slide, is_known = _held_by_limits(*derivatives.held((chosen, limits, x)))
        slope = df + jnp.sum(slide * jnp.where(binds, df - dlimits, 0), axis=1)
        return result, derivatives.where_known(is_known, slope, NOT_HELD)

    if is_withheld:
        x = jax.tree.map(lambda a: jnp.asarray(a)[chosen.row], x.held)
    return selected(values, jnp.asarray(limits), variables.held(x), derivatives.held(chosen))


def _is_zero(tangents: PyTree) -> bool:
    return all(isinstance(each, SymbolicZero) for each in jax.tree.leaves(tangents))
