"""From a Jacobian to one direction, under any weighting rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import qp

Schedule = Callable[[Array], Array]  # of the step's number; a pytree too


class Evidence(NamedTuple):
    """What a weighting rule may use in one step, for m objectives.

    Attributes:
        gram: The gradients' inner products, shape (m, m), divided by `scale`² so that none
            overflows. No entry is above one, unless the rule asked for a second batch.
        scale: A scalar: the true inner products are `gram * scale**2`.
        previous: The weights carried from the last step, shape (m,). They start equal.
        steps: How many steps this point has taken.
        value: The objectives, shape (m,). They are evaluated only for a rule that reads them.
        counts: For each objective, whether it may take any weight. `multi_gradient` leaves out
            those whose gradient is exactly zero; in the solvers all count.

    >>> import jax.numpy as jnp, smgjax
    >>> def shorter_first(seen):
    ...     inverse = 1 / jnp.diag(seen.gram)
    ...     return inverse / inverse.sum()
    >>> tx = smgjax.multi_gradient(shorter_first)
    >>> state = tx.update(jnp.diag(jnp.array([1.0, 3.0])), tx.init(jnp.zeros(2)))[1]
    >>> [round(weight, 3) for weight in state.weights.tolist()]
    [0.9, 0.1]
    """

    gram: Array
    scale: Array
    previous: Array
    steps: Array
    value: Any
    counts: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """`weigh(evidence)` gives the weights, or a pair: this step's, and those to carry to the next.
    `tracking` is the schedule of a running mean of the Jacobian to use in its place, and `needs`
    names one more input, `"value"` or `"second"`.
    With `steps_afresh`, only the weights come from that mean when an optimiser follows."""

    weigh: Callable[[Evidence], Any]  # a pytree too
    tracking: Schedule | None = None
    needs: str | None = field(default=None, metadata={"static": True})
    steps_afresh: bool = field(default=False, metadata={"static": True})

    def __call__(self, seen: Evidence) -> Any:
        if self.tracking is not None or self.needs == "second":
            raise ValueError(
                "tracked and double_sampling change which gradients are weighed, so another rule "
                "cannot call them. Give one as weighting= itself, or write it as gradients=."
            )
        return self.weigh(seen)


class RuleMemory(NamedTuple):
    """What the rules carry from step to step."""

    weights: Array
    steps: Array
    tracked: Any


class MultiGradient(NamedTuple):
    direction: Any  # Σ λᵢ gᵢ
    weights: Array  # λ
    memory: RuleMemory  # for the next step
    is_finite: Array


def _gramian(jacobian: Any, second: Any, normalize: bool) -> tuple[Array, Array, Array]:
    """`Evidence.gram` and `scale`, and the gradients' lengths."""
    if second is None:
        gram, lengths = qp.unit_gramian(jacobian)
    else:
        lengths = (qp.lengths(jacobian) + qp.lengths(second)) / 2
        gram = qp.scaled_products(jacobian, second, lengths)
    scale = jnp.where(lengths.max() > 0, lengths.max(), 1)
    if normalize:
        return gram, jnp.ones_like(scale), lengths
    return gram * (lengths / scale) * (lengths / scale)[:, None], scale, lengths


def _branchless_gramian(jacobian: Array) -> tuple[Array, Array, Array]:
    """`_gramian` branches, to read a large Jacobian only once. Under `vmap` both branches run."""
    largest, root = abs(jacobian).max(), 2 ** math.ceil(math.log2(jacobian.shape[1]) / 2)
    gram, scale = qp.gramian(jacobian) / root**2, jnp.where(largest > 0, largest, 1) * root
    return gram, scale, jnp.sqrt(jnp.diag(gram)) * scale


def init(rule: Rule, m: int, x: Any) -> RuleMemory:
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(x))
    tracked = None
    if rule.tracking is not None:
        tracked = jax.tree.map(lambda a: jnp.stack([jnp.zeros_like(a, dtype)] * m), x)
    return RuleMemory(jnp.full(m, 1 / m, dtype), jnp.zeros((), jnp.int32), tracked)


def aggregate(
    rule: Rule,
    state: RuleMemory,
    jacobian: Any,
    second: Any = None,
    value: Any = None,
    is_branchless: bool = False,
    *,
    normalize: bool = False,
    for_optimizer: bool = False,
) -> MultiGradient:
    """`for_optimizer` departs from the published rules, as `multi_gradient` does: a gradient that
    is exactly zero takes no weight, since no step raises its objective, to first order."""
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
    if is_branchless and second is None:
        gram, scale, lengths = _branchless_gramian(jacobian)
    else:
        gram, scale, lengths = _gramian(jacobian, second, normalize)
    if second is not None:
        jacobian = jax.tree.map(lambda a, b: (qp.wide(a) + qp.wide(b)) / 2, jacobian, second)
    sound = jnp.isfinite(gram).all() & jnp.isfinite(lengths).all()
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
    direction = jax.tree.map(lambda row, a: row.reshape(a.shape[1:]), direction, shaped)
    return MultiGradient(direction, weights, RuleMemory(carried, state.steps + 1, tracked), sound)
