"""Which leaves `multi_gradient` is to leave to one task, and which a wrapper hides from it."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
import optax

from smgjax._types import PyTree


def marks_of(mask: PyTree | Callable[[PyTree], PyTree], tree: PyTree) -> list[bool]:
    """The mask's flag for each leaf of the tree.

    They are matched by name and not by structure: `nnx.Optimizer` unwraps the variables that a mask
    made from its model still has, and such a mask also covers leaves that are no parameters.
    """

    def named(tree: PyTree) -> list[tuple[tuple[str, ...], object]]:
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


def _is_hidden(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def hides_all(tree: PyTree) -> bool:
    """Whether an optax wrapper has masked every leaf of the tree."""
    return not jax.tree.leaves(tree) and bool(jax.tree.leaves(tree, _is_hidden))


def warn_of_hidden_leaves(params: PyTree) -> None:
    """Warn if `optax.masked` or `optax.partition` hides some leaves. If nothing takes the objective
    axis off those, `apply_updates` broadcasts it into the parameters, which cannot be seen here."""
    leaves = jax.tree.leaves_with_path(params, _is_hidden)
    if names := [jax.tree_util.keystr(path) for path, leaf in leaves if _is_hidden(leaf)]:
        more = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warnings.warn(
            f"A wrapper around multi_gradient hides {names[0]}{more} from it. Given a Jacobian "
            "there, the update keeps its objective axis and changes the parameter's shape. Put "
            "multi_gradient first, optax.chain(multi_gradient(), optax.partition(...)), and mark "
            "frozen parameters as task_specific. If the hidden ones get plain gradients, or a "
            "multi_gradient of their own, all is well.",
            stacklevel=1,
        )
