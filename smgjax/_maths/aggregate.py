"""From a Jacobian to one direction, under any weighting rule."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from smgjax._maths import qp
from smgjax._maths.rule import Evidence, Lesson, Rule, RuleMemory  # pickles name them here too
from smgjax._types import Float, PyTree

KEPT = 0.9  # the share of a running mean square that one step keeps, as in RMSProp


class MultiGradient(NamedTuple):
    direction: PyTree  # Σ λᵢ gᵢ
    weights: Array  # λ
    memory: RuleMemory  # for the next step
    is_finite: Array


def _gramian(jacobian: PyTree, second: PyTree, normalize: bool) -> tuple[Array, Array, Array]:
    """`Evidence.gram` and `scale`, and the gradients' lengths."""
    if second is None:
        gram, lengths = qp.unit_gramian(jacobian)
    else:
        own = qp.lengths(jacobian), qp.lengths(second)
        lengths = (own[0] + own[1]) / 2
        gram = qp.scaled_products(jacobian, second, lengths)
        if normalize:  # each batch by its own lengths, so that the two stay independent
            left, right = (lengths * _factors(each, normalize) for each in own)
            gram, lengths = gram * left[:, None] * right, jnp.sign(lengths)
    scale = jnp.where(lengths.max() > 0, lengths.max(), 1)
    if normalize:
        return gram, jnp.ones_like(scale), lengths
    return gram * (lengths / scale) * (lengths / scale)[:, None], scale, lengths


def _branchless_gramian(jacobian: Array) -> tuple[Array, Array, Array]:
    """`_gramian` of one array, with no `cond`. That one branches so as to read a large Jacobian
    only once, but under `vmap` both branches run."""
    root = 2 ** math.ceil(math.log2(jacobian.shape[1]) / 2)
    largest = reduce(jnp.maximum, abs(jacobian)).max()
    largest = jnp.where(largest > 0, largest, 1)
    rows = qp.wide(jacobian) / largest
    # No matrix products: under `vmap`, many tiny ones took a quarter of a run on a CPU. For two
    # objectives, sums of single entries are quicker again.
    if len(rows) == 2:
        gram = jnp.array([[jnp.sum(a * b) for a in rows] for b in rows])
    else:
        gram = jnp.stack([jnp.sum(rows * row, axis=1) for row in rows])
    gram, scale = gram / root**2, largest * root
    return gram, scale, jnp.sqrt(jnp.diag(gram)) * scale


def _row_by_row(weights: Array, jacobian: Array) -> Array:
    """`qp.combine` of one array, with no matrix product."""
    return reduce(jnp.add, map(jnp.multiply, weights, qp.wide(jacobian)))


def init(rule: Rule, m: int, x: PyTree) -> RuleMemory:
    """A rule's memory before the first step, for m objectives and variables like `x`."""
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(x))
    weights, tracked = jnp.full(m, 1 / m, dtype), None
    if rule.tracking is not None:
        tracked = jax.tree.map(lambda a: jnp.stack([jnp.zeros_like(a, dtype)] * m), x)
    elif rule.keeps_lengths:
        tracked = jnp.zeros_like(weights)
    elif rule.one_pass and rule.one_pass.init:
        memory = jax.tree.map(lambda a: a.astype(a.dtype), rule.one_pass.init(weights))  # not weak
        tracked = Lesson(memory, 0 * weights if rule.learns else None, jnp.array(False))
    return RuleMemory(weights, jnp.zeros((), jnp.int32), tracked)


def _as_rows(jacobian: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.reshape(len(a), -1), jacobian)


def _all_finite(tree: PyTree) -> Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _counts(lengths: Array, for_optimizer: bool) -> Array:
    return (lengths > 0) | (lengths.max() == 0) | (not for_optimizer)


def _factors(lengths: Array, normalize: bool) -> Float:
    return jnp.where(lengths > 0, 1 / lengths, 0) if normalize else 1


def _on_earlier_scale(seen: Evidence, lengths: Array, kept: Array) -> tuple[Evidence, Array]:
    """The evidence on a scale that its own batches did not set, since dividing by one that they did
    would bias `gram`; and the usual lengths to keep, which may be padded. Each starts as its
    gradient's first length, and a gradient that is exactly zero leaves it as it is."""
    m, lengths = len(lengths), lengths.astype(kept.dtype)
    usual = jnp.where(kept[:m] > 0, kept[:m], lengths)
    # Only gradients so long that their products might overflow raise the scale.
    scale = jnp.maximum(usual.max(), jnp.finfo(usual.dtype).eps * lengths.max())
    scale = jnp.where(scale > 0, scale, 1)
    gram = seen.gram * (lengths.max() / scale) ** 2
    seen = seen._replace(
        gram=gram, scale=scale, lengths=lengths / scale, usual_lengths=usual / scale
    )
    updated = jnp.hypot(KEPT**0.5 * usual, (1 - KEPT) ** 0.5 * lengths)
    return seen, kept.at[:m].set(jnp.where(lengths > 0, updated, usual))


def _weigh(rule: Rule, seen: Evidence) -> tuple[Array, PyTree]:
    """This step's weights, and what to carry, in the types of the last step's."""
    weighed = rule.weigh(seen)
    weights, carried = weighed if isinstance(weighed, tuple) else (weighed, weighed)
    return weights, _in_types_of(seen.previous, carried)


def _in_types_of(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.asarray(b).astype(a.dtype), old, new)


def from_passes(
    rule: Rule,
    state: RuleMemory,
    value: Any,
    gradient: Callable[[Array], PyTree],
    jacobian: Callable[[], PyTree],
    *,
    normalize: bool = False,
    for_optimizer: bool = False,
) -> MultiGradient:
    """The multi-gradient by backward passes: first the weights, then `gradient(weights)`, that of
    the weighted sum. `jacobian()` need only have the right inner products, and is called only if
    the rule is due for them."""
    ones, lesson = jnp.ones_like(state.weights), state.tracked
    gram, scale, lengths = blank = 0 * jnp.outer(ones, ones), ones[0], ones

    def measured() -> tuple[Array, Array, Array]:
        return _in_types_of(blank, _gramian(_as_rows(jacobian()), None, normalize))

    if (is_due := rule.is_due(state.steps)) is not False:
        gram, scale, lengths = lax.cond(is_due, measured, lambda: blank)
    value = value.astype(ones.dtype) if rule.needs == "value" else None
    previous = state.weights if lesson is None else lesson.memory
    seen = Evidence(gram, scale, previous, state.steps, value, _counts(lengths, for_optimizer))
    weights, carried = _weigh(rule, seen)
    weights = weights.astype(ones.dtype)
    direction = gradient(weights * _factors(lengths, normalize))
    memory = RuleMemory(carried, state.steps + 1, None)
    if lesson is not None:
        lesson = Lesson(carried, value if rule.learns else None, jnp.array(rule.learns))
        memory = RuleMemory(weights, state.steps + 1, lesson)
    return MultiGradient(direction, weights, memory, _all_finite((gram, value, weights, direction)))


def learn(rule: Rule, state: RuleMemory, after: Array) -> RuleMemory:
    """Tell a rule what its last step did to that step's mini-batch."""
    assert rule.one_pass is not None
    old, before, is_pending = state.tracked
    after = jnp.where(is_pending, after.astype(before.dtype), before)
    new = _in_types_of(old, rule.one_pass.learn(old, before, after))
    kept = jax.tree.map(partial(jnp.where, is_pending & _all_finite(new)), new, old)
    return state._replace(tracked=Lesson(kept, before, jnp.array(False)))


def aggregate(
    rule: Rule,
    state: RuleMemory,
    jacobian: PyTree,
    second: PyTree = None,
    third: PyTree = None,
    *,
    value: Array | None = None,
    is_branchless: bool = False,
    normalize: bool = False,
    for_optimizer: bool = False,
) -> MultiGradient:
    """The weights λ that `rule` gives a Jacobian, and the multi-gradient Σ λᵢ gᵢ: line 4 of
    Algorithm 1. `second` and `third` are Jacobians of independent batches, and `value` has the
    objectives, shape (m,), for the rules that need them.

    `for_optimizer` departs from the published rules, as `multi_gradient` does: a gradient that is
    exactly zero takes no weight, since no step raises its objective, to first order.
    """
    if rule.one_pass is not None:
        gradient = partial(qp.combine, jacobian=jacobian)
        passes = gradient, lambda: jacobian
        return from_passes(rule, state, value, *passes, for_optimizer=for_optimizer)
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
    jacobian, second, third = _as_rows((jacobian, second, third))
    if is_branchless and second is None:
        gram, scale, lengths = _branchless_gramian(jacobian)
    else:
        gram, scale, lengths = _gramian(jacobian, second, normalize)
    sound = _all_finite((gram, lengths, value, third))
    # A running mean only fades, so it is the fresh gradient that tells whether one is zero.
    fresh_lengths = qp.lengths(fresh) if for_optimizer and rule.tracking is not None else lengths
    counts = _counts(fresh_lengths, for_optimizer)
    seen = Evidence(gram, scale, state.weights, state.steps, value, counts)
    if rule.keeps_lengths:
        seen, tracked = _on_earlier_scale(seen, lengths, state.tracked)
    weights, carried = _weigh(rule, seen)
    weights = weights.astype(state.weights.dtype)
    along = [(jacobian, lengths)]  # the step is along the mean of these Jacobians
    if second is not None:
        along = [(j, qp.lengths(j)) for j in ([jacobian, second] if third is None else [third])]
    elif for_optimizer and rule.steps_afresh:
        along = [(_as_rows(fresh), fresh_lengths)]
    shares = [weights * _factors(own, normalize) / len(along) for _, own in along]
    sound &= _all_finite(shares)
    combine = _row_by_row if is_branchless else qp.combine
    direction = reduce(optax.tree.add, map(combine, shares, [j for j, _ in along]))
    direction = jax.tree.map(lambda row, a: row.reshape(a.shape[1:]), direction, shaped)
    return MultiGradient(direction, weights, RuleMemory(carried, state.steps + 1, tracked), sound)
