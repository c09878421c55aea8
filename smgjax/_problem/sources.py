"""The three kinds of objectives. Each gives values, mini-batches, and Jacobians on a batch.

`x` is the user's pytree, `flat` the same as one vector, and a batch of `None` means all the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._maths import random

Unravel = Callable[[Array], Any]


def _with_jacobian(function: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(function, flat)
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))[0]


def _vector(values: Any) -> Array:
    values = jnp.asarray(values)
    return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Function:
    """Objectives with no randomness."""

    f: Callable[..., Any]
    rows = None
    exact = True

    def value(self, x: Any) -> Array:
        return _vector(self.f(x))

    def draw(self, seed: Array, size: int) -> None:
        return None

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        return _with_jacobian(lambda v: self.value(unravel(v)), flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """Objectives seen through random draws. A batch is an array of raw keys.

    Without `ranking`, the objectives are the mean over the fixed `sample` of keys.
    """

    f: Callable[..., Any]
    ranking: Callable[..., Any] | None
    sample: Array | None
    rows = None

    @property
    def exact(self) -> bool:
        return self.ranking is None

    def mean(self, x: Any, batch: Any) -> Array:
        keys = random.as_key(jnp.asarray(self.sample if batch is None else batch))
        return jax.vmap(lambda key: _vector(self.f(x, key)))(keys).mean(axis=0)

    def value(self, x: Any) -> Array:
        return self.mean(x, None) if self.ranking is None else _vector(self.ranking(x))

    def draw(self, seed: Array, size: int) -> Array:
        return random.bits(seed, (size, 2))

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        if batch is None:
            return _with_jacobian(lambda v: self.value(unravel(v)), flat)
        return _with_jacobian(lambda v: self.mean(unravel(v), batch), flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    """One mean loss per group of rows. A batch is one pytree of rows per group."""

    losses: tuple[Callable[..., Any], ...]
    data: tuple[Any, ...]
    exact = True

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(len(jax.tree.leaves(group)[0]) for group in self.data)

    def value(self, x: Any) -> Array:
        pairs = zip(self.losses, self.data, strict=True)
        return _vector([loss(x, group) for loss, group in pairs])

    def take(self, indices: list[Array]) -> tuple[Any, ...]:
        pairs = zip(self.data, indices, strict=True)
        return tuple(jax.tree.map(lambda a, i=index: a[i], group) for group, index in pairs)

    def draw(self, seed: Array, size: int) -> tuple[Any, ...]:
        """Rows drawn with replacement; a group no larger than the batch is taken whole."""
        return self.take(
            [
                random.integers(random.fold(seed, i), (size,), n) if size < n else jnp.arange(n)
                for i, n in enumerate(self.rows)
            ]
        )

    def differentiate(self, flat: Array, unravel: Unravel, batch: Any) -> tuple[Array, Array]:
        # One backward pass per group, over that group alone: jacrev would pass over all m times.
        def on(loss: Callable[..., Any], group: Any) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda v: _vector(loss(unravel(v), group)))(flat)

        pairs = list(map(on, self.losses, self.data if batch is None else batch))
        return jnp.stack([v for v, _ in pairs]), jnp.stack([g for _, g in pairs])


Source = Function | Sampler | Groups
