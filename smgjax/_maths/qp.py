"""The shortest vector in the convex hull of the gradients: Jacobian → Gramian → weights."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths import settings
from smgjax._types import PyTree

HIGHEST = lax.Precision.HIGHEST  # GPUs and TPUs otherwise multiply in reduced precision
BLOCK = 4096  # columns of a Jacobian that a CPU multiplies at a time, so that they stay in cache


class MinNorm(NamedTuple):
    """Weights on the simplex, the gradients' weighted sum, and the relative duality gap."""

    weights: Array
    direction: PyTree
    gap: Array


def wide(leaf: Array) -> Array:
    """The array in at least float32."""
    return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32))


def norm(vector: Array) -> Array:
    """The Euclidean norm along the last axis, safe from overflow and underflow."""
    largest = jnp.max(jnp.abs(vector), axis=-1, keepdims=True)
    unit = vector / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(unit * unit, axis=-1))


def _largest_entries(jacobian: PyTree) -> Array:
    """The largest magnitude in each gradient."""
    rows = [abs(wide(leaf)).reshape(len(leaf), -1) for leaf in jax.tree.leaves(jacobian)]
    return reduce(jnp.maximum, [jnp.max(row, axis=1, initial=0) for row in rows])


def _divided(jacobian: PyTree, divisors: Array) -> PyTree:
    """Each gradient over its own divisor, or all over one. A zero divisor counts as one."""
    divisors = jnp.where(divisors > 0, divisors, 1)[..., None]
    return jax.tree.map(lambda leaf: wide(leaf).reshape(len(leaf), -1) / divisors, jacobian)


def gramian(jacobian: PyTree) -> Array:
    """J Jᵀ up to a positive factor, chosen so that nothing overflows or underflows."""
    scaled = _divided(jacobian, _largest_entries(jacobian).max())
    return products(scaled, scaled)


def products(left: PyTree, right: PyTree) -> Array:
    """J Kᵀ for two Jacobians, summed leaf by leaf in at least float32."""

    def whole(a: Array, b: Array) -> Array:
        return jnp.matmul(wide(a), wide(b).T, precision=HIGHEST)

    def in_blocks(a: Array, b: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + whole(
                *(lax.dynamic_slice_in_dim(c, i * BLOCK, BLOCK, 1) for c in (a, b))
            )

        blocks = a.shape[1] // BLOCK
        return lax.fori_loop(0, blocks, add, whole(a[:, blocks * BLOCK :], b[:, blocks * BLOCK :]))

    def product(a: Array, b: Array) -> Array:
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        if a.shape[1] < 16 * BLOCK:
            return whole(a, b)
        return lax.platform_dependent(a, b, cpu=in_blocks, default=whole)

    return reduce(jnp.add, jax.tree.leaves(jax.tree.map(product, left, right)))


def cosines(gram: Array) -> tuple[Array, Array]:
    """The Gramian of the gradients scaled to length one, and their lengths, with 1 for a zero."""
    lengths = jnp.sqrt(jnp.diag(gram))
    lengths = jnp.where(lengths > 0, lengths, 1)
    return gram / lengths / lengths[:, None], lengths


def _has_safe_squares(squares: Array) -> Array:
    """Whether float32 holds these squared lengths, and the products that add up to them."""
    return ((squares > 1e-24) & (squares < 1e36)).all()


def unit_gramian(jacobian: PyTree) -> tuple[Array, Array]:
    """The cosines between the gradients, and their lengths, at any scale.

    It reads the Jacobian once, unless a square overflows or underflows.
    """

    def rescaled() -> tuple[Array, Array]:
        largest = _largest_entries(jacobian)
        scaled = _divided(jacobian, largest)
        return products(scaled, scaled), largest

    gram = products(jacobian, jacobian)
    safe = _has_safe_squares(jnp.diag(gram))
    gram, factor = lax.cond(safe, lambda: (gram, jnp.ones_like(gram[0])), rescaled)
    return cosines(gram)[0], jnp.sqrt(jnp.diag(gram)) * factor


def lengths(jacobian: PyTree) -> Array:
    """The length of each gradient, at any scale, with no Gramian."""
    rows = [wide(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(jacobian) if leaf.size]
    squares = reduce(jnp.add, [jnp.sum(row * row, axis=1) for row in rows])
    return lax.cond(
        _has_safe_squares(squares),
        lambda: jnp.sqrt(squares),
        lambda: norm(jnp.stack([norm(row) for row in rows], axis=1)),
    )


def scaled_products(left: PyTree, right: PyTree, lengths: Array) -> Array:
    """`products` with row i of each Jacobian divided by `lengths[i]`, at any scale."""
    safe = jnp.where(lengths > 0, lengths, 1)
    return lax.cond(
        _has_safe_squares(safe**2),
        lambda: products(left, right) / safe / safe[:, None],
        lambda: products(_divided(left, safe), _divided(right, safe)),
    )


def combine(weights: Array, jacobian: PyTree) -> PyTree:
    """Σ weights[i] · jacobian[i], leaf by leaf."""
    return jax.tree.map(
        lambda leaf: jnp.tensordot(weights, wide(leaf), 1, precision=HIGHEST), jacobian
    )


def nonnegative_qp(matrix: Array, target: Array) -> Array:
    """Minimise ½ vᵀ·matrix·v − targetᵀv over v ≥ 0, for entries of order one.

    Lawson and Hanson's active-set method. Each pass solves exactly on the support, then either
    drops the first coordinate to reach zero or adds the one that most violates optimality.
    A ridge at the level of rounding error keeps a dependent support solvable.
    """
    size = len(target)
    eps = jnp.finfo(matrix.dtype).eps
    index = jnp.arange(size)
    eye = jnp.eye(size, dtype=matrix.dtype)
    matrix = matrix + 8 * eps * eye

    def improve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        v, support, _, passes = state
        block = jnp.where(support[:, None] & support, matrix, eye)
        exact = jnp.linalg.solve(block, jnp.where(support, target, 0))
        blocked = support & (exact <= 0)
        room = jnp.where(blocked, v / jnp.where(v > exact, v - exact, 1), jnp.inf)
        inside = ~blocked.any()
        support &= inside | (index != jnp.argmin(room))
        v = jnp.where(inside, exact, v + jnp.minimum(room.min(), 1) * (exact - v))
        v = jnp.where(support, jnp.maximum(v, 0), 0)
        violation = jnp.where(support, 0, target - jnp.sum(matrix * v, axis=1))
        grow = inside & (violation.max() > 4 * eps)
        support |= grow & (index == jnp.argmax(violation))
        return v, support, grow | ~inside, passes + 1

    start = (jnp.zeros_like(target), index == jnp.argmax(target), jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda s: s[2] & (s[3] < 10 * size), improve, start)[0]


def min_norm_weights(gram: Array) -> Array:
    """Minimise λᵀ·gram·λ over the simplex."""
    if len(gram) == 1:
        return jnp.ones(1, gram.dtype)
    if len(gram) == 2:
        pull = jnp.maximum(jnp.stack([gram[1, 1], gram[0, 0]]) - gram[0, 1], 0)
        total = pull.sum()
        return jnp.where(total > 0, pull / jnp.where(total > 0, total, 1), 0.5)
    # λ is proportional to the u ≥ 0 that minimises ‖Jᵀu‖² / min‖gᵢ‖² + (Σu − 1)². Solving for
    # uᵢ‖gᵢ‖ instead of uᵢ leaves only cosines in the matrix, so short gradients lose no accuracy.
    unit, safe = cosines(gram)
    norms = jnp.sqrt(jnp.diag(gram))
    ratio = jnp.where(norms > 0, norms.min() / safe, 1)
    weights = ratio * nonnegative_qp(unit + jnp.outer(ratio, ratio), ratio)
    return weights / weights.sum()


@settings.jit
def solve(jacobian: PyTree) -> MinNorm:
    """`min_norm` without the checks of its input."""
    gram = gramian(jacobian)
    weights = min_norm_weights(gram)
    slopes = jnp.sum(gram * weights, axis=1)
    gap = (jnp.sum(weights * slopes) - slopes.min()) / jnp.maximum(jnp.diag(gram).max(), 1)
    return MinNorm(weights, combine(weights, jacobian), jnp.maximum(gap, 0))


def count_objectives(jacobian: PyTree) -> int:
    """The length of the leading axis that all leaves must share."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(jacobian)]
    leading = {shape[0] if shape else 0 for shape in shapes}
    if len(leading) != 1 or 0 in leading:
        raise ValueError(
            "Every leaf of the Jacobian needs the same leading axis, one entry per objective, "
            f"as jax.jacrev gives; got shapes {shapes}."
        )
    return leading.pop()


def min_norm(jacobian: PyTree) -> MinNorm:
    """The shortest convex combination of the gradients: min ‖Σ λᵢ gᵢ‖ over the simplex.

    This is the subproblem of Liu and Vicente's Algorithm 1. Stepping against `direction` lowers
    every objective, and it is zero at a Pareto-stationary point. One and two objectives have a
    closed form; more are solved exactly by an active-set method.

    Args:
        jacobian: An array or pytree whose leading axis runs over the objectives.

    Returns:
        `weights` λ, `direction` Σ λᵢ gᵢ (shaped like one gradient, in at least float32) and `gap`,
        (λᵀGλ − minᵢ(Gλ)ᵢ) / maxᵢ Gᵢᵢ for G = J Jᵀ. A non-finite Jacobian raises `ValueError`;
        under `jax.jit`, where nothing can raise, it gives a NaN gap.

    >>> import jax.numpy as jnp, smgjax
    >>> smgjax.min_norm(jnp.array([[1.0, 0.0], [0.0, 1.0]])).direction.tolist()
    [0.5, 0.5]
    """
    count_objectives(jacobian)
    result = solve(jacobian)
    if not isinstance(result.gap, jax.core.Tracer) and not jnp.isfinite(result.gap):
        raise ValueError("The Jacobian holds NaN or infinity: check the objectives at this point.")
    return result
