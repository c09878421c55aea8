"""Which runs of a study go side by side, and a function of one run mapped over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from smgjax._host import backend, devices, programs
from smgjax._host.stages import STATIC
from smgjax._maths import settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stack:
    """Pytrees of one structure, one for each run. A leaf is in `shared`, or has a row for each run
    in `own`; the other list has `None` there."""

    shared: list[Any]
    own: list[Any]
    structure: Any = field(metadata=STATIC)

    @staticmethod
    def of(trees: Sequence[Any], is_own: Sequence[bool]) -> "Stack":
        columns = list(zip(zip(*map(jax.tree.leaves, trees), strict=True), is_own, strict=True))
        shared = [None if own else column[0] for column, own in columns]
        own = [_stacked(column) if own else None for column, own in columns]
        return jax.device_put(Stack(shared, own, jax.tree.structure(trees[0])))

    def field(self, index: int) -> "Stack":
        """Of trees that are tuples."""
        children = self.structure.children()
        first = sum(child.num_leaves for child in children[:index])
        leaves = slice(first, first + children[index].num_leaves)
        return Stack(self.shared[leaves], self.own[leaves], children[index])

    def one(self, own: list[Any]) -> Any:
        leaves = [a if b is None else b for a, b in zip(self.shared, own, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _stacked(column: Sequence[Any]) -> Any:
    return jnp.stack(column) if _is_key(column[0]) else np.stack(column)


def _contents(leaf: Any) -> bytes:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf).tobytes()


class Family(NamedTuple):
    """Trees that can be stacked, by their places in a list."""

    members: list[int]
    is_own: list[bool]  # for each leaf
    program: int  # the same number for the families that share one


def _grouped(members: Sequence[int], key: Callable[[int], Any]) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for i in members:
        groups.setdefault(key(i), []).append(i)
    return list(groups.values())


def families(trees: Sequence[Any]) -> Iterator[Family]:
    """Trees of the same structure and shapes share a program. Among them, those whose whole numbers
    differ run apart: those steer loops and branches, where all would wait for the slowest."""
    leaves = [jax.tree.leaves(tree) for tree in trees]

    def outline(i: int) -> Any:
        return jax.tree.structure(trees[i]), *(
            (np.shape(a), jax.typeof(a).dtype) for a in leaves[i]
        )

    for program, alike in enumerate(_grouped(range(len(trees)), outline)):
        is_own, steering = [], []
        for j, first in enumerate(leaves[alike[0]]):
            others = (leaves[i][j] for i in alike if leaves[i][j] is not first)
            differs = any(_contents(other) != _contents(first) for other in others)
            is_whole = not _is_key(first) and jax.typeof(first).dtype.kind in "biu"
            is_own.append(differs and not is_whole)
            steering += [j] * (differs and is_whole)
        numbers = {i: tuple(_contents(leaves[i][j]) for j in steering) for i in alike}
        for members in _grouped(alike, numbers.get):
            yield Family(members, is_own, program)


def cut(runs: np.ndarray, most: int, mesh: Mesh | None) -> list[np.ndarray]:
    """Chunks of one width, with at most `most` runs for each device. The last run fills any gap."""
    size = 1 if mesh is None else mesh.size
    count = -(-len(runs) // (most * size))
    width = -(-len(runs) // (count * size)) * size
    padded = np.pad(runs, (0, count * width - len(runs)), mode="edge").reshape(count, width)
    return [chunk for i, chunk in enumerate(padded) if i * width < len(runs)]


def _mapped(
    function: Callable[..., Any], mesh: Mesh | None, stack: Stack, own: Any, *shared: Any
) -> Any:
    def on_device(stack: Stack, own: Any, *shared: Any) -> Any:
        rows = stack.own, own
        mapped = jax.vmap(lambda row: function(stack.one(row[0]), row[1], *shared))
        if mesh is None:
            return mapped(rows)
        axes = mesh.axis_names
        share = jax.tree.map(
            lambda a: a.reshape(mesh.size, len(a) // mesh.size, *a.shape[1:])[lax.axis_index(axes)],
            rows,
        )
        return jax.tree.map(lambda a: lax.all_gather(a, axes, tiled=True), mapped(share))

    return devices.on_each(on_device, mesh)(stack, own, *shared)


def each(function: Callable[..., Any], mesh: Mesh | None, stack: Stack) -> Any:
    """`function(tree, own, *shared)` as one program for the runs of a `Stack`, with a row of `own`
    for each. A device takes a share of the runs, and gets all the results."""
    return programs.kept(_jitted, function, mesh, programs.flattened(stack)[1])


def _jitted(function: Callable[..., Any], mesh: Mesh | None, _: programs.Signature) -> Any:
    mapped = partial(_mapped, function, mesh)
    return settings.jit(mapped, compiler_options=backend.compiler_options())


@cache
def bound(function: Callable[..., Any], setting: Any) -> Callable[..., Any]:
    """One object for each setting, since `jit` knows a function by its identity."""
    return partial(function, setting)


def alone(function: Callable[..., Any], stack: Stack, own: Any, *shared: Any) -> Any:
    """`each` for one run, and not compiled as a whole."""
    leaves, own = jax.tree.map(lambda a: a[0], (stack.own, own))
    with settings.own():
        return jax.tree.map(
            lambda a: jnp.asarray(a)[None], function(stack.one(leaves), own, *shared)
        )
