"""The functions in the pickled rules of releases up to 0.14, which must weigh as they did then."""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array, lax

from smgjax._maths import qp
from smgjax._maths.rule import Evidence, Weighed
from smgjax._types import Float, Int
from smgjax.weighting._kinds import per_objective


def _at_unit_scale(weigh: Callable[[Evidence], Weighed], seen: Evidence) -> Weighed:
    return weigh(seen._replace(scale=jnp.ones_like(seen.scale)))


def _preference(ratio: Array, seen: Evidence) -> Array:
    factor = per_objective("ratio", ratio.min() / ratio, seen)
    gram, level = seen.gram * factor * factor[:, None], seen.value * factor
    top = jnp.maximum(jnp.diag(gram).max(), 1e-30)
    slack = jnp.where(level < level.max(), (level.max() - level) / seen.scale**2 / top, 0)
    weights = factor * qp.nonnegative_qp(gram / top + 1, 1 - jnp.minimum(slack, 2))
    return weights / weights.sum()


def _sdmgrad(
    pull: Float, target: Array | None, gamma: Float, inner: Int, seen: Evidence
) -> tuple[Array, Array]:
    target = jnp.ones_like(seen.previous) if target is None else target
    towards = pull * per_objective("target", target / target.sum(), seen)

    def improve(_: Array, w: Array) -> Array:
        moved = w - gamma * seen.gram @ (w + towards)
        return optax.projections.projection_simplex(moved).astype(w.dtype)

    w = lax.fori_loop(0, inner, improve, seen.previous)
    return (w + towards) / (1 + pull), w


# By these modules the solvers know them for the library's own, and do not trace them as a user's.
_at_unit_scale.__module__ = _preference.__module__ = "smgjax.weighting._rules"
_sdmgrad.__module__ = "smgjax.weighting._successors"
