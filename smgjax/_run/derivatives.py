"""Refuse to differentiate through a front solver, whose derivative is NaN or meaningless.

The refusal comes only when the derivative is used. So a program that is differentiated may still
hold a solver, with `jax.lax.stop_gradient` on what goes in or on what comes out.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

MESSAGE = (
    "A front solver cannot be differentiated: it keeps and drops points by comparing them, so its "
    "front is not a smooth function of its inputs. Apply jax.lax.stop_gradient to the problem and "
    "to the solver's other arguments. For the sensitivity of a point, hold its x fixed and "
    "differentiate your objectives there, or compare the fronts of nearby problems."
)


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(MESSAGE)


def _transpose(cotangent: Any, tangent: Any) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse()


# A linear map that can be traced, and dropped as dead code, but neither run nor transposed.
_undefined = Primitive("derivative_of_a_front")
_undefined.def_impl(_refuse)
_undefined.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_undefined, _refuse)
ad.deflinear2(_undefined, _transpose)
batching.defvectorized(_undefined)


@jax.custom_jvp
def _depending(result: Array, sources: list[Array]) -> Array:
    return result


def _depending_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    moving = [tangent.sum() for tangent in tangents[1] if not isinstance(tangent, SymbolicZero)]
    result = _depending(*primals)
    if not moving:
        return result, tangents[0]
    tangent = _undefined.bind(jnp.stack(moving).sum().astype(result.dtype))
    return result, jnp.broadcast_to(tangent, result.shape)


_depending.defjvp(_depending_jvp, symbolic_zeros=True)


def _may_vary(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def refused(solver: Callable[..., Any], *args: Any) -> Any:
    """`solver(*args)`, with derivatives that raise `TypeError` if they are used."""
    sources = list(filter(_may_vary, jax.tree.leaves(args)))
    if not sources:
        return solver(*args)

    def tie(leaf: Array) -> Array:
        return _depending(leaf, sources) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    fixed = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if _may_vary(a) else a, args)
    return jax.tree.map(tie, solver(*fixed))
