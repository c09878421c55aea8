"""Work on a mesh. Every device holds the whole state, and takes a share of the work: some of the
rows if there is data, and otherwise some of the points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from smgjax._maths import checks
from smgjax._maths.chunks import map_rows
from smgjax._types import Int, PyTree


def check_mesh(mesh: object) -> None:
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
        raise TypeError(
            'mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ("devices",)), '
            f"not {mesh!r}."
        )


def on_each(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """`function` run by every device on the same arguments. All must return the same."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def share_rows(
    function: Callable[[PyTree], PyTree],
    rows: PyTree,
    count: Int,
    chunk: int,
    mesh: Mesh | None,
    skip: Int = 0,
) -> PyTree:
    """`map_rows` inside `on_each`. Rows are dealt in turn, so the live ones are shared evenly."""
    if mesh is None:
        return map_rows(function, rows, count, chunk, skip)
    size, axes = len(jax.tree.leaves(rows)[0]), mesh.axis_names
    index = jnp.minimum(lax.axis_index(axes) + np.arange(0, size, mesh.size), size - 1)
    dealt = jax.tree.map(lambda a: jnp.asarray(a)[index], rows)
    own = map_rows(function, dealt, -(-count // mesh.size), chunk, skip)
    return jax.tree.map(lambda a: lax.collapse(lax.all_gather(a, axes, axis=1), 0, 2)[:size], own)


def spread(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Copy to every device of the mesh those arrays that lie on a single one. Each process gives
    its own, equal, arrays."""
    if mesh is None or checks.traced(tree):
        return tree

    def copy(a: object) -> object:
        if not isinstance(a, Array) or len(a.devices()) > 1:
            return a
        copies = [jax.device_put(a, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(
            a.shape, NamedSharding(mesh, PartitionSpec()), copies
        )

    return jax.tree.map(copy, tree)


def collect(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """The results of `on_each` as ordinary arrays of this process."""
    if mesh is None or checks.traced(tree):
        return tree

    def collected(a: Array) -> Array:
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):  # which a model may carry
            words = collected(jax.random.key_data(a))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(a))
        return jax.device_put(np.asarray(a))

    return jax.tree.map(collected, tree)


def _with_auto_axes(mesh: Mesh) -> Mesh:
    """The same mesh with Auto axes, on which XLA itself divides any loss among the devices."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _is_on_mesh(a: Array) -> bool:
    return not checks.traced(a) and isinstance(a.sharding, NamedSharding)


def _is_split(a: Array) -> bool:
    return _is_on_mesh(a) and not a.is_fully_replicated


def _refuse_explicit_context() -> None:
    if AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types:
        raise ValueError(
            "Rows cannot be split among devices inside jax.set_mesh with Explicit axes. Build and "
            "solve the problem outside that context: sharded data keeps its mesh."
        )


def on_auto_axes(a: Array) -> Array:
    """The same array on its mesh with Auto axes. No piece of it changes device."""
    if not _is_on_mesh(a) or not (_is_split(a) or jax.sharding.get_abstract_mesh().empty):
        return a
    old: Any = a.sharding
    pieces = [shard.data for shard in a.addressable_shards]
    sharding = NamedSharding(_with_auto_axes(old.mesh), old.spec)
    return jax.make_array_from_single_device_arrays(a.shape, sharding, pieces)


def explicit_mesh(arrays: list[Array]) -> AbstractMesh | None:
    """The mesh with Explicit axes that the arrays' types name, if any does."""
    meshes = (jax.typeof(a).sharding.mesh for a in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def sharding_in_type(a: Array, mesh: AbstractMesh, skip: int = 0) -> NamedSharding:
    """How Explicit axes split the array, or its slices along the first `skip` axes."""
    return NamedSharding(mesh, PartitionSpec(*tuple(jax.typeof(a).sharding.spec)[skip:]))


def mesh_for(data: PyTree, given: Mesh | None) -> Mesh | None:
    """The mesh on which to split the data: the one that holds it, or else the given one."""
    meshes = [a.sharding.mesh for a in jax.tree.leaves(data) if _is_split(a)]
    meshes += [] if given is None else [given]
    if len({tuple(mesh.devices.flat) for mesh in meshes}) > 1:
        raise ValueError(
            "The data is sharded over other devices than those of mesh, or in another order. "
            "Shard all of it over one mesh, and leave the mesh argument out."
        )
    if not meshes:
        return None
    _refuse_explicit_context()
    return _with_auto_axes(meshes[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Padded:
    """The first `rows` rows of an array. JAX stores only equal pieces, though XLA computes with
    unequal ones."""

    array: Array
    rows: int = field(metadata={"static": True})


def split_rows(data: PyTree, mesh: Mesh) -> PyTree:
    """Each array's rows, split among the devices. One that is already split stays as it is."""
    by_rows = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def split(a: Array) -> Array | Padded:
        if len(a) < mesh.size or _is_split(a):
            return a
        if checks.traced(a):
            return lax.with_sharding_constraint(a, by_rows)
        whole, each = np.asarray(a), -(-len(a) // mesh.size)

        def piece(index: tuple[slice, ...] | None) -> np.ndarray:
            own = whole[index]
            return np.pad(own, [(0, each - len(own))] + [(0, 0)] * (a.ndim - 1))

        shape = (each * mesh.size, *a.shape[1:])
        return Padded(jax.make_array_from_callback(shape, by_rows, piece), len(a))

    return jax.tree.map(split, data)


def unpadded(tree: PyTree) -> PyTree:
    """Inside a program, the true rows of what `split_rows` returned. No row changes device."""

    def is_padded(node: object) -> bool:
        return isinstance(node, Padded)

    return jax.tree.map(lambda a: a.array[: a.rows] if is_padded(a) else a, tree, is_leaf=is_padded)
