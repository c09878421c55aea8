"""Check what a user gives to `Problem`, and bring it to one form."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from smgjax._maths.checks import traced


def function(name: str, f: Any) -> Partial:
    """`f` as a pytree. The arguments bound by a `jax.tree_util.Partial` stay leaves."""
    if not callable(f):
        raise TypeError(f"{name} must be a function, not {type(f).__name__}.")
    return f if isinstance(f, Partial) else Partial(f)


def arrays(tree: Any) -> Any:
    """The pytree with array leaves; a plain list of numbers counts as one array."""

    def numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(item) for item in node)

    return jax.tree.map(jnp.asarray, tree, is_leaf=numbers)


def start(x0: Any) -> Any:
    """`x0` with every leaf in one floating type, float32 at the least."""
    x0 = arrays(x0)
    leaves = jax.tree.leaves(x0)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("x0 holds no variables: give an array or a pytree of arrays.")
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError("x0 is complex: give the real and imaginary parts as separate leaves.")
    if not traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("x0 holds NaN or infinity: give a finite starting point.")
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), x0)


def box(name: str, pair: Any, x0: Any) -> tuple[Array, Array]:
    """`(lower, upper)` as two flat vectors; `None` is no limit."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), each a scalar or shaped like x0.")

    def flat(side: Any, missing: float) -> Array:
        try:
            full = jax.tree.broadcast(arrays(missing if side is None else side), x0)
            full = jax.tree.map(lambda a, x: jnp.broadcast_to(a, x.shape).astype(x.dtype), full, x0)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Each side of {name} must be a scalar or shaped like x0, "
                f"which has shapes {jax.tree.map(jnp.shape, x0)}."
            ) from error
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(full)])

    lower, upper = flat(pair[0], -np.inf), flat(pair[1], np.inf)
    if not traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        for i in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise ValueError(
                f"No value of variable {i} lies within {name}: lower is {low[i]:g} and upper is "
                f"{high[i]:g}. Give (lower, upper) with lower <= upper."
            )
        if name == "region" and not np.isfinite(high - low).all():
            raise ValueError("region must be finite: it is where the random starts are drawn.")
    return lower, upper


def groups(data: Sequence[Any]) -> tuple[Any, ...]:
    if not isinstance(data, list | tuple) or not data:
        raise ValueError("data must be a list with one pytree of rows per objective.")
    converted = tuple(arrays(group) for group in data)
    for i, group in enumerate(converted):
        shapes = [leaf.shape for leaf in jax.tree.leaves(group)]
        if () in shapes or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(
                f"The arrays of data[{i}] must have the same number of rows; got shapes {shapes}."
            )
        if not shapes or not shapes[0][0]:
            raise ValueError(f"data[{i}] is an empty group: give it rows, or leave it out.")
    return converted


def output_shape(f: Callable[..., Any], *args: Any) -> tuple[int, ...] | str:
    """The shape that `f` returns, or a description if it is not one array. Compiles nothing."""
    result = jax.eval_shape(lambda *given: f(*given), *args)
    if isinstance(result, tuple | list):
        shapes = {getattr(item, "shape", None) for item in result}
        if shapes == {()}:
            return (len(result),)
    return getattr(result, "shape", str(jax.tree.map(jnp.shape, result)))


def count_objectives(name: str, f: Callable[..., Any], *args: Any) -> int:
    shape = output_shape(f, *args)
    if isinstance(shape, str) or len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"{name} must return shape (m,), one value per objective, but returned shape {shape}. "
            "Return jnp.stack([f1, f2, ...]) of scalars."
        )
    return shape[0]


def _map_of_x(name: str, project: Any, x0: Any, *args: Any) -> Partial:
    project = function(name, project)
    given = jax.tree.map(jnp.shape, x0)
    returned = jax.tree.map(jnp.shape, jax.eval_shape(lambda x: project(x, *args), x0))
    if returned != given:
        raise ValueError(f"{name} must return the shapes of x0, {given}, but returned {returned}.")
    return project


def projections(project: Any, x0: Any) -> tuple[Partial, ...]:
    given = project if isinstance(project, list | tuple) else [project]
    return tuple(_map_of_x("project", each, x0) for each in given if each is not None)


def penalty(pair: Any, x0: Any) -> tuple[Partial, Partial]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("penalty must be smgjax.l1(weight), or a pair (h(x), prox(x, step)).")
    term = function("The penalty's h", pair[0])
    if (shape := output_shape(term, x0)) != ():
        raise ValueError(f"The penalty's h(x) must return a scalar, but returned shape {shape}.")
    return term, _map_of_x("The penalty's prox", pair[1], x0, 1.0)
