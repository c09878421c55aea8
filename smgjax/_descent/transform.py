"""The multi-gradient as an optax transformation."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smgjax import weighting as rules
from smgjax._host import devices
from smgjax._maths import aggregate, checks, qp, settings
from smgjax._maths.aggregate import Evidence, Rule, RuleMemory

ROOM = 64  # for weights, when `init` cannot know how many objectives there are
_MISSING = {
    "value": "This rule needs the losses: call update(jacobian, state, params, value=losses).",
    "second": "This rule needs the Jacobian of an independent batch too: call "
    "update(jacobian, state, params, second=other_jacobian).",
}


class MultiGradientState(NamedTuple):
    """`weights` are the last step's, and `skipped` counts the Jacobians that were not finite.
    A rule that learns its weights keeps there the weight of a loss that the step left out,
    and a rule of yours that returns a pair keeps there the second of the two."""

    padded_weights: Array
    objectives: Array
    steps: Array
    skipped: Array
    tracked: Any

    @property
    def weights(self) -> Array:
        """Shape (m,). Inside `jax.jit`, zeros follow them unless `num_objectives` was given."""
        if checks.traced(self.objectives):
            return self.padded_weights
        return self.padded_weights[..., : int(self.objectives.max())]


def _marks(mask: Any, tree: Any) -> list[bool]:
    """The mask's flag for each leaf of the tree.

    They are matched by name and not by structure: `nnx.Optimizer` unwraps the variables that a mask
    made from its model still has, and such a mask also covers leaves that are no parameters.
    """

    def named(tree: Any) -> list[tuple[tuple[str, ...], Any]]:
        return [
            (tuple(jax.tree_util.keystr((key,), simple=True) for key in path), leaf)
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]

    # Some models are callable themselves, and so is a mask made from one.
    if callable(mask) and not any(isinstance(a, bool | np.bool_) for a in jax.tree.leaves(mask)):
        mask = mask(tree)
    flags, marks = dict(named(mask)), []
    for path, _ in named(tree):
        places = [*(path[:i] for i in range(len(path) + 1)), (*path, "value")]
        flag = np.asarray(next((flags[place] for place in places if place in flags), None))
        if flag.shape or flag.dtype != bool:
            raise ValueError(
                "task_specific must be a pytree of booleans like the parameters, but has no True "
                f"or False for {'/'.join(path) or 'them'}."
            )
        marks.append(bool(flag))
    return marks


def _warn_of_hidden_leaves(params: Any) -> None:
    """`optax.masked` and `optax.partition` hide some leaves. If nothing takes the objective axis
    off those, `apply_updates` broadcasts it into the parameters. That cannot be seen from here."""

    def is_hidden(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    leaves = jax.tree.leaves_with_path(params, is_hidden)
    if names := [jax.tree_util.keystr(path) for path, leaf in leaves if is_hidden(leaf)]:
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warnings.warn(
            f"A wrapper around multi_gradient hides {names[0]}{more} from it. Given a Jacobian "
            "there, the update keeps its objective axis and changes the parameter's shape. Put "
            "multi_gradient first, optax.chain(multi_gradient(), optax.partition(...)), and mark "
            "frozen parameters as task_specific. If the hidden ones get plain gradients, or a "
            "multi_gradient of their own, all is well.",
            stacklevel=1,
        )


def _shared(leaves: list[Array], owned: Sequence[bool]) -> list[Array]:
    return [leaf for leaf, own in zip(leaves, owned, strict=True) if not own]


def _step(
    rule: Rule,
    leaves: list[Array],
    given: Any,
    state: MultiGradientState,
    owned: Sequence[bool],
    normalize: bool,
) -> tuple[list[Array], MultiGradientState]:
    """The update of each leaf, and the next state. `given` is what the rule needs beside them."""
    m, second = len(leaves[0]), None
    value = given if rule.needs == "value" else None
    if rule.needs == "second":
        second = _shared(given, owned)
        both = zip(leaves, given, owned, strict=True)
        leaves = [a / 2 + b / 2 if own else a for a, b, own in both]
    previous = jnp.where(state.steps == 0, 1 / m, state.padded_weights[:m])
    before = RuleMemory(previous, state.steps, state.tracked)
    options: Any = {"second": second, "value": value, "normalize": normalize, "for_optimizer": True}
    shared = _shared(leaves, owned)
    direction, _, after, sound = aggregate.aggregate(rule, before, shared, **options)
    steps = [
        qp.wide(leaf).sum(axis=0) if own else direction.pop(0)
        for leaf, own in zip(leaves, owned, strict=True)
    ]
    for step, own in zip(steps, owned, strict=True):
        sound &= jnp.isfinite(step).all() if own else True
    steps = [jnp.where(sound, s, 0).astype(a.dtype) for s, a in zip(steps, leaves, strict=True)]
    kept = optax.tree.where(sound, after, before)
    return steps, MultiGradientState(
        padded_weights=jnp.pad(kept.weights, (0, len(state.padded_weights) - m)),
        objectives=jnp.asarray(m, jnp.int32),
        steps=kept.steps,
        skipped=state.skipped + ~sound,
        tracked=kept.tracked,
    )


@partial(settings.jit, static_argnames=("owned", "normalize"))
def _step_on_any_mesh(
    rule: Rule, leaves: list[Array], given: Any, state: Any, **options: Any
) -> Any:
    """On Explicit axes, every reshape and product would have to say how its result is split. This
    leaves that to XLA, and says it only of the updates and the state."""
    step: Any = partial(_step, **options)
    if (mesh := devices.explicit_mesh(leaves)) is not None:
        updates = [devices.sharding_in_type(leaf, mesh, skip=1) for leaf in leaves]
        states = jax.tree.map(lambda a: devices.sharding_in_type(a, mesh), state)
        step = jax.sharding.auto_axes(step, out_sharding=(updates, states))
    return step(rule, leaves, given, state)


def multi_gradient(
    weighting: Callable[[Evidence], Any] | None = None,
    *,
    normalize: bool = False,
    task_specific: Any = None,
    num_objectives: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation from a Jacobian to one update, Σ λᵢ gᵢ.

    `update` takes a pytree like the parameters whose leaves have a leading objective axis, as
    `jax.jacrev` gives. Chain an optimiser after it. A Jacobian that is not finite gives a zero
    update, adds one to `state.skipped`, and changes nothing else. A gradient that is exactly zero,
    as of a satisfied hinge or of a task that the batch lacks, is left out of the weights.

    Args:
        weighting: A rule from `smgjax.weighting`, or a function like one. Default: the min-norm
            weights of Algorithm 1.
        normalize: Scale each gradient to length one first, for losses of different scale.
        task_specific: A pytree of booleans like the parameters, a prefix of one, or a function
            that returns one. A leaf marked True takes no part in the weights, and gets the plain
            sum of its gradients: its own task's, if no other depends on it.
        num_objectives: Needed by `weighting.tracked`, and for more than 64 objectives.

    >>> import jax, jax.numpy as jnp, optax, smgjax
    >>> losses = lambda x: jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])
    >>> tx = optax.chain(smgjax.multi_gradient(), optax.sgd(0.5))
    >>> x = jnp.array([2.0, -1.0])
    >>> updates, state = tx.update(jax.jacrev(losses)(x), tx.init(x), x)
    >>> optax.apply_updates(x, updates).round(3).tolist(), state[0].weights.round(3).tolist()
    ([0.5, 0.5], [0.5, 0.5])
    """
    # A user's function is traced in `update`, which knows the shapes. It keeps no Jacobian.
    chosen = rules.checked(weighting)
    built = chosen if isinstance(chosen, Rule) else rules.min_norm()
    if num_objectives is None and built.tracking is not None:
        raise ValueError("This rule stores a Jacobian: give multi_gradient num_objectives too.")
    room = ROOM if num_objectives is None else checks.whole("num_objectives", num_objectives)

    def split(tree: Any) -> tuple[list[Any], list[bool]]:
        """The leaves that the tasks share, and for every leaf whether one task owns it."""
        leaves = jax.tree.leaves(tree)
        owned = _marks(False if task_specific is None else task_specific, tree)
        if all(owned):
            raise ValueError("The tasks share no parameters: mark only their own as task_specific.")
        return _shared(leaves, owned), owned

    @settings.own()
    def init(params: Any) -> MultiGradientState:
        _warn_of_hidden_leaves(params)
        weights, _, tracked = aggregate.init(built, room, split(params)[0])
        known = jnp.asarray(num_objectives or 0, jnp.int32)
        return MultiGradientState(weights * (known > 0), known, known * 0, known * 0, tracked)

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Any, MultiGradientState]:
        m, (leaves, structure) = qp.count_objectives(updates), jax.tree.flatten(updates)
        if params is not None and [a.shape[1:] for a in leaves] != list(
            map(jnp.shape, jax.tree.leaves(params))
        ):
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
        if rule.needs and extra.get(rule.needs) is None:
            raise ValueError(_MISSING[rule.needs])
        given = extra.get(rule.needs) if rule.needs else None
        if rule.needs == "second":
            given = jax.tree.leaves(given)
            if list(map(jnp.shape, given)) != [a.shape for a in leaves]:
                raise ValueError("second must be a Jacobian with the shapes of the first.")
        elif rule.needs and jnp.shape(given := jnp.asarray(given)) != (m,):
            raise ValueError(f"value must hold the {m} losses, as an array of shape ({m},).")
        options = {"owned": tuple(split(updates)[1]), "normalize": bool(normalize)}
        steps, state = _step_on_any_mesh(rule, leaves, given, state, **options)
        return jax.tree.unflatten(structure, steps), state

    return optax.GradientTransformationExtraArgs(init, update)
