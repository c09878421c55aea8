"""Five methods that followed Liu and Vicente's paper, each built on the rules of `_rules.py`.

A `Partial` binds a method's numbers to its function. A closure of yours would serve as well.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from smgjax._maths import checks
from smgjax._maths.rule import Evidence, Rule, Schedule
from smgjax._types import Float, Int, PyTree
from smgjax.weighting._kinds import as_rate, checked, one_pass, per_objective, resampled
from smgjax.weighting._rules import (
    _carry_on,
    _descend,
    _relative_sizes,
    _vanishing,
    min_norm,
    smoothed,
)

BISECTIONS = 24  # of CAGrad's log t: float32's precision, over a range of many decades
# At a Pareto-stationary point CAGrad's t is infinite. It ends where t times the shortest gradient
# is so many times the ball's radius: the step's error is the inverse, and rounding's grows with it.
FARTHEST = 1e3


def _cagrad(c: Float, seen: Evidence) -> Array:
    """The step is g₀ + t·g_w, where w minimises ‖g₀ + t·g_w‖ over the simplex, and t is such that
    t‖g_w‖ = c‖g₀‖. That length grows with t, so t is found by bisection."""
    gram, tiny = seen.gram, jnp.finfo(seen.gram.dtype).eps ** 2
    with_mean = gram.mean(axis=1)  # ⟨gᵢ, g₀⟩
    mean_square = jnp.maximum(with_mean.mean(), 0)
    radius = c * jnp.sqrt(mean_square)

    def t_times_w(log_t: Array) -> Array:
        t = jnp.exp(log_t)
        shifted = mean_square + t * (with_mean + with_mean[:, None]) + t**2 * gram
        shifted = jnp.where(jnp.eye(len(gram), dtype=bool), jnp.maximum(shifted, 0), shifted)
        return t * min_norm()(seen._replace(gram=shifted))

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        (low, high), middle = ends, (ends[0] + ends[1]) / 2
        is_inside = (added := t_times_w(middle)) @ gram @ added <= radius**2
        return jnp.where(is_inside, middle, low), jnp.where(is_inside, high, middle)

    lengths = jnp.sqrt(jnp.diag(gram)).clip(tiny)
    shortest = jnp.min(lengths, where=seen.counts, initial=lengths.max())
    ends = jnp.log(jnp.stack([1 / lengths.max(), FARTHEST / shortest]) * radius.clip(tiny))
    log_t = lax.fori_loop(0, BISECTIONS, bisect, (ends[0], ends[1]))[0]
    return 1 / len(gram) + jnp.where(radius > 0, t_times_w(log_t), 0)


def cagrad(c: Float = 0.5) -> Rule:
    """The direction that lowers the least-lowered objective most, within c‖g₀‖ of the mean
    gradient g₀ (CAGrad; Liu, Liu, Jin, Stone and Liu, 2021). For c < 1 it ends where the mean of
    the objectives is stationary. The weights sum to one or more.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.cagrad(0.5))
    >>> [round(entry, 3) for entry in tx.update(jnp.eye(2), tx.init(jnp.zeros(2)))[0].tolist()]
    [0.75, 0.75]
    """
    checks.positive("c", c, or_zero=True)
    return checked(Partial(_cagrad, c))


def _pulled_step(
    pull: Float, target: Array | None, gamma: Schedule, inner: Int, seen: Evidence
) -> tuple[Array, Array]:
    target = jnp.ones_like(seen.previous) if target is None else target
    target = jnp.where(seen.counts, per_objective("target", target, seen), 0)
    towards = pull * target / jnp.where(target.any(), target.sum(), 1)
    sizes = _relative_sizes(gamma(seen.steps), seen)

    def improve(_: Array, w: Array) -> Array:
        return _descend(w, jnp.sum(seen.gram * (w + towards), axis=1), sizes, seen.counts)

    w, carried = _carry_on(partial(lax.fori_loop, 0, inner, improve), seen)
    return (w + towards) / (1 + towards.sum()), carried


def sdmgrad(
    pull: Float = 0.3,
    target: Sequence[float] | ArrayLike | None = None,
    gamma: Float | optax.Schedule = _vanishing,
    inner: int = 1,
) -> Rule:
    """w ← Π(w − γJ₁J₂ᵀ(w + λw̃)); step against J₃ᵀ(w + λw̃) / (1 + λ), for three independent batches
    (SDMGrad; Xiao, Ban and Ji, 2023). Give `multi_gradient` the others as `second=` and `third=`.

    The authors' code divides J₁J₂ᵀ by a scale from the same two batches, which biases w. We take
    the step of `double_sampling`, which is relative to the gradients' lengths in earlier steps.

    Args:
        pull: λ. Zero aims at the min-norm weights, and a large one at the weighted sum `target`.
        target: The weights w̃. Default: equal.
        gamma: The weights' step size, or a schedule. The default is k^−0.6 at step k = 1, 2, ...
        inner: The steps of w on each pair of batches.

    >>> import jax.numpy as jnp, smgjax
    >>> tx = smgjax.multi_gradient(smgjax.weighting.sdmgrad())
    >>> one = jnp.eye(2)
    >>> update = tx.update(one, tx.init(jnp.zeros(2)), second=one, third=4 * one)[0]
    >>> [round(entry, 3) for entry in update.tolist()]
    [2.0, 2.0]
    """
    checks.positive("pull", pull, or_zero=True)
    if target is not None:
        checks.positive("target", target := jnp.asarray(target, float), or_zero=True)
        checks.positive("The sum of target", target.sum())
    inner = checks.whole("inner", inner)
    return resampled(Partial(_pulled_step, pull, target, as_rate("gamma", gamma), inner), batches=3)


def _famo_init(weights: Array) -> tuple[Array, optax.OptState]:
    logits = jnp.zeros_like(weights)
    return logits, optax.scale_by_adam().init(logits)


def _above(floor: Array, losses: Array) -> Array:
    if floor.shape not in ((), losses.shape):
        raise ValueError(f"floor needs one number, or one for each of {len(losses)} objectives.")
    return jnp.where(losses < floor, jnp.nan, losses - floor.astype(losses.dtype))


def _famo(floor: Array, seen: Evidence) -> tuple[Array, PyTree]:
    losses = _above(floor, seen.value)
    losses = jnp.where((losses == 0).all(), 1, losses)
    # A loss at its floor is left out, or it would take everything.
    weights = jnp.where(losses == 0, 0, jax.nn.softmax(seen.previous[0]) / losses)
    return weights / weights.sum(), seen.previous


def _famo_learn(
    floor: Array,
    rate: Float,
    decay: Float,
    memory: tuple[Array, optax.OptState],
    before: Array,
    after: Array,
) -> tuple[Array, optax.OptState]:
    (logits, adam), before, after = memory, _above(floor, before), _above(floor, after)
    falls = jnp.where(jnp.minimum(before, after) == 0, 0, jnp.log(before / after))
    slope = jax.grad(lambda logits: jax.nn.softmax(logits) @ falls)(logits) + decay * logits
    step, adam = optax.scale_by_adam().update(slope, adam)
    return logits - rate * step, adam


def famo(
    rate: Float = 0.025, decay: Float = 1e-3, floor: Sequence[float] | ArrayLike = 0.0
) -> Rule:
    """Weights in proportion to softmax(ξ)ᵢ / fᵢ, where Adam moves ξ so that every loss falls by
    the same share (FAMO; Liu, Feng, Stone and Liu, 2023). It is a rule of `one_pass`. The authors
    add 1e-8 to each loss; we do not, so that the losses' scale does not matter.

    Args:
        rate, decay: Adam's step size, and the weight decay of ξ.
        floor: A lower bound of each mini-batch's losses, which is subtracted from them. A loss
            below it ends a run as `DIVERGED`, and makes `multi_gradient` skip the step.
            One exactly at it, as of a task that the batch lacks, is left out.

    >>> import jax, smgjax
    >>> problem = smgjax.problems.get("MOP1", noise=False)  # at x0 the losses are 4 and 16
    >>> run = smgjax.smg(problem, jax.random.key(0), 1, weighting=smgjax.weighting.famo())
    >>> [round(weight, 3) for weight in run.history.weights[0].tolist()]
    [0.8, 0.2]
    """
    checks.positive("rate", rate, or_zero=True)
    checks.positive("decay", decay, or_zero=True)
    floor = jnp.asarray(floor, float)
    if not checks.traced(floor) and not jnp.isfinite(floor).all():
        raise ValueError("floor must be finite: give a lower bound of each loss.")
    learn = Partial(_famo_learn, floor, rate, decay)
    return one_pass(Partial(_famo, floor), init=Partial(_famo_init), learn=learn)


def _is_multiple(every: Int, step: Array) -> Array:
    return step % every == 0


def _periodic(every: Int, rule: Rule, seen: Evidence) -> tuple[Array, Array]:
    def renewed() -> tuple[Array, Array]:
        weights = rule(seen._replace(steps=seen.steps // every))
        return optax.tree.cast(weights, seen.previous.dtype)

    return lax.cond(_is_multiple(every, seen.steps), renewed, lambda: (seen.previous,) * 2)


def periodic(every: int = 20, alpha: Float | optax.Schedule | None = None) -> Rule:
    """The weights of `smoothed(alpha)`, renewed once in so many steps and kept between (PSMGD; Xu,
    Ju, Liu and Yang, 2025). It is a rule of `one_pass`, so a step takes 1 + m / `every` backward
    passes on average. A schedule for `alpha` counts the renewals.

    >>> import jax, smgjax
    >>> rule = smgjax.weighting.periodic(3, alpha=0.0)
    >>> run = smgjax.smg(smgjax.problems.get("SP1"), jax.random.key(0), 6, weighting=rule)
    >>> (run.history.weights[1:, 0] != run.history.weights[:-1, 0]).tolist()
    [False, False, True, False, False]
    """
    every, rule = checks.whole("every", every), smoothed() if alpha is None else smoothed(alpha)
    return one_pass(Partial(_periodic, every, rule), due=Partial(_is_multiple, every))


def _alternating(steps: Array | None, seen: Evidence) -> Array:
    m = len(seen.previous)
    ends = jnp.arange(1, m + 1) if steps is None else jnp.cumsum(steps)
    per_objective("steps", ends, seen)
    turn = jnp.sum(seen.steps % ends[-1] >= ends)
    return jax.nn.one_hot(turn, m, dtype=seen.previous.dtype)


def alternating(steps: Sequence[int] | ArrayLike | None = None) -> Rule:
    """`steps[0]` steps on the first objective alone, then `steps[1]` on the second, and so on; by
    default one on each (Liu and Vicente, 2023). As the step size falls, it minimises the sum
    weighted by `steps`. It is a rule of `one_pass`. The paper projects once in each cycle, and
    `smg` after every step.

    >>> import jax, smgjax
    >>> rule = smgjax.weighting.alternating([2, 1])
    >>> run = smgjax.smg(smgjax.problems.get("SP1"), jax.random.key(0), 6, weighting=rule)
    >>> run.history.weights[:, 0].tolist()
    [1.0, 1.0, 0.0, 1.0, 1.0, 0.0]
    """
    if steps is not None:
        if jnp.ndim(steps := jnp.asarray(steps)) != 1 or steps.dtype.kind not in "iu":
            raise ValueError("steps must hold a whole number for each objective, such as [2, 1].")
        checks.positive("steps", steps, or_zero=True)
        checks.positive("The sum of steps", steps.sum())
    return one_pass(Partial(_alternating, steps))
