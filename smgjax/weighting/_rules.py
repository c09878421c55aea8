"""The min-norm weights, the baselines, and three corrections of the bias."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smgjax._maths import checks, qp, random
from smgjax._maths.rule import Evidence, Rule, Schedule
from smgjax._types import Float, Seed
from smgjax.weighting._kinds import as_rate, as_share, per_objective

LONGEST_STEP = 1e30  # of the weights, and the inverse of the shortest: float32 can add up many such


def _vanishing(count: Array) -> Array:
    return (count + 1.0) ** -0.6


def _rising(count: Array) -> Array:
    return 1 - _vanishing(count)


def _min_norm(seen: Evidence) -> Array:
    # A second copy of one gradient stands in for each that does not count, and changes no hull.
    index = jnp.arange(len(seen.gram))
    own = jnp.where(seen.counts, index, jnp.argmax(seen.counts))
    weights = qp.min_norm_weights(seen.gram[own][:, own])
    is_copy = own[:, None] == index[None, :]
    return jnp.where(is_copy, weights[:, None], 0).sum(axis=0)  # a scatter would be a loop


def min_norm() -> Rule:
    """The shortest convex combination, as in `smgjax.min_norm`. It is the default.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.min_norm())
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)))[0].tolist()
    [0.5, 0.5]
    """
    return Rule(Partial(_min_norm))


def _fixed(weights: Array | None, seen: Evidence) -> Array:
    return seen.previous if weights is None else per_objective("weights", weights, seen)


def fixed(weights: Sequence[float] | ArrayLike | None = None) -> Rule:
    """A weighted sum of the objectives, the baseline. The default is their mean.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.fixed([0.25, 0.75]))
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)))[0].tolist()
    [0.25, 0.75]
    """
    if weights is not None:
        weights = jnp.asarray(weights, float)
        checks.positive("weights", weights, or_zero=True)
    return Rule(Partial(_fixed, weights))


def _carry_on(update: Callable[[Array], Array], seen: Evidence) -> tuple[Array, Array]:
    """This step's weights, an `update` of the earlier ones of the objectives that count, and the
    weights to carry. An objective that is left out keeps its own for when it counts again."""
    earlier = jnp.where(seen.counts, seen.previous, 0)
    earlier = jnp.where(earlier.any(), earlier, jnp.finfo(earlier.dtype).eps * seen.counts)
    share = jnp.where(seen.counts.all(), 1, earlier.sum())
    weights = update(earlier / share)
    return weights, jnp.where(seen.counts, share * weights, seen.previous)


def _smoothed(alpha: Schedule, seen: Evidence) -> tuple[Array, Array]:
    kept = alpha(seen.steps)
    return _carry_on(lambda earlier: kept * earlier + (1 - kept) * _min_norm(seen), seen)


def smoothed(alpha: Float | optax.Schedule = _rising) -> Rule:
    """λ ← αλ + (1 − α) · min-norm weights (CR-MOGM; Zhou and others, 2022).

    The bias goes only if α tends to 1. The default is 1 − k^−0.6 at step k = 1, 2, ...

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.smoothed(0.5))
    >>> tx.update(jnp.array([1.0, 3.0]), tx.init(0.0))[1].weights.tolist()
    [0.75, 0.25]
    """
    return Rule(Partial(_smoothed, as_share("alpha", alpha)))


def _descend(weights: Array, slope: Array, sizes: Array, counts: Array) -> Array:
    """Π(λ − `sizes` · `slope`), with a step size for each weight. Π projects onto the simplex of
    the objectives that count, in the metric Σ λᵢ² / `sizes`ᵢ, so the sizes move no point of rest.

    The result is `sizes`ᵢ · max(0, τ − levelᵢ), with the τ at which it sums to one. Only
    differences of levels enter, which keeps a huge step, and a tiny weight, accurate.
    """
    sizes = jnp.where(counts, sizes.clip(1 / LONGEST_STEP, LONGEST_STEP), 0)
    level = slope - weights / jnp.where(counts, sizes, 1)
    above = level[:, None] - level
    is_positive = counts & (jnp.sum(sizes * jnp.maximum(above, 0), axis=1) < 1)
    sizes = jnp.where(is_positive, sizes, 0)
    shares = sizes / sizes.sum()
    moved = jnp.maximum(shares - sizes * jnp.sum(shares * above, axis=1), 0)
    return (moved / moved.sum()).astype(weights.dtype)


def _relative_sizes(gamma: Array, seen: Evidence) -> Array:
    """For each weight, γ over its gradient's usual squared length; but at most the inverse of
    Gershgorin's bound on this step's curvature. So no step overshoots, be it that a gradient
    suddenly grows or that many are parallel. As γ falls, that limit ceases to bind."""
    lengths, usual = seen.lengths, seen.usual_lengths
    if lengths is None:  # the Jacobian is a running mean already
        lengths = usual = jnp.sqrt(jnp.diag(seen.gram))
    projections = jnp.sum(abs(seen.gram) / jnp.where(lengths > 0, lengths, 1), axis=1)
    return 1 / jnp.maximum(usual**2 / gamma, lengths * jnp.maximum(projections, lengths))


def _ridged_step(sizes: Array, ridge: Array, seen: Evidence) -> tuple[Array, Array]:
    def update(earlier: Array) -> Array:
        slope = jnp.sum(seen.gram * earlier, axis=1)
        return _descend((1 - ridge) * earlier, slope, sizes, seen.counts)

    return _carry_on(update, seen)


def _projected_step(gamma: Schedule, rho: Float, seen: Evidence) -> tuple[Array, Array]:
    step = gamma(seen.steps)
    return _ridged_step(step * seen.scale * seen.scale, step * rho, seen)


def _relative_step(gamma: Schedule, rho: Float, seen: Evidence) -> tuple[Array, Array]:
    step = gamma(seen.steps)
    return _ridged_step(_relative_sizes(step, seen), step * rho, seen)


def _stepping(gamma: Float | optax.Schedule, rho: float, relative: bool) -> Partial:
    checks.positive("rho", rho, or_zero=True)
    return Partial(_relative_step if relative else _projected_step, as_rate("gamma", gamma), rho)


def tracked(
    beta: Float | optax.Schedule = _vanishing,
    gamma: Float | optax.Schedule = _vanishing,
    rho: float = 0.0,
    *,
    relative: bool = True,
) -> Rule:
    """Y ← (1 − β)Y + βJ; λ ← Π(λ − γ(YYᵀ + ρI)λ); step against Yᵀλ (MoCo; Fernando and others,
    2023). Π projects onto the simplex, and Y, a copy of the Jacobian, starts as the first one.
    With the defaults, λ tends to the min-norm weights of the mean Jacobian, at any scale.

    Args:
        beta: The bias goes only if β tends to 0. The default is k^−0.6 at step k = 1, 2, ... So
            long a mean lags behind a network that Adam moves quickly, so with the default
            `multi_gradient` takes only the weights from Y, and steps against Jᵀλ.
        gamma: The weights' step size. The default is k^−0.6.
        rho: A ridge, which draws λ away from the min-norm weights.
        relative: Our departure: each weight's γ is divided by ‖Yᵢ‖², its ρ multiplied by that,
            and Π projects in the same metric. `False` is the published step, whose γ and ρ must
            be chosen for the gradients' length; both are usually 0.1 for a length of one.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.tracked(), num_objectives=2)
    >>> state = tx.update(jnp.diag(jnp.array([1e-6, 3e-6])), tx.init(jnp.zeros(2)))[1]
    >>> [round(weight, 3) for weight in state.weights.tolist()]
    [0.9, 0.1]
    """
    tracking, weigh = as_share("beta", beta), _stepping(gamma, rho, relative)
    return Rule(weigh, tracking=tracking, steps_afresh=beta is _vanishing)


def double_sampling(
    gamma: Float | optax.Schedule = _vanishing, rho: float = 0.0, *, relative: bool = True
) -> Rule:
    """λ ← Π(λ − γ(J₁J₂ᵀ + ρI)λ) for two independent batches; step against ½(J₁ + J₂)ᵀλ (MoDo; Chen
    and others, 2023). `smg` draws both; give `multi_gradient` the other as `second=`.
    With the defaults, λ tends to the min-norm weights of the mean Jacobian, at any scale.

    Args:
        gamma: The weights' step size. The bias goes only if it tends to 0. The default is k^−0.6
            at step k = 1, 2, ...
        rho: A ridge, which draws λ away from the min-norm weights.
        relative: As in `tracked`, but with each gradient's usual length in earlier steps for ‖Yᵢ‖.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.double_sampling())
    >>> update = tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), second=3 * jnp.eye(2))[0]
    >>> [round(entry, 3) for entry in update.tolist()]
    [1.0, 1.0]
    """
    return Rule(_stepping(gamma, rho, relative), needs="second", keeps_lengths=bool(relative))


def _upgrad(seen: Evidence) -> Array:
    cosines, lengths = qp.cosines(seen.gram)
    added = jax.vmap(qp.nonnegative_qp, (None, 0))(cosines, -cosines)
    return (1 + jnp.sum(added * lengths[:, None], axis=0) / lengths) / len(lengths)


def upgrad() -> Rule:
    """The mean of the gradients, each first projected onto the cone of directions that conflict
    with none (UPGrad; Quinton and Rey, 2024). The weights need not sum to one.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.upgrad())
    >>> jacobian = jnp.array([[1.0, 0.0], [-1.0, 1.0]])
    >>> tx.update(jacobian, tx.init(jnp.zeros(2)))[0].round(2).tolist()
    [0.25, 0.75]
    """
    return Rule(Partial(_upgrad))


def _pcgrad(seed: Seed, seen: Evidence) -> Array:
    cosines, lengths = qp.cosines(seen.gram)
    m = len(lengths)
    orders = jnp.argsort(random.bits(random.fold(seed, seen.steps), (m, m)))

    def surgery(i: Array, order: Array) -> Array:
        def cut(mix: Array, j: Array) -> tuple[Array, None]:
            conflict = jnp.minimum(jnp.sum(cosines[j] * mix), 0)
            return mix.at[j].add(jnp.where(j == i, 0, -conflict)), None

        return lax.scan(cut, jnp.where(jnp.arange(m) == i, lengths, 0), order)[0]

    return jax.vmap(surgery)(jnp.arange(m), orders).sum(axis=0) / lengths


def pcgrad(key: Array | None = None) -> Rule:
    """The sum of the gradients, each first stripped of its conflict with every other, in a random
    order that `key` sets (PCGrad; Yu and others, 2020). The weights sum to m or more.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.pcgrad())
    >>> jacobian = jnp.array([[1.0, 0.0], [-1.0, 1.0]])
    >>> tx.update(jacobian, tx.init(jnp.zeros(2)))[0].round(2).tolist()
    [0.5, 1.5]
    """
    if key is None:
        return Rule(Partial(_pcgrad, np.zeros(2, np.uint32)))
    random.check_key(key)
    return Rule(Partial(_pcgrad, random.seed(key)))


def _towards_ratio(ratio: Array, seen: Evidence) -> Array:
    factor = per_objective("ratio", ratio.min() / ratio, seen)
    gram, level = seen.gram * factor * factor[:, None], seen.value * factor
    top = jnp.maximum(jnp.diag(gram).max(), 1e-30)
    gap = jnp.where(level < level.max(), (level.max() - level) / abs(level.max()), 0)
    # Scaling the weights to sum to one lengthens the step, by about as much as it did the last.
    stretch = jnp.sum(seen.previous / factor)
    # The constraint Σλ = 1 is a penalty here. That leaves the points of rest where they are.
    weights = factor * qp.nonnegative_qp(gram / top + 1, 1 - 2 * jnp.minimum(gap / stretch, 1))
    return weights / weights.sum()


def preference(ratio: Sequence[float] | ArrayLike) -> Rule:
    """Steer to the Pareto point whose losses are in this ratio, on a concave front too.

    Each step solves the linearised problem min maxᵢ fᵢ / rᵢ, so the objectives must be positive.
    It is solved for half of Polyak's step, f / ‖g‖² with the worst loss and longest gradient, so
    the losses' scale does not matter. If no point has the ratio, it ends at the nearest end of the
    front. `smg` evaluates the objectives at every step for it; give `multi_gradient` the losses as
    `value=`.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.preference([1, 3]))
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), value=jnp.array([5.0, 3.0]))[0].tolist()
    [1.0, 0.0]
    """
    ratio = jnp.asarray(ratio, float)
    checks.positive("ratio", ratio)
    return Rule(Partial(_towards_ratio, ratio), needs="value")
