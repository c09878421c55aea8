"""How the processes of a mesh come to the same decision. All must ask at the same place."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike


def is_leader(mesh: Mesh | None) -> bool:
    """Whether this process shows progress, calls the callback and writes files."""
    return mesh is None or not mesh.is_multi_process or jax.process_index() == 0


def from_all(mesh: Mesh | None, *numbers: ArrayLike, dtype: DTypeLike = np.int32) -> np.ndarray:
    """These numbers from every process, one row each."""
    own = np.array([numbers], dtype)
    if mesh is None or not mesh.is_multi_process:
        return own
    return multihost_utils.process_allgather(own, tiled=True)


def on_any(mesh: Mesh | None, *facts: bool) -> list[bool]:
    """For each fact, whether it holds in some process."""
    return [bool(column.any()) for column in from_all(mesh, *facts).T]


def longest(mesh: Mesh | None, seconds: float) -> float:
    """The greatest of all the processes' `seconds`."""
    return float(from_all(mesh, seconds, dtype=np.float32).max())


def require_agreement(mesh: Mesh | None, *numbers: Any) -> None:
    """Raise unless every process gives the same numbers. `None` counts as zero."""
    if np.ptp(from_all(mesh, *(number or 0 for number in numbers)), axis=0).any():
        raise ValueError("Every process needs the same key, and must see the same checkpoint file.")
