"""The multi-gradient as an optax transformation."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smgjax._descent import masks
from smgjax._descent.passes import Passes
from smgjax._host import devices
from smgjax._maths import aggregate, checks, qp, settings
from smgjax._maths.aggregate import MultiGradient
from smgjax._maths.rule import Evidence, Rule, RuleMemory, Weighed
from smgjax._types import PyTree
from smgjax.weighting import _kinds as rules
from smgjax.weighting import min_norm

ROOM = 64  # for weights, when `init` cannot know how many objectives there are
_MISSING = {
    "value": "This rule needs the losses: call update(jacobian, state, params, value=losses).",
    "second": "This rule needs the Jacobian of an independent batch too: call "
    "update(jacobian, state, params, second=other_jacobian).",
    "third": "This rule steps along a third independent batch: give update its Jacobian as third=.",
    "after": "This rule learns from each step: give update after=, the last batch's losses at the "
    "present parameters. In the first step any values will do.",
}


class MultiGradientState(NamedTuple):
    """The state of `multi_gradient`. `skipped` counts the Jacobians that were not finite.

    `weights` are the last step's. A rule that learns its weights keeps there the weight of a loss
    that the step left out, and a rule of yours that returns a pair keeps there the second one.
    """

    padded_weights: Array
    objectives: Array
    steps: Array
    skipped: Array
    tracked: PyTree

    @property
    def weights(self) -> Array:
        """Shape (m,). Inside `jax.jit`, zeros follow them unless `num_objectives` was given."""
        if checks.traced(self.objectives):
            return self.padded_weights
        return self.padded_weights[..., : int(self.objectives.max())]


def _shared(leaves: list[Array], owned: Sequence[bool]) -> list[Array]:
    return [leaf for leaf, own in zip(leaves, owned, strict=True) if not own]


def _remembered(
    rule: Rule, state: MultiGradientState, m: int, given: dict[str, PyTree]
) -> RuleMemory:
    """The rule's memory before this step, once it has learnt from the last one."""
    previous = jnp.where(state.steps == 0, 1 / m, state.padded_weights[:m])
    tracked = state.tracked
    if rule.keeps_lengths and tracked is None:  # as in the pickled states of releases up to 0.14
        tracked = jnp.zeros_like(state.padded_weights)
    memory = RuleMemory(previous, state.steps, tracked)
    return aggregate.learn(rule, memory, given["after"]) if rule.learns else memory


def _unless_unsound(
    g: MultiGradient,
    of_owned: list[Array | None],
    like: list[Array],
    before: RuleMemory,
    state: MultiGradientState,
) -> tuple[list[Array], MultiGradientState]:
    """The update of each leaf, and the next state. If anything is not finite, the step is skipped
    with a zero update. `of_owned` has the task-specific updates, and `None` for shared leaves."""
    shared, sound, m = iter(g.direction), g.is_finite, len(g.weights)
    for step in jax.tree.leaves(of_owned):
        sound &= jnp.isfinite(step).all()
    steps = [next(shared) if step is None else step for step in of_owned]
    steps = [jnp.where(sound, s, 0).astype(a.dtype) for s, a in zip(steps, like, strict=True)]
    kept = optax.tree.where(sound, g.memory, before)
    return steps, MultiGradientState(
        padded_weights=jnp.pad(kept.weights, (0, len(state.padded_weights) - m)),
        objectives=jnp.asarray(m, jnp.int32),
        steps=kept.steps,
        skipped=state.skipped + ~sound,
        tracked=kept.tracked,
    )


def _step(
    rule: Rule,
    leaves: list[Array],
    given: dict[str, PyTree],
    state: MultiGradientState,
    owned: Sequence[bool],
    normalize: bool,
) -> tuple[list[Array], MultiGradientState]:
    """The updates and the next state, from a Jacobian. `given` is what else the rule needs."""
    jacobians = [leaves, *(given[name] for name in ("second", "third") if name in given)]
    before = _remembered(rule, state, len(leaves[0]), given)
    options: dict[str, Any] = {
        "value": given.get("value"),
        "normalize": normalize,
        "for_optimizer": True,
    }
    g = aggregate.aggregate(rule, before, *(_shared(j, owned) for j in jacobians), **options)
    of_owned = [
        reduce(jnp.add, (qp.wide(leaf) / len(each) for leaf in each)).sum(axis=0) if own else None
        for own, *each in zip(owned, *jacobians, strict=True)
    ]
    return _unless_unsound(g, of_owned, leaves, before, state)


@settings.own()
def _step_by_passes(
    rule: Rule,
    passes: Passes,
    given: dict[str, PyTree],
    state: MultiGradientState,
    owned: Sequence[bool],
    normalize: bool,
) -> tuple[list[Array], MultiGradientState]:
    """The updates and the next state, from backward passes of the losses, with no Jacobian."""
    before = _remembered(rule, state, len(passes.value), given)
    g = aggregate.from_passes(
        rule,
        before,
        passes.value,
        lambda weights: _shared(passes.gradient(weights), owned),
        lambda: _shared(passes.compressed_jacobian(), owned),
        normalize=normalize,
        for_optimizer=True,
    )
    of_owned: list[Array | None] = [None] * len(owned)
    if any(owned):  # under `jit`, this pass stops where the heads do
        of_sum = passes.gradient(jnp.ones_like(passes.value))
        of_owned = [leaf if own else None for leaf, own in zip(of_sum, owned, strict=True)]
    return _unless_unsound(g, of_owned, passes.leaves, before, state)


def _given_for(
    rule: Rule, m: int, shapes: list[tuple[int, ...]], extra: dict[str, Any]
) -> dict[str, PyTree]:
    """The keywords of `update` that the rule needs, checked."""
    given: dict[str, PyTree] = {}
    for name in filter(None, [rule.needs, *["third"] * rule.takes_third, *["after"] * rule.learns]):
        if extra.get(name) is None:
            raise ValueError(_MISSING[name])
        if name in ("second", "third"):
            given[name] = jax.tree.leaves(extra[name])
            if list(map(jnp.shape, given[name])) != [(m, *shape) for shape in shapes]:
                raise ValueError(f"{name} must be a Jacobian with the shapes of the first.")
        else:
            given[name] = jnp.asarray(extra[name])
            if given[name].shape != (m,):
                raise ValueError(f"{name} must hold the {m} losses, as an array of shape ({m},).")
    return given


@partial(settings.jit, static_argnames=("owned", "normalize"))
def _step_on_any_mesh(
    rule: Rule,
    leaves: list[Array],
    given: dict[str, PyTree],
    state: MultiGradientState,
    **options: Any,
) -> tuple[list[Array], MultiGradientState]:
    """`_step`, compiled. On Explicit mesh axes, every reshape and product would have to say how its
    result is split. This leaves that to XLA, and says it only of the updates and the state."""
    step: Callable[..., tuple[list[Array], MultiGradientState]] = partial(_step, **options)
    if (mesh := devices.explicit_mesh(leaves)) is not None:
        updates = [devices.sharding_in_type(leaf, mesh, skip=1) for leaf in leaves]
        states = jax.tree.map(lambda a: devices.sharding_in_type(a, mesh), state)
        step = jax.sharding.auto_axes(step, out_sharding=(updates, states))
    return step(rule, leaves, given, state)


def multi_gradient(
    weighting: Callable[[Evidence], Weighed] | None = None,
    *,
    normalize: bool = False,
    task_specific: PyTree | Callable[[PyTree], PyTree] = None,
    num_objectives: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation from a Jacobian to one update, Σ λᵢ gᵢ.

    `update` takes a pytree like the parameters whose leaves have a leading objective axis, as
    `jax.jacrev` gives. Chain an optimiser after it. A Jacobian that is not finite gives a zero
    update, adds one to `state.skipped`, and changes nothing else. A gradient that is exactly zero,
    as of a satisfied hinge or of a task that the batch lacks, is left out of the weights.

    `update(None, state, params, value_fn=losses)` takes the function of the parameters instead, and
    makes only the backward passes that the rule needs. With many objectives that is much faster.

    Args:
        weighting: A rule from `smgjax.weighting`, or a function like one. Default: the min-norm
            weights of Algorithm 1.
        normalize: Scale each gradient to length one first, for losses of different scale.
        task_specific: A pytree of booleans like the parameters, a prefix of one, or a function
            that returns one. A leaf marked True takes no part in the weights, and gets the plain
            sum of its gradients: its own task's, if no other depends on it.
        num_objectives: Needed by `weighting.tracked` and `famo`, and for more than 64 objectives.

    >>> import jax, jax.numpy as jnp, optax, smgjax
    >>> losses = lambda x: jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])
    >>> tx = optax.chain(smgjax.multi_gradient(), optax.sgd(0.5))
    >>> x = jnp.array([2.0, -1.0])
    >>> updates, state = tx.update(jax.jacrev(losses)(x), tx.init(x), x)
    >>> optax.apply_updates(x, updates).round(3).tolist(), state[0].weights.round(3).tolist()
    ([0.5, 0.5], [0.5, 0.5])
    """
    # A user's function is traced in `update`, which knows the shapes.
    chosen = rules.checked(min_norm() if weighting is None else weighting)
    if num_objectives is None and chosen.has_own_memory:
        raise ValueError("This rule has a memory: give multi_gradient num_objectives too.")
    if normalize and chosen.one_pass is not None:
        raise ValueError(
            "normalize needs every gradient, which this rule never takes: leave it out."
        )
    room = ROOM if num_objectives is None else checks.whole("num_objectives", num_objectives)

    def split(tree: PyTree) -> tuple[list[Array], list[bool]]:
        """The leaves that the tasks share, and for every leaf whether one task owns it."""
        leaves = jax.tree.leaves(tree)
        owned = masks.marks_of(False if task_specific is None else task_specific, tree)
        if all(owned):
            raise ValueError("The tasks share no parameters: mark only their own as task_specific.")
        return _shared(leaves, owned), owned

    @settings.own()
    def init(params: PyTree) -> MultiGradientState:
        # There are no parameters under an unused label of `optax.partition`, nor in the stand-in
        # by which `optax.tree_map_params` learns what in a state is shaped like them.
        shared = split(params)[0] if jax.tree.leaves(params) else []
        if shared:
            masks.warn_of_hidden_leaves(params)
        weights, _, tracked = aggregate.init(chosen, room, shared)
        if chosen.tracking is not None and not shared:
            tracked = jnp.zeros(())  # a Jacobian is not shaped like them
        known = jnp.asarray(num_objectives or 0, jnp.int32)
        return MultiGradientState(weights * (known > 0), known, known * 0, known * 0, tracked)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, MultiGradientState]:
        passes = None
        if masks.hides_all(updates):
            return updates, state
        if not jax.tree.leaves(updates):  # `nnx.Optimizer` makes an empty tree of `None`
            if params is None or not callable(extra.get("value_fn")):
                raise ValueError("Give update a Jacobian, or None, the params and value_fn=losses.")
            passes = Passes(extra["value_fn"], params)
            m, extra = len(passes.value), extra | {"value": passes.value}
            shapes = list(map(jnp.shape, jax.tree.leaves(params)))
        else:
            m = qp.count_objectives(updates)
            shapes = [a.shape[1:] for a in jax.tree.leaves(updates)]
        if params is not None and shapes != list(map(jnp.shape, jax.tree.leaves(params))):
            raise ValueError(
                "update takes a Jacobian, shaped like the parameters with a leading objective "
                "axis: use jax.jacrev of the stacked losses, not jax.grad of their sum. "
                "Wrappers such as optax.MultiSteps go after multi_gradient in the chain."
            )
        if m > room or m != (num_objectives or m):
            raise ValueError(
                f"The Jacobian has {m} objectives: give multi_gradient num_objectives={m}."
            )
        rule = rules.as_rule(chosen, m, state.padded_weights.dtype)
        given, tree = _given_for(rule, m, shapes, extra), updates if passes is None else params
        options: dict[str, Any] = {"owned": tuple(split(tree)[1]), "normalize": bool(normalize)}
        is_plain = rule.tracking is None and rule.batches == 1
        if passes and is_plain and devices.explicit_mesh([passes.value, *passes.leaves]) is None:
            steps, state = _step_by_passes(rule, passes, given, state, **options)
        else:
            leaves = jax.tree.leaves(updates) if passes is None else passes.jacobian()
            steps, state = _step_on_any_mesh(rule, leaves, given, state, **options)
        return jax.tree.unflatten(jax.tree.structure(tree), steps), state

    return optax.GradientTransformationExtraArgs(init, update)
