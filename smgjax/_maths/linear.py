"""Small linear systems, many at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

WRITTEN_OUT = 8  # unknowns: up to here a call of LAPACK for each system costs more than its sums


def product(left: Array, right: Array) -> Array:
    """left @ right, in full precision. A small one is written out, so that it fuses."""
    if min(right.shape) > WRITTEN_OUT:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[..., None] * right, axis=-2)


def solve_positive(matrix: Array, vector: Array) -> Array:
    """matrix⁻¹ · vector, for a positive definite matrix, which needs no pivoting."""
    size = len(vector)
    if size > WRITTEN_OUT:
        return cho_solve(cho_factor(matrix), vector)
    table = jnp.column_stack([matrix, vector])
    for i in range(size):  # Gauss and Jordan's elimination
        row = table[i] / table[i, i]
        table = jnp.where(np.arange(size)[:, None] == i, row, table - table[:, i, None] * row)
    return table[:, size]
