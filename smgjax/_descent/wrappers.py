"""Catch an optax wrapper that would change the shape of a parameter.

`optax.masked` and `optax.partition` hide some leaves from `multi_gradient`. If nothing else takes
the objective axis off those, `apply_updates` broadcasts it into the parameters, with no error.
Hidden leaves are no fault in themselves: each part may have its own `multi_gradient`, or be given
plain gradients. Only the whole optimiser's result tells, and optax offers no way to it, so this
finds the outermost `update` on the call stack and asks for the shapes that it would return.
"""

import traceback
from contextlib import suppress
from contextvars import ContextVar
from types import CellType, FrameType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import optax

Shapes = list[tuple[int, ...]]

_is_rehearsing = ContextVar("is_rehearsing", default=False)


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _hides_some(tree: Any) -> bool:
    return any(map(_is_hidden, jax.tree.leaves(tree, _is_hidden)))


def _outermost(*arguments: str) -> FrameType:
    """Of the running calls of optax's functions whose arguments begin so."""
    frames = [
        frame
        for frame, _ in traceback.walk_stack(None)
        if frame.f_globals.get("__name__", "").startswith("optax.")
        and frame.f_code.co_varnames[: len(arguments)] == arguments
    ]
    return frames[-1]


def _shapes(tree: Any) -> Shapes:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def shapes_of_all(params: Any) -> Shapes:
    """Within `init`, the shapes of all the parameters if a wrapper hides some, or else none."""
    with suppress(IndexError):
        return _shapes(_outermost("params").f_locals["params"]) if _hides_some(params) else []
    return []


def _rehearse(frame: FrameType) -> Any:
    """The shapes of the updates that this running call would return."""
    given, code = frame.f_locals, frame.f_code
    closure = tuple(CellType(given[name]) for name in code.co_freevars)
    update, extra = (
        FunctionType(code, frame.f_globals, closure=closure),
        given.get("extra_args", {}),
    )
    token = _is_rehearsing.set(True)
    try:
        return jax.eval_shape(
            lambda: update(given["updates"], given["state"], given["params"], **extra)[0]
        )
    finally:
        _is_rehearsing.reset(token)


def _unreduced(frame: FrameType, objectives: int, at_init: Shapes) -> list[str]:
    """The names of the leaves whose update would still have the objective axis."""
    given, params = frame.f_locals["updates"], frame.f_locals["params"]
    as_jacobians = [shape[1:] for shape in _shapes(given)]  # for a state that was made elsewhere
    shapes = _shapes(params) or at_init or as_jacobians
    pairs = zip(jax.tree.leaves_with_path(_rehearse(frame)), shapes, strict=True)
    return [
        jax.tree_util.keystr(path) for (path, a), shape in pairs if a.shape == (objectives, *shape)
    ]


def check(jacobian: Any, objectives: int, at_init: Shapes) -> None:
    if _is_rehearsing.get() or not _hides_some(jacobian):
        return
    names = []
    with suppress(Exception):  # for a later part, the earlier ones have changed `updates` already
        names = _unreduced(_outermost("updates", "state", "params"), objectives, at_init)
    if names:
        raise ValueError(
            f"A wrapper around multi_gradient hides {', '.join(names)} from it, whose update would "
            "keep the objective axis and change the parameter's shape. Put multi_gradient first "
            "and the wrapper after it: optax.chain(multi_gradient(), optax.partition(...)). Mark "
            "frozen parameters as task_specific to leave them out of the weights. If these are "
            "plain gradients, pass the parameters to update."
        )
