"""From a Jacobian to one direction, under any weighting rule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._maths import qp

Schedule = Callable[[Array], Array]  # of the step's number; a pytree too


class Evidence(NamedTuple):
    """What a rule may use. The Gramian is `gram` · `scale`², with entries of `gram` at most one."""

    gram: Array
    scale: Array
    previous: Array  # the weights carried from the last step; equal ones at first
    steps: Array
    value: Any
    counts: Array  # for each objective, whether it may take any weight


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """`weigh(evidence)` gives the weights, or a pair: this step's, and those to carry to the next.
    `tracking` is the schedule of a running mean of the Jacobian to use in its place, and `needs`
    names one more input, `"value"` or `"second"`.
    With `steps_afresh`, only the weights come from that mean when an optimiser follows."""

    weigh: Partial
    tracking: Schedule | None = None
    needs: str | None = field(default=None, metadata={"static": True})
    steps_afresh: bool = field(default=False, metadata={"static": True})


class Weighing(NamedTuple):
    """What the rules carry from step to step."""

    weights: Array
    steps: Array
    tracked: Any


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise TypeError(
            f"weighting must be a rule such as smgjax.weighting.upgrad(), not {rule!r}."
        )


def init(rule: Rule, m: int, x: Any) -> Weighing:
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(x))
    tracked = None
    if rule.tracking is not None:
        tracked = jax.tree.map(lambda a: jnp.stack([jnp.zeros_like(a, dtype)] * m), x)
    return Weighing(jnp.full(m, 1 / m, dtype), jnp.zeros((), jnp.int32), tracked)


def aggregate(
    rule: Rule,
    state: Weighing,
    jacobian: Any,
    *,
    second: Any = None,
    value: Any = None,
    normalize: bool = False,
    for_optimizer: bool = False,
) -> tuple[Any, Weighing, Array]:
    """The direction, the next state, and whether they are finite.

    `for_optimizer` departs from the published rules, as `multi_gradient` does. A gradient that is
    exactly zero then takes no weight: no step raises its objective, to first order.
    """
    tracked, fresh = None, jacobian
    if rule.tracking is not None:
        rate = jnp.where(state.steps == 0, 1, rule.tracking(state.steps))
        jacobian = tracked = jax.tree.map(
            lambda mean, new: (mean + rate * (new - mean)).astype(mean.dtype),
            state.tracked,
            jacobian,
        )
    # With every use of a leaf reading one matrix, XLA lays it out once and not once for each.
    shaped = jacobian
    jacobian, second = jax.tree.map(lambda a: a.reshape(len(a), -1), (jacobian, second))
    if rule.needs == "second":
        lengths = (qp.lengths(jacobian) + qp.lengths(second)) / 2
        gram = qp.scaled_products(jacobian, second, lengths)
        jacobian = jax.tree.map(lambda a, b: (qp.wide(a) + qp.wide(b)) / 2, jacobian, second)
    else:
        gram, lengths = qp.unit_gramian(jacobian)
    sound = jnp.isfinite(gram).all() & jnp.isfinite(lengths).all()
    scale = jnp.where(lengths.max() > 0, lengths.max(), 1)
    if normalize:
        scale = jnp.ones_like(scale)
    else:
        gram = gram * (lengths / scale) * (lengths / scale)[:, None]
    if value is not None:
        sound &= jnp.isfinite(value).all()
    # A running mean only fades, so it is the fresh gradient that tells whether one is zero.
    fresh_lengths = qp.lengths(fresh) if for_optimizer and rule.tracking is not None else lengths
    counts = (fresh_lengths > 0) | (fresh_lengths.max() == 0) | (not for_optimizer)
    weighed = rule.weigh(Evidence(gram, scale, state.weights, state.steps, value, counts))
    pair = weighed if isinstance(weighed, tuple) else (weighed, weighed)
    weights, carried = (each.astype(state.weights.dtype) for each in pair)
    if for_optimizer and rule.steps_afresh:
        jacobian, lengths = jax.tree.map(lambda a: a.reshape(len(a), -1), fresh), fresh_lengths
    factor = jnp.where(lengths > 0, 1 / lengths, 0) if normalize else 1
    sound &= jnp.isfinite(weights * factor).all()
    direction = qp.combine(weights * factor, jacobian)
    return (
        jax.tree.map(lambda row, a: row.reshape(a.shape[1:]), direction, shaped),
        Weighing(carried, state.steps + 1, tracked),
        sound,
    )
