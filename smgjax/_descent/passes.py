"""Backward passes of a user's losses, for `multi_gradient`'s `value_fn`.

A rule needs only the gradients' inner products. A dense layer's gradient is a product ΔᵢᵀX over the
rows of a batch, where only Δᵢ depends on the objective. So ⟨gᵢ, gⱼ⟩ = ⟨Δᵢ, XXᵀΔⱼ⟩, and with fewer
rows than inputs that is cheaper than the m gradients.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var, primitives

from smgjax._maths import qp
from smgjax._problem.jaxprs import opened
from smgjax._types import PyTree

LEAST_SAVING = 2  # inputs for each row of the batch, below which XXᵀ costs more than it saves
_REARRANGING = (primitives.transpose_p, primitives.reshape_p)  # which keep inner products


class _Product(NamedTuple):
    """A gradient that is Δ times X: their variables in a jaxpr, and the axes that are summed."""

    delta: Var | Literal
    delta_axes: tuple[int, ...]
    inputs: Any  # the same, but JAX's types do not say that its `aval` has a shape
    input_axes: tuple[int, ...]


class Passes:
    """One forward pass, from which any number of backward ones start. Gradients are lists of
    leaves, and keep the precision of the caller's own products."""

    def __init__(self, value_fn: Callable[[PyTree], Array], params: PyTree) -> None:
        def losses(params: PyTree) -> Array:
            found = value_fn(params)
            if not isinstance(found, Array) or found.ndim != 1:
                raise ValueError(
                    "value_fn must return an array with one loss for each objective, and nothing "
                    "else: stack the losses, and do not sum them."
                )
            return found

        self.value, pull_back = jax.vjp(losses, params)
        self.leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(params)]
        self._backward, self._consts = opened(jax.make_jaxpr(pull_back)(self.value))
        self._precision = jax.default_matmul_precision.value

    def _run(self, results: Sequence[Var | Literal], weights: Array) -> list[Array]:
        jaxpr = self._backward.replace(outvars=results)
        return jax.core.eval_jaxpr(jaxpr, self._consts, weights.astype(self.value.dtype))

    def _for_each(self, results: Sequence[Var | Literal]) -> list[Array]:
        with jax.default_matmul_precision(self._precision):
            return jax.vmap(lambda weights: self._run(results, weights))(jnp.eye(len(self.value)))

    def gradient(self, weights: Array) -> list[Array]:
        """The gradient of Σ weights[i] · losses[i], from one backward pass."""
        return self._run(self._backward.outvars, weights)

    def jacobian(self) -> list[Array]:
        return self._for_each(self._backward.outvars)

    def compressed_jacobian(self) -> list[Array]:
        """Leaves with the same Gramians as the Jacobian's."""
        jaxpr = self._backward
        products = _dense_layers(jaxpr)
        if not any(products):
            return self.jacobian()
        pairs = list(zip(products, jaxpr.outvars, strict=True))
        deltas = self._for_each([whole if p is None else p.delta for p, whole in pairs])
        inputs = self._run([whole if p is None else p.inputs for p, whole in pairs], self.value)
        return list(map(_compressed, products, deltas, inputs))


def _dense_layers(jaxpr: Jaxpr) -> list[_Product | None]:
    """For each result, the product that it is, if that is worth compressing."""
    makers, varying = {}, set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        makers.update({id(variable): equation for variable in equation.outvars})
        if any(id(atom) in varying for atom in equation.invars):
            varying.update(map(id, equation.outvars))

    def product(result: Var | Literal) -> _Product | None:
        maker = makers.get(id(result))
        if maker is not None and maker.primitive in _REARRANGING:
            return product(maker.invars[0])
        if maker is None or maker.primitive is not primitives.dot_general_p:
            return None
        summed, batched = maker.params["dimension_numbers"]
        sides = sorted(
            zip(maker.invars, summed, strict=True), key=lambda s: id(s[0]) not in varying
        )
        found = _Product(*sides[0], *sides[1])
        if batched[0] or isinstance(found.inputs, Literal) or id(found.inputs) in varying:
            return None
        rows = math.prod(found.inputs.aval.shape[axis] for axis in found.input_axes)
        return found if 0 < LEAST_SAVING * rows**2 <= found.inputs.aval.size else None

    return list(map(product, jaxpr.outvars))


def _compressed(product: _Product | None, deltas: Array, inputs: Array) -> Array:
    """m short vectors with the inner products of a dense layer's m gradients. Without a `product`,
    `deltas` are the gradients themselves."""
    if product is None:
        return deltas

    def by_rows(a: Array, axes: tuple[int, ...]) -> Array:
        a = jnp.moveaxis(qp.wide(a), axes, range(len(axes)))
        return a.reshape(math.prod(a.shape[: len(axes)]), -1)

    x = by_rows(inputs, product.input_axes)
    deltas = jax.vmap(lambda delta: by_rows(delta, product.delta_axes))(deltas)
    # Rows of length one, and errors of size one, so that no scale overflows or is lost to rounding.
    lengths = qp.norm(x)[:, None]
    x, deltas = x / jnp.where(lengths > 0, lengths, 1), (deltas * lengths).swapaxes(1, 2)
    sizes = jnp.max(jnp.abs(deltas), axis=(1, 2))
    deltas /= jnp.where(sizes > 0, sizes, 1)[:, None, None]
    gram = qp.products(deltas, jnp.matmul(deltas, qp.products(x, x), precision=qp.HIGHEST))
    return sizes[:, None] * _square_root(gram)


def _square_root(gram: Array) -> Array:
    """m vectors with these inner products, less any negative part that rounding has left."""
    is_positive = ~(jnp.diag(gram) <= 0)
    cosines, lengths = qp.cosines(jnp.where(is_positive & is_positive[:, None], gram, 0))
    values, vectors = jnp.linalg.eigh(cosines)
    return jnp.where(is_positive, lengths, 0)[:, None] * vectors * jnp.sqrt(values.clip(0))
