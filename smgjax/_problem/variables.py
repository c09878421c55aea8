"""Which leaves of `x` are variables: all, but in a model only its trainable arrays.

Those are the `Param`s of Flax NNX, and the floating arrays of an Equinox module outside its state.
A model's other arrays are *constants*, which every point carries along. Its other leaves, such as
activation functions, cannot pass through `jax.jit`, so they are `held` in nodes with no leaves.
Neither library is imported: where one has not been loaded, nothing is a model of its.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from smgjax._maths import checks
from smgjax._problem import names
from smgjax._types import PyTree


class Held:
    """A model's leaf that is no array, as a pytree node with no leaves. It can be called as its
    value can, so that a model which holds it still works."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.value(*args, **options)


class HeldFloat(Held, float):
    pass


class HeldInt(Held, int):
    pass


def _hold(value: object) -> Held:
    kind = HeldInt if isinstance(value, int) else HeldFloat if isinstance(value, float) else Held
    return kind(value)


def _flatten(node: Held) -> tuple[tuple[()], tuple[type, object]]:
    return (), (type(node.value), node.value)  # with the type, since True == 1.0


for _kind in (Held, HeldFloat, HeldInt):
    jax.tree_util.register_pytree_node(_kind, _flatten, lambda data, _: _hold(data[1]))


def _is_held(node: object) -> bool:
    return isinstance(node, Held)


def _is_a(node: object, module: str, *names: str) -> bool:
    library = sys.modules.get(module)
    return isinstance(node, tuple(getattr(library, n) for n in names if hasattr(library, n)))


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _is_of_nnx(node: object) -> bool:
    return _is_a(node, "flax.nnx", "Module", "Variable", "State", "Rngs")


def _is_param(node: object) -> bool:
    return _is_a(node, "flax.nnx", "Param")


def _is_state(node: object) -> bool:
    return _is_a(node, "equinox.nn", "State", "StateIndex")


def _is_model(node: object) -> bool:
    """Whether `node` is a model, of which only the trainable arrays are variables. A user's module
    with no parameters is a mere record, of which every number is a variable."""
    if _is_of_nnx(node):
        is_trained = any(map(_is_param, jax.tree.leaves(node, _is_param)))
        return is_trained or _is_a(node, "flax.nnx", "BatchStat", "RngState", "Rngs", "Dropout")
    if _is_a(node, "equinox", "Module"):
        is_layer = type(node).__module__.startswith("equinox")
        return is_layer or any(map(_is_trainable_array, jax.tree.leaves(node)))
    return _is_state(node)


def _is_trainable_array(leaf: Any) -> bool:
    return _is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _parts(tree: PyTree) -> list[PyTree]:
    """The models in a pytree, and its other leaves."""
    has_library = "flax.nnx" in sys.modules or "equinox" in sys.modules
    return jax.tree.leaves(tree, _is_model if has_library else None)


def _flags_of(part: PyTree) -> Iterator[bool]:
    if jax.tree_util.all_leaves([part]):
        yield True
    elif _is_of_nnx(part):
        for node in jax.tree.leaves(part, _is_param):
            yield from [_is_param(node)] * len(jax.tree.leaves(node))
    else:
        for node in jax.tree.leaves(part, _is_state):
            yield from [_is_trainable_array(node)] * len(jax.tree.leaves(node))


def flags(tree: PyTree) -> list[bool]:
    """For each leaf, whether it is a variable."""
    return [flag for part in _parts(tree) for flag in _flags_of(part)]


def leaves(tree: PyTree) -> list[Any]:
    """The leaves that are variables, in the order of `jax.tree.leaves`."""
    return [leaf for leaf, flag in zip(jax.tree.leaves(tree), flags(tree), strict=True) if flag]


def with_leaves(
    tree: PyTree, new: Sequence[Any], constant: Callable[[Any], Any] = lambda leaf: leaf
) -> PyTree:
    """The tree with new variables, and with `constant` applied to its other leaves."""
    (old, structure), rest = jax.tree.flatten(tree), iter(new)
    pairs = zip(old, flags(tree), strict=True)
    return jax.tree.unflatten(structure, [next(rest) if flag else constant(a) for a, flag in pairs])


def mapped(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """The tree with `function` applied to each of its variables."""
    return with_leaves(tree, list(map(function, leaves(tree))))


def stacked(point: PyTree, new: Sequence[Array | np.ndarray]) -> PyTree:
    """A stack of points like `point`, from variables `new` that have a leading axis. The point's
    constants are repeated along it."""
    return with_leaves(point, new, lambda leaf: jnp.broadcast_to(leaf, (len(new[0]), *leaf.shape)))


def alone(tree: PyTree) -> PyTree:
    """The tree with `None` for each leaf that is no variable, as gradients and optimisers want."""
    tree = as_given(tree)
    return with_leaves(tree, leaves(tree), lambda _: None)


def shapes(tree: PyTree) -> Any:
    return jax.tree.map(jnp.shape, alone(tree))


def are_alike(tree: PyTree, point: PyTree, axes: int = 0) -> bool:
    """Whether the tree's variables have the structure and shapes of the point's, apart from `axes`
    leading axes. Some models are equal only to themselves, so their `shapes` cannot be compared."""
    (first, structure), (second, wanted) = (jax.tree.flatten(alone(a)) for a in (tree, point))
    fit = (a.ndim >= axes and a.shape[axes:] == b.shape for a, b in zip(first, second, strict=True))
    return len({structure, wanted}) == 1 and all(fit)


def arranged(tree: PyTree, point: PyTree) -> PyTree:
    """The tree's variables in the containers and the order of the point's, if they have the same
    names. Otherwise the tree as it is. A model also stays, being more than its variables; and so
    does a list or a tuple in place of another container, since its items may be whole points."""
    is_other_sequence = type(tree) in (list, tuple) and type(tree) is not type(point)
    if is_other_sequence or any(map(_is_model, _parts(tree))):
        return tree
    found = names.leaves_like(tree, alone(point))
    return tree if found is None else with_leaves(point, found)


def columns(tree: PyTree, point: PyTree) -> np.ndarray:
    """For each scalar variable of the point, its column in the flat rows of a tree that has the
    same names."""
    tree, point = alone(tree), alone(point)
    sizes: Any = names.leaves_like(jax.tree.map(np.size, point), tree)
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return np.concatenate(names.leaves_like(with_leaves(tree, parts), point) or [])


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """As `ravel_pytree`, for the variables."""
    flat, unravel = ravel_pytree(leaves(tree))
    return flat, lambda x: with_leaves(tree, unravel(x))


def split(x: Array | np.ndarray, like: Sequence[Array | np.ndarray]) -> list[Any]:
    """Cut the last axis of `x` into arrays shaped like those of `like`. Those that are integers or
    booleans, as choices may be, keep that type."""
    ends, parts = np.cumsum([leaf.size for leaf in like]).tolist(), []
    for leaf, end in zip(like, ends, strict=True):
        part = x[..., end - leaf.size : end].reshape((*x.shape[:-1], *leaf.shape))
        parts.append(part.astype(leaf.dtype) if leaf.dtype.kind in "ib" else part)
    return parts


def held(tree: PyTree) -> PyTree:
    """Wrap a model's leaves that are no arrays in `Held`, so that the tree can pass through
    `jax.jit`. A record's integers become floats first, or beside its floats they would seem to be a
    model's constants."""

    def is_module(node: object) -> bool:
        return _is_a(node, "equinox", "Module")

    def floated(node: object) -> PyTree:
        is_record = is_module(node) and not _is_model(node)
        return jax.tree.map(lambda number: number * 1.0, node) if is_record else node

    tree = jax.tree.map(floated, tree, is_leaf=is_module)
    return with_leaves(tree, leaves(tree), lambda leaf: leaf if _is_array(leaf) else _hold(leaf))


def as_given(tree: PyTree) -> PyTree:
    """The reverse of `held`."""
    if not any(map(_is_held, jax.tree.leaves(tree, _is_held))):
        return tree
    return jax.tree.map(lambda a: a.value if _is_held(a) else a, tree, is_leaf=_is_held)


def for_user(tree: PyTree) -> PyTree:
    """`as_given`, unless the tree is traced: it may then yet have to leave the user's `jax.jit`."""
    return tree if checks.traced(tree) else as_given(tree)


def broadcast(prefix: PyTree, tree: PyTree) -> list[Any]:
    """For each variable, the entry of `prefix` that covers it. What it says of the rest of a model,
    if anything, is ignored."""
    if all(flags(tree := as_given(tree))):
        return jax.tree.leaves(jax.tree.broadcast(prefix, tree))
    entries, found = dict(jax.tree.leaves_with_path(prefix)), []
    for path, _ in jax.tree.leaves_with_path(alone(tree)):
        covering = [entries[path[:end]] for end in range(len(path) + 1) if path[:end] in entries]
        if not covering:
            raise ValueError(f"There is no entry for {jax.tree_util.keystr(path)}.")
        found += covering
    return found


def count_tied(tree: PyTree) -> int:
    """How many `Param`s occur a second time. A pytree cannot say that two leaves are one."""
    params = list(filter(_is_param, jax.tree.leaves(tree, _is_param)))
    return len(params) - len(set(map(id, params)))
