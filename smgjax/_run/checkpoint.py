"""A run's state on disk, with enough about the run to tell it from any other."""

import os
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smgjax._front import CHECKPOINT, Front
from smgjax._host import storage
from smgjax._maths import random
from smgjax._maths.status import Status
from smgjax._problem.flat import Flat
from smgjax._problem.problem import Problem
from smgjax._search import loop

_PROBES = 8  # stored points that are evaluated again, to recognise the objectives


def _digest(tree: Any) -> str:
    """Checksums of the arrays, in an order that does not depend on their containers."""

    def checksum(leaf: Any) -> str:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        return f"{zlib.crc32(array.reshape(-1).view(np.uint8).data):08x}"

    return " ".join(sorted(map(checksum, jax.tree.leaves(tree))))


@jax.jit
def _outline(problem: Problem) -> Array:
    """Where the projections send some fixed points, near and far: this tells sets apart."""
    flat = Flat(problem)
    offsets = random.uniform(jnp.zeros(2, jnp.uint32), (_PROBES, flat.n), flat.dtype) - 0.5
    reach = np.geomspace(0.1, 100, _PROBES, dtype=flat.dtype)[:, None]
    return jax.vmap(flat.project)(flat.x0 + reach * flat.scale * offsets) / flat.scale / reach


class Checkpoint:
    """The file of one run, which begins at the state `first`."""

    def __init__(
        self, path: Any, method: loop.Method, problem: Problem, first: loop.State, starts: Any
    ) -> None:
        self.path, self.method, self.problem, self.first = Path(path), method, problem, first
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint must name a file in a writable folder, not {path}.")
        kind = type(problem.source).__name__, problem.num_objectives, len(problem.project)
        self.outline = _outline(problem) if problem.project else None
        self.identity = {
            "problem": " ".join(map(str, kind)) + " " + _digest(problem),
            "key": _digest(first.seed),
            "set of starts": _digest(starts),
            **{name: _digest(value) for name, value in method.settings().items()},
        }

    def save(self, state: loop.State, front: Front) -> None:
        tree: dict[str, Any] = {
            "identity": self.identity,
            "state": jax.tree.leaves(state),
            "front": vars(front),
        }
        tree["outline"] = self.outline
        storage.remove_drafts(self.path)
        storage.save(self.path, *CHECKPOINT, tree)

    def _refuse(self, what: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is from a run with another {what}. Repeat that run's "
            "call to resume it, or name a new file. Front.load opens the front that it holds."
        )

    def resume(self) -> loop.State:
        """The stored state, or the first one if there is no file yet."""
        if not self.path.exists():
            return self.first
        stored = storage.load(self.path, *CHECKPOINT)
        for name, digest in self.identity.items():
            if stored["identity"].get(name) != digest:
                raise self._refuse(name)
        leaves, structure = jax.tree.flatten(self.first)
        if [(a.shape, a.dtype) for a in stored["state"]] != [(a.shape, a.dtype) for a in leaves]:
            raise self._refuse("problem or optimizer")
        if self.outline is not None and not np.allclose(
            stored["outline"], self.outline, 1e-4, 1e-6, equal_nan=True
        ):
            raise self._refuse("feasible set")
        state = jax.tree.unflatten(structure, stored["state"])
        x, f, size = jax.device_get(state.archive)
        if size:
            rows = np.linspace(0, size - 1, _PROBES).astype(int)
            slack = 1e-4 * np.abs(f[:size]).max(axis=0)
            if not (
                np.abs(np.asarray(loop.values(self.problem, x[rows])) - f[rows]) <= slack
            ).all():
                raise self._refuse("problem")
        if state.status == Status.BUDGET_SPENT and state.round < self.method.rounds:
            state = state._replace(status=self.first.status)
        return state
