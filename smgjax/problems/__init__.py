"""Test problems with known Pareto fronts: the 13 of Liu and Vicente, DTLZ2 and DTLZ7."""

from collections.abc import Callable
from difflib import get_close_matches

import jax
import jax.numpy as jnp
import numpy as np

from smgjax._maths import checks, random
from smgjax._problem.problem import MOST_OBJECTIVES, Problem
from smgjax.problems import _formulas, _true_fronts

__all__ = ["get", "names", "true_front"]

_MOST_POINTS = 10**7  # of a true front: a thousand times what a metric needs


def names() -> list[str]:
    """The names of the paper's 13 problems, all with two objectives.

    >>> names()[:4]
    ['ZDT1', 'ZDT2', 'ZDT3', 'JOS2']
    """
    return list(_formulas.PAPER)


def get(name: str, *, noise: bool = True, objectives: int | None = None) -> Problem:
    """A test problem, starting at 30% of each variable's range.

    Args:
        name: One of `names`, ``"DTLZ2"`` or ``"DTLZ7"``, in any letter case.
        noise: Take each stochastic gradient at x + w, clipped to any bounds, where w is uniform
            within 5% of each variable's range either side of 0. Values stay exact. The DTLZ
            problems never have noise.
        objectives: How many objectives a DTLZ problem has; 3 by default.

    >>> problem = get("mop1")
    >>> problem.value(problem.x0).tolist()
    [4.0, 16.0]
    """
    name, objectives = _resolve(name, objectives)
    definition = _formulas.define(name, objectives)
    value, noisy = _functions(name, objectives)
    lower, upper = _ranges(definition)
    x0 = jnp.asarray(lower + 0.3 * (upper - lower))
    box = jnp.asarray(lower), jnp.asarray(upper)
    bounds, region = (box, None) if definition.bounded else (None, box)
    if noise and name in _formulas.PAPER:
        return Problem.from_sampler(noisy, x0, value=value, bounds=bounds, region=region)
    return Problem.from_function(value, x0, bounds=bounds, region=region)


def true_front(name: str, points: int = 10000, *, objectives: int | None = None) -> np.ndarray:
    """Points on a problem's true Pareto front, as a float64 array (points, objectives).

    With two objectives they are sorted by f1 and evenly spaced by arc length, after scaling each
    objective by its range; none lies in a discontinuity. With more, they are a fixed
    quasi-random sample of the surface. ``name`` and ``objectives`` are as in `get`.

    >>> true_front("MOP1", 3).round(3).tolist()
    [[0.0, 4.0], [1.0, 1.0], [4.0, 0.0]]
    """
    name, objectives = _resolve(name, objectives)
    points = checks.whole("points", points, 2, _MOST_POINTS)
    return _true_fronts.sample(name, objectives, points)


def _resolve(name: str, objectives: int | None) -> tuple[str, int]:
    known = {each.upper(): each for each in (*_formulas.PAPER, *_formulas.SCALABLE)}
    asked = str(name).upper()
    if asked not in known:
        nearest = get_close_matches(asked, known, n=1, cutoff=0.4)
        hint = f" Did you mean {known[nearest[0]]}?" if nearest else ""
        raise ValueError(
            f"Unknown problem {name!r}.{hint} Choose from {', '.join(known.values())}."
        )
    name = known[asked]
    if objectives is None:
        return name, 2 if name in _formulas.PAPER else 3
    objectives = checks.whole("objectives", objectives, 2, MOST_OBJECTIVES)
    if name in _formulas.PAPER and objectives != 2:
        raise ValueError(f"{name} has 2 objectives; for {objectives}, use DTLZ2 or DTLZ7.")
    return name, objectives


def _ranges(definition: _formulas.Definition) -> tuple[np.ndarray, np.ndarray]:
    zeros = np.zeros(definition.size)
    return zeros + definition.lower, zeros + definition.upper


def _functions(name: str, objectives: int) -> tuple[Callable, Callable]:
    definition = _formulas.define(name, objectives)

    def value(x: jax.Array) -> jax.Array:
        return jnp.stack(definition.formula(x, jnp))

    def noisy(x: jax.Array, key: jax.Array) -> jax.Array:
        lower, upper = (end.astype(x.dtype) for end in _ranges(definition))
        fixed = jax.lax.stop_gradient(x)
        uniform = random.uniform(random.seed(key), x.shape, x.dtype)
        moved = fixed + (uniform - 0.5) * ((upper - lower) * 0.1)
        if definition.bounded:
            moved = jnp.clip(moved, lower, upper)
        # x - fixed is zero with derivative one, so the clip cannot zero the gradient.
        return value(moved + (x - fixed))

    return value, noisy
