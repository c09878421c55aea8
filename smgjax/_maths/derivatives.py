"""Refuse a derivative that would be NaN, zero or meaningless, and say which it is.

The refusal comes only when the derivative is used. So a program that is differentiated may still
hold a solver, with `jax.lax.stop_gradient` on what goes in or on what comes out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smgjax._types import PyTree

T = TypeVar("T")

MESSAGE = (
    "This solver cannot be differentiated: only pareto_front can, when it is run in one call. "
    "Apply jax.lax.stop_gradient to the problem and to the solver's other arguments. For the "
    "sensitivity of a point, hold its x fixed and differentiate your objectives there."
)


def _refuse(*_: object, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: object, tangent: object, message: str) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(message=message)


# A linear map that can be traced, and dropped as dead code, but neither run nor transposed.
_undefined = Primitive("derivative_of_a_front")
_undefined.def_impl(_refuse)
_undefined.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_undefined, _refuse)
ad.deflinear2(_undefined, _transpose)
batching.defvectorized(_undefined)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _depending(message: str, result: Array, sources: list[Array]) -> Array:
    return result


def _depending_jvp(
    message: str, primals: tuple[Array, list[Array]], tangents: PyTree
) -> tuple[Array, Array]:
    moving = [jnp.sum(tangent) for tangent in tangents[1] if not isinstance(tangent, SymbolicZero)]
    result = _depending(message, *primals)
    if not moving:
        return result, tangents[0]
    total = sum(each.astype(result.dtype) for each in moving)
    return result, jnp.broadcast_to(_undefined.bind(total, message=message), result.shape)


_depending.defjvp(_depending_jvp, symbolic_zeros=True)


def _may_vary(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def varying(tree: PyTree) -> list[Array]:
    """The leaves that may have a derivative."""
    return list(filter(_may_vary, jax.tree.leaves(tree)))


def held(tree: T) -> T:
    """The tree with `stop_gradient` on every leaf that may have a derivative."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _may_vary(a) else a, tree)


def tied(result: T, sources: PyTree, message: str) -> T:
    """`result`, whose derivative by any of the `sources` raises `TypeError` if it is used."""
    if not (leaves := varying(sources)):
        return result

    def tie(leaf: Array) -> Array:
        is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _depending(message, leaf, leaves) if is_inexact else leaf

    return jax.tree.map(tie, result)


def refused(solver: Callable[..., T], *args: PyTree) -> T:
    """`solver(*args)`, with derivatives that raise `TypeError` if they are used."""
    return tied(solver(*held(args)), args, MESSAGE)


class Withheld:
    """A stand-in for arrays whose derivative is refused. Any use of it raises `TypeError`."""

    def __init__(self, message: str) -> None:
        self.message = message

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(self.message)

    __getattr__ = __getitem__ = __neg__ = __abs__ = __pow__ = __matmul__ = __rmatmul__ = refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = refuse
    __truediv__ = __rtruediv__ = __jax_array__ = refuse


jax.tree_util.register_pytree_node(Withheld, Withheld.refuse, Withheld.refuse)


def withheld(result: PyTree, sources: PyTree, message: str) -> PyTree:
    """As `tied`, for a result that may well go unused. Outside `jit`, forward mode computes each
    derivative at once, and so would refuse it at once: a `Withheld` is then returned instead."""
    try:
        return tied(result, sources, message)
    except TypeError as error:
        if str(error) != message:
            raise
        return Withheld(message)
