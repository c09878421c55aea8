"""`jax.jit`, but with a limit on how many compiled programs a process keeps.

JAX keeps thousands, each with memory mappings of its own, and XLA crashes once those run out: after
some hundreds of different problems. So each function and type of arguments gets a `jax.jit` of its
own, and the one that has been unused for longest is dropped, with its program.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple

import jax
import jax.extend.backend
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef, tree_flatten

from smgjax._maths import settings
from smgjax._types import PyTree

MOST_PROGRAMS = 128  # a sampler's run takes about 35, and each further objective two to five


@lru_cache(MOST_PROGRAMS)
def kept(make: Callable[..., Any], *key: Hashable) -> Any:
    """`make(*key)`, unless the process still has it. `jax.clear_caches` drops them all."""
    return make(*key)


jax.extend.backend.register_backend_cache(kept, "smgjax")


class Signature(NamedTuple):
    """All that a program depends on in its arguments."""

    structure: PyTreeDef
    # Each leaf's shape, dtype and weakness.
    types: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]


def flattened(args: PyTree) -> tuple[list[Array], Signature]:
    """The leaves of a pytree of arguments, and its signature."""
    leaves, structure = tree_flatten(args)
    types = [getattr(leaf, "aval", None) or jax.typeof(leaf) for leaf in leaves]  # aval is quicker
    return leaves, Signature(structure, tuple([(a.shape, a.dtype, a.weak_type) for a in types]))


def _new_jit(function: Callable[..., Any], static: tuple[Hashable, ...], _: Signature) -> Any:
    bound: Any = partial(function, *static)
    bound.__name__ = function.__name__  # for profiles and JAX's logs
    return settings.jit(bound)


def jit(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for a function whose arguments hold a problem, and which so compiles again for
    each. The first `static` arguments are hashable, and are not traced."""

    @wraps(function)
    def jitted(*args: Any) -> Any:
        fixed, traced = args[:static], args[static:]
        return kept(_new_jit, function, fixed, flattened(traced)[1])(*traced)

    return jitted
