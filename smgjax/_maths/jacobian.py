"""`jax.jacrev`, with the values, and with forward mode where reverse mode does not exist."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
from jax import Array

FORWARD_COLUMNS = 32  # of a Jacobian, computed together: each takes the memory of an evaluation


def with_jacobian(
    function: Callable[[Array], Array], flat: Array, is_tall: bool = False
) -> tuple[Array, Array]:
    """The value of `function` at `flat`, a scalar or a vector, and its derivatives there.

    It uses reverse mode, or forward mode if the Jacobian `is_tall`, with far more values than
    variables. If that mode fails it tries the other: a `lax.while_loop` has only forward mode, and
    a `jax.custom_vjp` only reverse.
    """
    first, second = (_forwards, _row_by_row) if is_tall else (_in_reverse, _forwards)
    try:
        return first(function, flat)
    except (ValueError, NotImplementedError, TypeError):
        with suppress(Exception):  # with neither mode, the first error is the one to show
            return second(function, flat)
        raise


def _forwards(function: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
    def column(i: Array) -> Array:
        direction = (jnp.arange(len(flat)) == i).astype(flat.dtype)
        return jax.jvp(function, (flat,), (direction,))[1]

    columns = jax.lax.map(column, jnp.arange(len(flat)), batch_size=min(len(flat), FORWARD_COLUMNS))
    return function(flat), columns.T.astype(flat.dtype)


def _in_reverse(function: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(function, flat)
    if values.size == 1:  # for which a `vmap` can take twice as long
        return values, pull_back(jnp.ones_like(values))[0].reshape(*values.shape, -1)
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))[0]


def _row_by_row(function: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(function, flat)
    rows = jnp.arange(len(values))

    def row(i: Array) -> Array:
        return pull_back((rows == i).astype(values.dtype))[0]

    return values, jax.lax.map(row, rows, batch_size=FORWARD_COLUMNS)
