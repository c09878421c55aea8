"""What a rule may ask of a step, and how a user's function becomes a rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import AbstractMesh, use_abstract_mesh
from jax.tree_util import Partial
from jax.typing import DTypeLike

from smgjax._maths import checks, settings
from smgjax._maths.rule import Evidence, OnePass, Rule, Schedule, Weighed
from smgjax._problem import parts
from smgjax._problem.parts import Part
from smgjax._problem.snapshot import Snapshot, snapshot
from smgjax._types import Float, PyTree

PART = Part(
    "weighting", "rule such as upgrad(), or a function rule(seen)", "a weight for each objective"
)
INIT = Part("init", "function init(weights)", "the first memory")
LEARN = Part("learn", "function learn(memory, before, after)", "a memory like the first")
DUE = Part("due", "function due(step)", "a boolean")


def resampled(rule: Callable[[Evidence], Weighed], batches: int = 2) -> Rule:
    """`rule`, with `seen.gram` = J₁J₂ᵀ from two independent batches. Unlike JJᵀ that is an
    unbiased estimate of the true Gramian. It is not symmetric, and its diagonal may be negative.

    To keep it unbiased, `seen.scale` is the longest of the gradients' usual lengths in earlier
    steps. Only the first step, which has no others, takes it from its own batches.

    The step is along the mean of the two Jacobians, or with `batches=3` along a third batch's.
    `smg` and `pf_smg` draw them all; give `multi_gradient` the others as `second=` and `third=`.

    >>> import jax.numpy as jnp, smgjax
    >>> agreement = lambda seen: jnp.diag(seen.gram) * seen.scale**2
    >>> tx = smgjax.multi_gradient(smgjax.weighting.resampled(agreement))
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), second=3 * jnp.eye(2))[1].weights.tolist()
    [3.0, 3.0]
    """
    if batches not in (2, 3):
        raise ValueError(f"batches must be 2 or 3, not {batches!r}.")
    plain = _plain(rule, "resampled")
    if plain.needs:
        raise ValueError(_NO_VALUES)
    return replace(plain, needs="second", takes_third=batches == 3, keeps_lengths=True)


def one_pass(
    rule: Callable[[Evidence], Weighed],
    *,
    due: Callable[[Array], Array] | None = None,
    init: Callable[[Array], PyTree] | None = None,
    learn: Callable[[PyTree, Array, Array], PyTree] | None = None,
) -> Rule:
    """`rule`, asked before any gradient is known, so that a step takes one backward pass, of the
    weighted sum, and not m. `seen.value` has the losses on the step's mini-batch, and `seen.steps`
    is the algorithm's k.

    Args:
        rule: A function `rule(seen)`.
        due: `due(k)` says whether step k takes the Jacobian too. `seen.gram` is zero otherwise.
        init: `init(weights)` makes a memory of any shape from equal weights. The rule then sees it
            as `seen.previous`, and returns a pair: the weights, and the next memory.
        learn: `learn(memory, before, after)` revises that memory after a step, from its
            mini-batch's losses before and after it. That costs one more forward pass.

    >>> import jax.numpy as jnp, smgjax
    >>> worst_first = smgjax.weighting.one_pass(lambda seen: seen.value / seen.value.sum())
    >>> tx, x = smgjax.multi_gradient(worst_first), jnp.array([1.0, 3.0])
    >>> tx.update(None, tx.init(x), x, value_fn=jnp.abs)[0].tolist()
    [0.25, 0.75]
    """
    if learn is not None and init is None:
        raise ValueError("learn revises the memory that init makes: give init too.")
    for part, function, arity in ((DUE, due, 1), (INIT, init, 1), (LEARN, learn, 3)):
        if function is not None:
            part.check_arity(function, arity)
    plain = _plain(rule, "one_pass")
    needs = "value" if learn is not None else plain.needs
    return replace(plain, needs=needs, one_pass=OnePass(due, init, learn))


_NO_VALUES = "A rule on independent batches is not given seen.value: leave that, or resampled, out."


def _plain(weighting: Callable[[Evidence], Weighed], wrapper: str) -> Rule:
    rule = checked(weighting)
    if rule.tracking is not None or rule.needs == "second" or rule.one_pass is not None:
        raise ValueError(f"{wrapper} takes a rule that weighs the gradients of one plain batch.")
    return rule


def checked(weighting: Callable[[Evidence], Weighed]) -> Rule:
    """The argument `weighting=` as a `Rule`, checked as far as it can be without the shapes."""
    if isinstance(weighting, Rule):
        return weighting
    PART.check_arity(weighting, 1)
    return Rule(weighting)


def _is_ready(function: object) -> bool:
    """Whether it needs no trace. Ours need none, and one would slow every call of a solver."""
    inner = function.func if isinstance(function, Partial) else None
    is_ours = str(getattr(inner, "__module__", "")).startswith(f"{__package__}.")
    return is_ours or function is None or isinstance(function, Snapshot)


def _ready(part: Part, function: Any, args: list[PyTree], *wanted: object) -> Any:
    return function if _is_ready(function) else part.take(function, lambda: args, *wanted)


def as_rule(weighting: Callable[[Evidence], Weighed], m: int, dtype: DTypeLike) -> Rule:
    """The argument `weighting=` as a `Rule` for m objectives, with a user's functions traced. One
    is given the objectives' values only if it needs them."""
    rule = checked(weighting)
    if all(map(_is_ready, (rule.weigh, *(rule.one_pass or ())))):
        return rule
    gram: Any = np.zeros((m, m), dtype)
    seen = Evidence(gram, gram[0, 0], gram[0], gram[0, 0].astype(np.int32), gram[0], gram[0] == 0)
    if rule.keeps_lengths:
        seen = seen._replace(lengths=gram[0], usual_lengths=gram[0])
    wanted: list[object] = [(m,), ((m,), (m,))]
    with use_abstract_mesh(AbstractMesh((), ())):  # on no mesh, so that it runs on any
        if rule.one_pass is not None:
            due, init, learn = rule.one_pass
            due, init = _ready(DUE, due, [seen.steps], ()), _ready(INIT, init, [seen.previous])
            if init is not None:
                memory = jax.eval_shape(lambda init, weights: init(weights), init, seen.previous)
                seen, wanted = seen._replace(previous=memory), [((m,), parts.shapes(memory))]
                learn = _ready(LEARN, learn, [memory, gram[0], gram[0]], parts.shapes(memory))
            rule = replace(rule, one_pass=OnePass(due, init, learn))
        return rule if _is_ready(rule.weigh) else _with_traced_weigh(rule, seen, wanted)


def _with_traced_weigh(rule: Rule, seen: Evidence, wanted: list[object]) -> Rule:
    weigh = PART.take(rule.weigh, lambda: [seen], *wanted)
    place_of_value = len(jax.tree.leaves(seen[: Evidence._fields.index("value")]))
    if rule.needs == "value" or weigh.program.reads(place_of_value):
        if rule.needs == "second":
            raise ValueError(_NO_VALUES)
        return replace(rule, weigh=weigh, needs="value")

    def without_values(seen: Evidence) -> Weighed:  # it may still ask for their shape
        return rule.weigh(seen._replace(value=seen.gram[0]))

    return replace(rule, weigh=snapshot(without_values, seen._replace(value=None)))


def _constant(value: Float, count: Array) -> Float:
    return value


@settings.own()
def as_schedule(value: Float | optax.Schedule) -> Schedule:
    """A number, or a schedule as it is now, as a schedule that is a pytree."""
    if not callable(value):
        return Partial(_constant, value)
    with use_abstract_mesh(AbstractMesh((), ())):  # on no mesh, so that it runs on any
        return snapshot(value, np.int32(0))


def as_share(name: str, value: Float | optax.Schedule) -> Schedule:
    """`as_schedule`, for a number that must be from 0 to 1."""
    if not callable(value) and not checks.traced(value) and not 0 <= value <= 1:
        raise ValueError(f"{name} must be from 0 to 1, or an optax schedule, not {value!r}.")
    return as_schedule(value)


def as_rate(name: str, value: Float | optax.Schedule) -> Schedule:
    """`as_schedule`, for a number that must be positive."""
    if not callable(value):
        checks.positive(name, value)
    return as_schedule(value)


def per_objective(name: str, values: Array, seen: Evidence) -> Array:
    """`values` in the Gramian's type. Raise unless there is one for each objective."""
    if values.shape != seen.counts.shape:
        raise ValueError(f"{name} needs one entry for each of {len(seen.counts)} objectives.")
    return values.astype(seen.gram.dtype)
