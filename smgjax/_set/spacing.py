"""The coordinates at which a set's front is evenly covered."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._host import devices, programs
from smgjax._maths import dominance, thinning
from smgjax._maths.normalisation import Normalisation
from smgjax._problem import costs
from smgjax._problem.evaluator import Evaluator
from smgjax._set import simplex
from smgjax._set.bezier import Bezier

SLICE_BYTES = 2**24  # of the points that exist at one time, unless one alone is larger
# A curve is valued at no fewer places than this, and between them it is taken to be straight.
LEAST_KNOTS, CHOICES_ON_CURVE = 33, 50
CHOICES_ON_SURFACE = 8  # for each point that is wanted; all are valued
STUDIED = 100  # points


def values(evaluator: Evaluator, bezier: Bezier, u: Array) -> Array:
    """The objectives at coordinates `u`, shape (k, m): on all rows, or a sampler's fixed keys."""
    evaluator, space = devices.unpadded(evaluator), evaluator.space
    at_once = SLICE_BYTES // (costs.point_bytes(evaluator) + space.n * space.dtype.itemsize)

    def value(u: Array) -> Array:
        return evaluator.value(space.ravel(bezier.strictly_at(u)))

    return lax.map(value, u, batch_size=min(at_once, len(u)) if at_once > 1 else None)


def _choices(evaluator: Evaluator, bezier: Bezier, points: int) -> tuple[Array, Array]:
    """Many coordinates, and their values."""
    m, dtype = bezier.m, evaluator.space.dtype
    if m > 2:
        inner = jax.vmap(lambda k: simplex.evenly(k, m, dtype))(
            np.arange(CHOICES_ON_SURFACE * points)
        )
        u = jnp.concatenate([simplex.landmarks(m).astype(dtype), inner])
        return u, values(evaluator, bezier, u)
    knots = np.linspace(0, 1, max(points, LEAST_KNOTS), dtype=dtype)
    t = np.linspace(0, 1, CHOICES_ON_CURVE * (len(knots) - 1) + 1, dtype=dtype)
    at_knots = values(evaluator, bezier, jnp.c_[1 - knots, knots])
    return jnp.c_[1 - t, t], jnp.stack([jnp.interp(t, knots, f) for f in at_knots.T], axis=1)


def _along_curve(f: Array, rows: Array, size: Array, points: int) -> Array:
    """Places among the non-dominated `rows`, at equal distances. As in `pareto_front`, a sharp knee
    is magnified. A break in the front counts as no longer than a step between two choices."""

    def steps(f: Array) -> Array:
        return jnp.nan_to_num(jnp.linalg.norm(jnp.diff(f, axis=0), axis=1), posinf=0)

    f, is_live = Normalisation.of(f[rows], size, points)(f), jnp.arange(1, len(f)) < size
    lengths = jnp.where(is_live, jnp.minimum(steps(f[rows]), steps(f).max()), 0)
    along = jnp.cumsum(jnp.append(0, lengths))
    wanted = along[-1] * jnp.linspace(0, 1, points, dtype=f.dtype)
    return jnp.searchsorted(along[:-1] + lengths / 2, wanted).clip(max=size - 1)


def spread(evaluator: Evaluator, bezier: Bezier, points: int) -> tuple[Array, Array]:
    """So many coordinates, and a mask of those that are distinct and seem not to be dominated."""
    u, f = _choices(evaluator, bezier, points)
    rows, size = dominance.nondominated(f)
    if bezier.m == 2:
        chosen = _along_curve(f, rows, size, points)
        return u[rows[chosen]], jnp.diff(chosen, prepend=-1) > 0
    chosen, size = thinning.thin(f[rows], size, points)
    is_chosen = jnp.arange(points) < size
    return u[rows[jnp.where(is_chosen, chosen[:points], chosen[0])]], is_chosen


@programs.jit
def spread_like(
    evaluator: Evaluator, bezier: Bezier, like: Array | np.ndarray
) -> tuple[Array, Array]:
    """`spread`, for as many points as `like` has rows."""
    return spread(evaluator, bezier, len(like))


def front_values(evaluator: Evaluator, bezier: Bezier) -> Array:
    """For a study: the values of evenly spaced points, infinite where they are dominated."""
    u, is_chosen = spread(evaluator, bezier, STUDIED)
    f = jnp.where(is_chosen[:, None], values(evaluator, bezier, u), jnp.inf)
    rows, mask = nondominated_first(f)
    return jnp.where(mask[:, None], f[rows], jnp.inf)


def nondominated_first(f: Array) -> tuple[Array, Array]:
    """An order of the rows, and a mask: first the non-dominated, by their first objective."""
    rows, size = dominance.nondominated(f)
    mask = jnp.arange(len(f)) < size
    return rows[jnp.argsort(jnp.where(mask, f[rows, 0], jnp.inf))], mask
