"""The paper's step sizes and batch sizes. Step sizes are optax schedules, counted from zero."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from smgjax._maths import checks, settings
from smgjax._types import Int

__all__ = [
    "dynamic_batch",
    "geometric_batch",
    "halving",
    "harmonic",
    "inverse_sqrt",
    "strongly_convex",
]


def _lenient(schedule: optax.Schedule) -> optax.Schedule:
    """The schedule under standard dtype promotion: it mixes floats with an integer count, which
    strict promotion would refuse."""
    return settings.own()(schedule)


def halving(initial: float, every: int = 200) -> optax.Schedule:
    """The experiments' step size: `initial`, halved after each `every` steps.

    >>> from smgjax import schedules
    >>> [float(schedules.halving(1.0)(k)) for k in (0, 199, 200)]
    [1.0, 1.0, 0.5]
    """
    checks.positive("The step size", initial)
    every = checks.whole("every", every)
    return _lenient(optax.exponential_decay(initial, every, 0.5, staircase=True))


def strongly_convex(c: float) -> optax.Schedule:
    """2 / (c (k + 1)) at step k = 1, 2, ..., for c-strongly convex objectives (Theorem 5.1).

    >>> from smgjax import schedules
    >>> schedules.strongly_convex(4.0)(0)
    0.25
    """
    checks.positive("c", c)
    return _lenient(lambda count: 2 / (c * (count + 2)))


def harmonic(gamma: float) -> optax.Schedule:
    """γ / k at step k = 1, 2, ... (Theorem 5.2).

    >>> from smgjax import schedules
    >>> schedules.harmonic(1.0)(3)
    0.25
    """
    checks.positive("gamma", gamma)
    return _lenient(lambda count: gamma / (count + 1))


def inverse_sqrt(initial: float) -> optax.Schedule:
    """ᾱ / √k at step k = 1, 2, ..., for convex objectives (Theorem 5.3).

    >>> from smgjax import schedules
    >>> schedules.inverse_sqrt(1.0)(3)
    0.5
    """
    checks.positive("The step size", initial)
    return _lenient(lambda count: initial / (count + 1) ** 0.5)


def geometric_batch(initial: int = 5, growth: float = 1.01, limit: int = 4096) -> optax.Schedule:
    """A batch size that grows by a fixed factor each step, rounded up, until `limit`.

    >>> from smgjax import schedules
    >>> [int(schedules.geometric_batch(2, 2.0, limit=10)(k)) for k in range(4)]
    [2, 4, 8, 10]
    """
    checks.positive("growth", growth)
    initial, limit = checks.whole("initial", initial), checks.whole("limit", limit)
    return _lenient(
        lambda count: jnp.ceil(jnp.minimum(initial * jnp.power(growth * 1.0, count), limit))
    )


class DynamicBatch(NamedTuple):
    """The constants of the dynamic sampling rule: see `dynamic_batch`."""

    absolute: Array
    relative: Array
    limit: Int


def dynamic_batch(
    absolute: ArrayLike | Sequence[float] = 1.0,
    relative: ArrayLike | Sequence[float] = 1.0,
    limit: int = 4096,
) -> DynamicBatch:
    """The rule of section 5.3: the smallest bᵢ with σᵢ √n / √bᵢ ≤ αₖ (Cᵢ + Ĉᵢ ‖∇fᵢ‖).

    `absolute` is C and `relative` is Ĉ, each a scalar or one per objective. σᵢ² n, the total
    variance of one sample's gradient, is a running estimate from earlier batches, and ∇fᵢ is the
    last batch's. Batches stay between 2, which a variance needs, and `limit`.

    >>> import jax, smgjax
    >>> rule = smgjax.schedules.dynamic_batch(limit=64)
    >>> run = smgjax.smg(smgjax.problems.get("MOP1"), jax.random.key(0), 20, batch_size=rule)
    >>> bool(run.history.batch_size.max() <= 64)
    True
    """
    checks.positive("absolute", absolute, or_zero=True)
    checks.positive("relative", relative, or_zero=True)
    return DynamicBatch(
        jnp.asarray(absolute), jnp.asarray(relative), checks.whole("limit", limit, 2)
    )


@settings.own()
def tabulate(name: str, schedule: Any, steps: int) -> Array:
    """Tabulate a number or a schedule as one value per step, shape (steps,). The table is data, so
    a new schedule needs no recompiling. `name` is what an error calls it."""
    values = jax.vmap(schedule)(jnp.arange(steps)) if callable(schedule) else schedule
    checks.positive(name, values, or_zero=callable(schedule))
    if np.shape(values) not in ((), (steps,)):
        raise ValueError(f"{name} must be a number or an optax schedule, not {np.shape(values)}.")
    return jnp.broadcast_to(jnp.asarray(values, float), (steps,))
