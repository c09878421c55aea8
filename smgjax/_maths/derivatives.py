"""Refuse a derivative that would be NaN, zero or meaningless, and say which it is.

The refusal comes only when the derivative is used. So a program that is differentiated may still
hold a solver, with `jax.lax.stop_gradient` on what goes in or on what comes out.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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


def undefined(tangent: Array, message: str) -> Array:
    """For a rule of differentiation: a tangent like this one that raises `TypeError` if used."""
    return _undefined.bind(tangent, message=message)


def _nan(tangent: Array, message: str, is_transposed: bool) -> Array:
    return jnp.where(is_transposed & (tangent == 0), jnp.zeros_like(tangent), jnp.nan)


def _nan_or_refuse(tangent: Array, message: str, is_transposed: bool) -> Array:
    if is_transposed and np.any(np.asarray(tangent)):
        raise TypeError(message)
    return _nan(tangent, message, is_transposed)


def _transpose_unknown(cotangent: Any, _: object, message: str, is_transposed: bool) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [_unknown.bind(cotangent, message=message, is_transposed=not is_transposed)]


# The same, where only the values tell whether it is used. Reverse mode sees that it is not by a
# cotangent of zero. Compiled code cannot raise, and gives NaN.
_unknown = Primitive("unknown_derivative")
_unknown.def_impl(_nan_or_refuse)
_unknown.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
ad.deflinear2(_unknown, _transpose_unknown)
batching.defvectorized(_unknown)


def where_known(is_known: Array, tangent: Array, message: str) -> Array:
    """For a rule of differentiation: the entries of `tangent` that are known. To use another raises
    `TypeError` in reverse mode outside `jit`, and gives NaN otherwise."""
    # Of all the entries, or a NaN might not reach an input on which the true derivative depends.
    total = jnp.broadcast_to(tangent.sum(), tangent.shape)
    unknown = _unknown.bind(total, message=message, is_transposed=False)
    return jnp.where(is_known, tangent, unknown)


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
    total = reduce(jnp.add, (each.astype(result.dtype) for each in moving))
    return result, jnp.broadcast_to(undefined(total, message), result.shape)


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

    def __init__(self, message: str, held: PyTree) -> None:
        self.message, self.held = message, held  # the arrays, with no derivative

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
        return Withheld(message, held(result))
