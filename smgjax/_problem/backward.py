"""The backward rules of a function's `jax.custom_vjp`s, as they were when it was traced.

JAX reads such a rule only when the function is differentiated. By then a global that it reads may
have changed, and compiled code would hand that derivative on to every equal function.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun


def _is_real(a: Any) -> bool:
    """Whether an array or abstract value has a floating or complex type, and so a cotangent."""
    return jnp.issubdtype(a.dtype, jnp.inexact)


class ReverseMode(NamedTuple):
    """A function's reverse-mode derivative, traced as a forward and a backward pass."""

    forward: Any  # a jaxpr from the inputs to the results, and then the residuals
    backward: Any  # a jaxpr from the residuals and results' cotangents to the real inputs'
    results: int  # how many of the outputs of `forward` are results

    @staticmethod
    def of(
        function: Callable[..., list[Array]], inputs: Sequence[jax.ShapeDtypeStruct]
    ) -> "ReverseMode":
        """Trace both passes of `function`, for inputs of these shapes."""

        def backward(
            pull_back: Callable[[list[Array]], tuple[Array, ...]], cotangents: list[Array]
        ) -> list[Array]:
            return list(filter(_is_real, pull_back(cotangents)))

        traced = jax.make_jaxpr(lambda *args: jax.vjp(function, *args), return_shape=True)
        forward, (results, pull_back) = traced(*inputs)
        return ReverseMode(forward, jax.make_jaxpr(backward)(pull_back, results), len(results))

    def around(self, function: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
        """Return `function(*inputs)`, with these two passes as its `custom_vjp` rule."""
        are_real = [_is_real(jax.typeof(a)) for a in inputs]

        def forward(*inputs: Array) -> tuple[list[Array], list[Array]]:
            both = jaxpr_as_fun(self.forward)(*inputs)
            return list(both[: self.results]), list(both[self.results :])

        def backward(residuals: list[Array], cotangents: list[Array]) -> tuple[Array | None, ...]:
            pulled = iter(jaxpr_as_fun(self.backward)(*residuals, *cotangents))
            return tuple(next(pulled) if is_real else None for is_real in are_real)

        with_rule = jax.custom_vjp(function)
        with_rule.defvjp(forward, backward)
        return with_rule(*inputs)
