"""Cut and pad arrays between stages, so that the stages meet few shapes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._host import stages
from smgjax._host.backend import Effort
from smgjax._host.programs import Absent
from smgjax._host.stages import STATIC
from smgjax._maths import checks, padding

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Length:
    """A number of rows, as a static argument of a stage."""

    rows: int = field(metadata=STATIC)

    def __len__(self) -> int:
        return self.rows


def rearranged(function: Callable[..., T], *args: Any) -> T:
    """A stage that only cuts or pads arrays, and takes NumPy's too. Unless they are large, the host
    does that without compiling."""
    if not stages.is_plain() or stages.are_large(args):
        return stages.call(function, *args, effort=Effort.LEAST)
    if stages.is_rehearsal():
        found = function(*jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), args))
        return jax.tree.map(lambda a: Absent((a.shape, a.dtype, False, True)), found)
    return jax.device_put(function(*jax.tree.map(np.asarray, args)))


def _with_columns(array: Any, columns: Length) -> Any:
    return padding.resized(array, (len(columns),))


def resized(array: Array, columns: int) -> Array:
    """Cut, or padded with zeros."""
    is_right = array.shape[-1] == columns
    return array if is_right else rearranged(_with_columns, array, Length(columns))


def _cut(rows: Any, width: Length) -> list[Any]:
    xp = checks.array_module(rows)
    rows = xp.pad(rows, ((0, -len(rows) % len(width)), (0, 0)), mode="edge")
    return xp.split(rows, len(rows) // len(width))


def blocks(rows: Array, width: int) -> list[Array]:
    """On the host `width` rows at a time, so that a program for so many serves any number. The last
    row fills up the last block. In one program there is nothing to share, and so one block."""
    return rearranged(_cut, rows, Length(width)) if stages.is_on_host() else [rows]


def _joined(blocks: list[Array], length: Length) -> Array:
    return jnp.concatenate(blocks)[: len(length)]


def in_blocks(function: Callable[[Array], Array], rows: Array, width: int) -> Array:
    """The rows of `function` on each of the `blocks`, with no wait on the host."""
    if not stages.is_on_host():
        return function(rows)
    done = [function(block) for block in stages.call(_cut, rows, Length(width))]
    return stages.call(_joined, done, Length(len(rows)))
