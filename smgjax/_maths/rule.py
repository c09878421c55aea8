"""A weighting rule: what it sees, what it asks for, and what it remembers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from smgjax._types import Bool, PyTree

Schedule = Callable[[Array], Array]  # of the step's number; a pytree too
Weighed = Array | tuple[Array, PyTree]  # a step's weights, alone or with what to carry to the next


class Evidence(NamedTuple):
    """What a weighting rule may use in one step, for m objectives.

    Attributes:
        gram: The gradients' inner products, shape (m, m), divided by `scale`² so that none
            overflows. No entry is above one, unless the rule asked for a second batch.
        scale: A scalar: the true inner products are `gram * scale**2`. Under `resampled` it comes
            from earlier steps, and otherwise from this one.
        previous: The weights carried from the last step, shape (m,). They start equal. Under
            `one_pass` it may be any memory.
        steps: How many steps this point has taken.
        value: The objectives, shape (m,). They are evaluated only for a rule that reads them.
        counts: For each objective, whether it may take any weight. `multi_gradient` leaves out
            those whose gradient is exactly zero; in the solvers all count.
        lengths, usual_lengths: Under `resampled`, the gradients' lengths over `scale`, shape (m,):
            in this step, and as a running root mean square of the earlier steps. Otherwise `None`.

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
    lengths: Any = None
    usual_lengths: Any = None


class OnePass(NamedTuple):
    """The functions of `weighting.one_pass`, each a pytree or `None`."""

    due: Any
    init: Any
    learn: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """A way to weigh the objectives' gradients, with what it needs from a step.

    `weigh(evidence)` gives the weights, or a pair: this step's, and those to carry to the next.
    `tracking` is the schedule of a running mean of the Jacobian to use in its place; with
    `steps_afresh`, only the weights come from that mean when an optimiser follows. `needs` names
    one more input, `"value"` or `"second"`. A rule that `takes_third` steps along a third batch,
    and one that `keeps_lengths` has its scale from earlier steps.
    """

    weigh: Callable[[Evidence], Weighed]  # a pytree too
    tracking: Schedule | None = None
    needs: str | None = field(default=None, metadata={"static": True})
    steps_afresh: bool = field(default=False, metadata={"static": True})
    takes_third: bool = field(default=False, metadata={"static": True})
    one_pass: OnePass | None = None
    keeps_lengths: bool = field(default=False, metadata={"static": True})

    def __call__(self, seen: Evidence) -> Any:
        if self.needs == "second" or self.has_own_memory:
            raise ValueError(
                "tracked, famo and the rules on independent batches need more than one step's "
                "evidence, so another rule cannot call them. Give one as weighting= itself."
            )
        return self.weigh(seen)

    def is_due(self, step: Array) -> Bool:
        """Whether it weighs this step's Jacobian."""
        return self.one_pass is None or self.one_pass.due is not None and self.one_pass.due(step)

    @property
    def has_own_memory(self) -> bool:
        return self.tracking is not None or bool(self.one_pass and self.one_pass.init)

    @property
    def learns(self) -> bool:
        return bool(self.one_pass and self.one_pass.learn)

    @property
    def batches(self) -> int:
        return 1 + (self.needs == "second") + self.takes_third

    @property
    def needs_exact_value(self) -> bool:
        """Whether it reads the exact objectives. A one-pass rule sees a mini-batch's instead."""
        return self.needs == "value" and self.one_pass is None


class Lesson(NamedTuple):
    """A one-pass rule's memory, and the losses before a step that it has yet to learn from."""

    memory: PyTree
    before: Array | None
    is_pending: Array


class RuleMemory(NamedTuple):
    """What the rules carry from step to step."""

    weights: Array
    steps: Array
    tracked: PyTree  # a running mean of the Jacobian, the gradients' usual lengths, or a `Lesson`
