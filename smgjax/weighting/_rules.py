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
from smgjax._maths.rule import Evidence, Rule, Schedule, Weighed
from smgjax._types import Float, Seed
from smgjax.weighting._kinds import as_schedule, as_share, per_objective, resampled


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


def _projected_step(gamma: Schedule, rho: Float, seen: Evidence) -> tuple[Array, Array]:
    def update(earlier: Array) -> Array:
        slope, step = jnp.sum(seen.gram * earlier, axis=1), gamma(seen.steps)
        # Common shifts and the floor change nothing, and keep a huge step finite and accurate.
        slope = slope - jnp.min(slope, where=seen.counts, initial=jnp.inf)
        moved = (1 - step * rho) * earlier - step * slope * seen.scale * seen.scale
        moved = jnp.where(seen.counts, moved, -jnp.inf)
        return optax.projections.projection_simplex(jnp.maximum(moved - moved.max(), -2))

    return _carry_on(update, seen)


def _stepping(gamma: Float | optax.Schedule, rho: float) -> Partial:
    checks.positive("rho", rho, or_zero=True)
    if not callable(gamma):
        checks.positive("gamma", gamma)
    return Partial(_projected_step, as_schedule(gamma), rho)


def _at_unit_scale(weigh: Callable[[Evidence], Weighed], seen: Evidence) -> Weighed:
    return weigh(seen._replace(scale=jnp.ones_like(seen.scale)))


def tracked(
    beta: Float | optax.Schedule = _vanishing,
    gamma: Float | optax.Schedule = 0.1,
    rho: float = 0.1,
    *,
    relative: bool = False,
) -> Rule:
    """Y ← (1 − β)Y + βJ; λ ← Π(λ − γ(YYᵀ + ρI)λ); step against Yᵀλ (MoCo; Fernando and others,
    2023). Π projects onto the simplex, and Y, a copy of the Jacobian, starts as the first one.

    The bias goes only if β tends to 0. The default is k^−0.6 at step k = 1, 2, ... So long a mean
    lags behind a network that Adam moves quickly, so with the default `multi_gradient` takes only
    the weights from Y, and steps against Jᵀλ.

    The ridge ρ holds the weights equal once ‖Yᵢ‖² is far below it, as in most of a network's
    training. With `relative`, YYᵀ is first divided by its largest entry, so no scale matters.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.tracked(), num_objectives=2)
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)))[0].tolist()
    [0.5, 0.5]
    """
    tracking, weigh = as_share("beta", beta), _stepping(gamma, rho)
    weigh = Partial(_at_unit_scale, weigh) if relative else weigh
    return Rule(weigh, tracking=tracking, steps_afresh=beta is _vanishing)


def double_sampling(gamma: Float | optax.Schedule = 0.1, rho: float = 0.1) -> Rule:
    """λ ← Π(λ − γ(J₁J₂ᵀ + ρI)λ) for two independent batches; step against ½(J₁ + J₂)ᵀλ (MoDo; Chen
    and others, 2023). `smg` draws both; give `multi_gradient` the other as `second=`.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.double_sampling())
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), second=3 * jnp.eye(2))[0].tolist()
    [1.0, 1.0]
    """
    return resampled(_stepping(gamma, rho))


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


def _preference(ratio: Array, seen: Evidence) -> Array:
    factor = per_objective("ratio", ratio.min() / ratio, seen)
    gram, level = seen.gram * factor * factor[:, None], seen.value * factor
    top = jnp.maximum(jnp.diag(gram).max(), 1e-30)
    slack = jnp.where(level < level.max(), (level.max() - level) / seen.scale**2 / top, 0)
    # The constraint Σλ = 1 is a penalty here. That leaves the points of rest where they are.
    weights = factor * qp.nonnegative_qp(gram / top + 1, 1 - jnp.minimum(slack, 2))
    return weights / weights.sum()


def preference(ratio: Sequence[float] | ArrayLike) -> Rule:
    """Steer to the Pareto point whose losses are in this ratio, on a concave front too.

    Each step solves the linearised problem min maxᵢ fᵢ / rᵢ, so the objectives must be positive.
    If no point has the ratio, it ends at the nearest end of the front. `smg` evaluates the
    objectives at every step for it; give `multi_gradient` the losses as `value=`.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.preference([1, 3]))
    >>> tx.update(jnp.eye(2), tx.init(jnp.zeros(2)), value=jnp.array([5.0, 3.0]))[0].tolist()
    [1.0, 0.0]
    """
    ratio = jnp.asarray(ratio, float)
    checks.positive("ratio", ratio)
    return Rule(Partial(_preference, ratio), needs="value")
