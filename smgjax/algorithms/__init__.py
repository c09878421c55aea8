"""The solvers as algorithms that can be stepped, and taken apart.

    state = algorithm.init(key)
    while not algorithm.done(state):
        state, info = algorithm.step(state)
    result = algorithm.result(state)

is what `smgjax.run(algorithm, key)` does. All four are pure, and work under `jax.jit`, `jax.vmap`
and `lax.scan`. docs/algorithms.md says what a state and an `info` hold.

Each function of this module takes the options of the solver of the same name, which documents them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from smgjax.algorithms._pf_options import pf_mg, pf_smg
from smgjax.algorithms.adaptive import adaptive
from smgjax.algorithms.mg import mg
from smgjax.algorithms.pareto_set import pareto_set
from smgjax.algorithms.smg import smg

__all__ = ["Algorithm", "adaptive", "mg", "pareto_set", "pf_mg", "pf_smg", "smg"]


class Algorithm(NamedTuple):
    """Four pure functions make an algorithm of your own, for `smgjax.run`. Any object with these
    four serves, and those of this module have them.

    >>> import jax, smgjax
    >>> ours = smgjax.algorithms.smg(smgjax.problems.get("MOP1"))
    >>> brief = Algorithm(ours.init, ours.step, lambda state: state.step >= 3, ours.result)
    >>> int(smgjax.run(brief, jax.random.key(0)).steps)
    3
    """

    init: Callable[[Array], Any]
    step: Callable[[Any], tuple[Any, Any]]
    done: Callable[[Any], Any]
    result: Callable[[Any], Any]
