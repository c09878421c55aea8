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

_is_rehearsing = ContextVar("is_rehearsing", default=False)


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_optax_update(frame: FrameType) -> bool:
    is_optax = frame.f_globals.get("__name__", "").startswith("optax.")
    return is_optax and frame.f_code.co_varnames[:3] == ("updates", "state", "params")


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


def _unreduced(frame: FrameType, objectives: int) -> list[str]:
    """The names of the leaves whose update would still have the objective axis."""
    given, params = frame.f_locals["updates"], frame.f_locals["params"]
    returned = jax.tree.leaves_with_path(_rehearse(frame))
    if params is None:
        shapes = [a.shape if a.shape[:1] == (objectives,) else None for a in jax.tree.leaves(given)]
    else:
        shapes = [(objectives, *jnp.shape(a)) for a in jax.tree.leaves(params)]
    pairs = zip(returned, shapes, strict=True)
    return [jax.tree_util.keystr(path) for (path, a), shape in pairs if a.shape == shape]


def check(jacobian: Any, objectives: int) -> None:
    if _is_rehearsing.get() or not any(map(_is_hidden, jax.tree.leaves(jacobian, _is_hidden))):
        return
    frames = [frame for frame, _ in traceback.walk_stack(None) if _is_optax_update(frame)]
    names = []
    with suppress(Exception):  # for a later part, the earlier ones have changed `updates` already
        names = _unreduced(frames[-1], objectives)
    if names:
        raise ValueError(
            f"A wrapper around multi_gradient hides {', '.join(names)} from it, whose update would "
            "keep the objective axis and change the parameter's shape. Put multi_gradient first "
            "and the wrapper after it: optax.chain(multi_gradient(), optax.partition(...)). Mark "
            "frozen parameters as task_specific to leave them out of the weights."
        )
