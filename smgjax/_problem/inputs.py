"""Check what a user gives to `Problem`, and bring it to one form."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from smgjax._host import devices
from smgjax._maths import settings
from smgjax._maths.checks import array_module, traced
from smgjax._problem import variables
from smgjax._problem.choices import Choices
from smgjax._problem.names import labels
from smgjax._problem.snapshot import Snapshot, snapshot
from smgjax._types import PyTree

_FROM_SCIPY = "For SciPy's pairs, one for each variable, give tuple(np.transpose(pairs))."


def function(
    name: str, f: object, *args: PyTree, lift_numbers: bool = True, named: bool = False
) -> Snapshot:
    """Check that `f` is callable, and take its `snapshot` for arguments shaped like `args`. `name`
    is what an error calls it."""
    if not callable(f):
        raise TypeError(f"{name} must be a function, not {type(f).__name__}.")
    return snapshot(f, *args, lift_numbers=lift_numbers, named=named)


def _each_by_name(
    functions: Mapping[str, Callable[..., PyTree]], *args: PyTree
) -> dict[str, PyTree]:
    return {name: each(*args) for name, each in functions.items()}


def joined_by_name(given: Any) -> Any:
    """A dict of functions as one function that returns a dict; anything else as it is."""
    if isinstance(given, Mapping) and given and all(map(callable, given.values())):
        return partial(_each_by_name, dict(given))
    return given


def as_array(value: Any, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, converted by NumPy where it can be: JAX compiles each eager conversion."""
    if traced(value) or (isinstance(value, Array) and dtype is None):
        return jnp.asarray(value, dtype)
    if dtype is None and isinstance(value, bool | int | float):
        return jax.device_put(value)  # which keeps its type weak
    with np.errstate(over="ignore"):  # a bound beyond the type's range is an infinite one
        array = np.array(value, dtype)  # a copy, since the user may write to theirs later
    return jax.device_put(array) if array.dtype.kind in "biufc" else jnp.asarray(value, dtype)


def fixed_keys(count: int, seed: int) -> Array:
    """Raw keys for a sampler, shape (count, 2), which are the same in every run."""
    return as_array(np.random.RandomState(seed).randint(2**32, size=(count, 2), dtype="u4"))


def arrays(tree: PyTree) -> PyTree:
    """The pytree with array leaves; a plain list of numbers counts as one array."""

    def is_number(item: object) -> bool:
        return np.isscalar(item) and not isinstance(item, variables.Held)

    def is_numbers(node: object) -> bool:
        return isinstance(node, list) and all(map(is_number, node))

    return jax.tree.map(as_array, tree, is_leaf=is_numbers)


def point(x: PyTree) -> PyTree:
    """A user's point as a pytree of arrays. A model's other leaves are `variables.held`."""
    return arrays(variables.held(x))


@settings.own()
def start(x0: PyTree, stacklevel: int = 4) -> PyTree:
    """Check `x0`, and return it with every variable in one floating type, float32 at the least."""
    if tied := variables.count_tied(x0):
        warnings.warn(
            f"x0 uses {tied} of its parameters in more than one place, and each place becomes a "
            "variable of its own. To keep them tied, give x0=params of nnx.split, and nnx.merge "
            "them in the objectives.",
            stacklevel=stacklevel,
        )
    x0 = point(x0)
    leaves = variables.leaves(x0)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("x0 holds no variables: give an array or a pytree of arrays.")
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError("x0 is complex: give the real and imaginary parts as separate leaves.")
    if not traced(leaves) and not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("x0 holds NaN or infinity: give a finite starting point.")
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
    return variables.mapped(lambda leaf: as_array(leaf, dtype), x0)


def points(stacked: PyTree, x0: PyTree) -> Any:
    """One point, or k stacked ones, as rows of shape (k, n); `None` if not shaped like `x0`.
    Variables are matched by name."""
    given = variables.alone(variables.arranged(point(stacked), x0))
    if variables.are_alike(given, x0):
        given = jax.tree.map(lambda a: a[None], given)
    leaves, xp = jax.tree.leaves(given), array_module(given)
    if (
        not variables.are_alike(given, x0, axes=1)
        or len({a.shape[:1] for a in leaves}) != 1
        or not leaves[0].size
    ):
        return None
    return xp.concatenate([xp.asarray(a).reshape(len(a), -1) for a in leaves], axis=1)


def _warn_if_scipy_reads_otherwise(pair: Sequence[Any]) -> None:
    """Two pairs of plain numbers may be (lower, upper), or SciPy's (low, high) of each variable."""
    if not all(isinstance(side, tuple | list) and len(side) == 2 for side in pair):
        return
    (a, b), (c, d) = pair
    if not all(entry is None or isinstance(entry, numbers.Real) for entry in (a, b, c, d)):
        return
    fits = all(None in (low, high) or low < high for low, high in pair)
    if fits and (b != c or b is None):
        warnings.warn(
            f"bounds={pair} is read as (lower, upper): the first variable runs from {a} to {c}, "
            f"and the second from {b} to {d}. SciPy would read it as {a} to {b}, and {c} to {d}. "
            "Give lower and upper as NumPy or JAX arrays, and this warning goes.",
            stacklevel=5,
        )


def box(name: str, pair: object, x0: PyTree, choices: Choices | None = None) -> tuple[Array, Array]:
    """Check `(lower, upper)`, and return it as two vectors of shape (n,). `None` is no limit. A
    region must be finite, except in the variables that have `choices`."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"{name} must be a pair (lower, upper), each a scalar or shaped like x0. {_FROM_SCIPY}"
        )

    leaves = variables.leaves(x0)

    def flat(side: PyTree, missing: float) -> Array:
        if isinstance(side, np.ndarray) and side.dtype == object:  # SciPy's pairs, transposed
            entries = [missing if entry is None else entry for entry in side.flat]
            side = np.reshape(entries, side.shape)
        side = missing if side is None else side
        side = arrays(jax.tree.map(lambda a: None if callable(a) else a, side))  # as in a model
        xp = array_module(side)
        try:
            pairs = zip(variables.broadcast(side, x0), leaves, strict=True)
            full = [xp.broadcast_to(a, x.shape).ravel() for a, x in pairs]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Each side of {name} must be a scalar or shaped like x0, "
                f"which has shapes {variables.shapes(x0)}. {_FROM_SCIPY}"
            ) from error
        return as_array(xp.concatenate(full), leaves[0].dtype)

    lower, upper = flat(pair[0], -np.inf), flat(pair[1], np.inf)
    if not traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        for i in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise ValueError(
                f"No value of variable {i} lies within {name}: lower is {low[i]:g} and upper is "
                f"{high[i]:g}. Give (lower, upper) with lower <= upper."
            )
        is_chosen = choices is not None and choices.mask(len(low))
        if name == "region" and not (np.isfinite(high - low) | is_chosen).all():
            raise ValueError("region must be finite: it is where the random starts are drawn.")
    if name == "bounds" and len(lower) == 2:
        _warn_if_scipy_reads_otherwise(pair)
    return lower, upper


def rows(name: str, data: PyTree) -> PyTree:
    """`data` as a pytree of arrays, checked to have the same number of rows, and at least one. A
    sharded array stays where it is."""
    converted = jax.tree.map(devices.on_auto_axes, arrays(data))
    shapes = [leaf.shape for leaf in jax.tree.leaves(converted)]
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"The arrays of {name} must have the same number of rows; got shapes {shapes}."
        )
    if not shapes or not shapes[0][0]:
        raise ValueError(f"{name} is an empty group: give it rows, or leave it out.")
    return converted


def groups(data: Sequence[PyTree]) -> tuple[PyTree, ...]:
    """Check the `data` of `Problem.from_data`, and convert each group by `rows`."""
    if not isinstance(data, list | tuple) or not data:
        raise ValueError(
            "data must be a list with one pytree of rows per objective. For several losses on the "
            "same rows, use Problem.from_dataset."
        )
    return tuple(rows(f"data[{i}]", group) for i, group in enumerate(data))


def warn_if_one_dataset(losses: object, data: object) -> None:
    """Warn if the groups given to `from_data` look like the X and y of one data set. Groups are
    alike in their columns, while X and y have the same rows."""
    if not isinstance(data, list | tuple) or len(data) < 2:
        return
    shapes: list[tuple[int, ...]] = [getattr(group, "shape", ()) for group in data]
    if not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        return
    has_several_losses = isinstance(losses, list | tuple) and len(set(map(id, losses))) > 1
    if len(set(shapes)) > 1 or (has_several_losses and isinstance(data, tuple)):
        warnings.warn(
            f"from_data takes these arrays, of shapes {shapes}, as {len(data)} groups, and gives "
            "each loss only its own. If they are the inputs and labels of one data set, use "
            "Problem.from_dataset(losses, (X, y), x0). If they are groups, wrap each in a tuple or "
            "a dictionary, and this warning goes.",
            stacklevel=3,
        )


def output_shape(f: Snapshot) -> tuple[int, ...] | str:
    """The shape that `f` returns, or a description if it is not one array."""
    result = f.shapes
    if isinstance(result, tuple | list):
        shapes = {getattr(item, "shape", None) for item in result}
        if shapes == {()}:
            return (len(result),)
    return getattr(result, "shape", str(jax.tree.map(jnp.shape, result)))


def count_objectives(name: str, f: Snapshot) -> int:
    """The number m of objectives that `f` returns. Raises unless they are m scalars."""
    for key, value in zip(f.names, f.shapes, strict=True) if f.names else ():
        if getattr(value, "shape", None) != ():
            raise ValueError(
                f"{name} must return one scalar for each name, but {key!r} has shape "
                f"{jax.tree.map(jnp.shape, value)}. Sum or average it, or name each entry."
            )
    shape = output_shape(f)
    if isinstance(shape, str) or len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"{name} must return shape (m,), one value per objective, but returned shape {shape}. "
            "Return jnp.stack([f1, f2, ...]) of scalars, or a dict of them."
        )
    return shape[0]


def per_objective(
    name: str, given: Any, count: int, names: Sequence[str] | None, missing: object
) -> list[Any]:
    """One entry for each objective, from a sequence, or by name from a dict or a Series. An entry
    that is `None`, or that is left out by name, becomes `missing`."""
    if isinstance(given, Mapping) or (names and labels(given)):
        given = _by_name(name, dict(given), names)
    is_sequence = isinstance(given, Sequence) and not isinstance(given, str | bytes)
    if not (is_sequence or getattr(given, "ndim", 0) > 0) or len(given) != count:
        or_dict = "" if names is None else f", or a dict with keys among {list(names)}"
        raise ValueError(f"{name} needs one entry for each of {count} objectives{or_dict}.")
    if isinstance(given, Array) and not traced(given):
        given = np.asarray(given)  # or JAX would compile the indexing
    return [missing if entry is None else entry for entry in given]


def _by_name(name: str, given: Mapping[Any, Any], names: Sequence[str] | None) -> list[Any]:
    if names is None:
        raise ValueError(
            f"{name} is a dict, but the objectives have no names: return them as a dict, or give "
            f"{name} as a list with one entry for each."
        )
    if unknown := [key for key in given if key not in names]:
        raise ValueError(f"{name} names {unknown[0]!r}, but the objectives are {list(names)}.")
    return [given.get(key) for key in names]


def _map_of_x(name: str, f: object, x0: PyTree, *args: PyTree) -> Snapshot:
    """Trace a projection or a proximal map, and check that it returns the shapes of `x0`."""
    f = function(name, f, x0 := variables.alone(x0), *args)
    if not variables.are_alike(f.shapes, x0):
        given, returned = variables.shapes(x0), variables.shapes(f.shapes)
        raise ValueError(f"{name} must return the shapes of x0, {given}, but returned {returned}.")
    return f


@settings.own()  # those of optax are not written for strict promotion
def projections(project: object, x0: PyTree) -> tuple[Snapshot, ...]:
    """Trace the user's `project`: one function, a list of them, or `None`."""
    given = project if isinstance(project, list | tuple) else [project]
    return tuple(_map_of_x("project", each, x0) for each in given if each is not None)


def penalty(pair: object, x0: PyTree) -> tuple[Snapshot, Snapshot] | None:
    """Check and trace one penalty term, a pair `(h, prox)` or `None`."""
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("penalty must be smgjax.l1(weight), or a pair (h(x), prox(x, step)).")
    term = function("The penalty's h", pair[0], x0)
    if (shape := output_shape(term)) != ():
        raise ValueError(f"The penalty's h(x) must return a scalar, but returned shape {shape}.")
    step = jax.ShapeDtypeStruct((), variables.leaves(x0)[0].dtype)
    return term, _map_of_x("The penalty's prox", pair[1], x0, step)
