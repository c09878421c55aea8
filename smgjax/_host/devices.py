"""Work on a mesh: every device holds the whole state, and takes a share of the rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smgjax._maths import checks
from smgjax._maths.chunks import map_rows


def check_mesh(mesh: Any) -> None:
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
        raise TypeError(
            'mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), ("devices",)), '
            f"not {mesh!r}."
        )


def on_each(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """`function` run by every device on the same arguments. All must return the same."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def share_rows(
    function: Callable[[Any], Any], rows: Any, count: Array | int, chunk: int, mesh: Mesh | None
) -> Any:
    """`map_rows` inside `on_each`. Rows are dealt in turn, so the live ones are shared evenly."""
    if mesh is None:
        return map_rows(function, rows, count, chunk)
    size, axes = len(jax.tree.leaves(rows)[0]), mesh.axis_names
    index = jnp.minimum(lax.axis_index(axes) + np.arange(0, size, mesh.size), size - 1)
    own = map_rows(function, jax.tree.map(lambda a: a[index], rows), -(-count // mesh.size), chunk)
    return jax.tree.map(lambda a: lax.collapse(lax.all_gather(a, axes, axis=1), 0, 2)[:size], own)


def spread(tree: Any, mesh: Mesh | None) -> Any:
    """A copy of the arrays on every device. Each process gives its own, equal, arrays."""
    if mesh is None or checks.traced(tree):
        return tree

    def copy(a: Any) -> Any:
        if not isinstance(a, Array) or not a.is_fully_addressable:
            return a
        copies = [jax.device_put(a, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(
            a.shape, NamedSharding(mesh, PartitionSpec()), copies
        )

    return jax.tree.map(copy, tree)


def collect(tree: Any, mesh: Mesh | None) -> Any:
    """The results of `on_each` as ordinary arrays of this process."""
    if mesh is None or checks.traced(tree):
        return tree
    return jax.tree.map(lambda a: jax.device_put(np.asarray(a)), tree)
