"""What `run` needs of a method that learns a Pareto set. Its stages are compiled one by one from
the host, and as one program under the caller's `jit`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from smgjax._descent.batches import count_samples
from smgjax._front import Front
from smgjax._host import devices, programs, stages
from smgjax._host.stages import STATIC
from smgjax._maths import checks, derivatives
from smgjax._problem import variables
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.signs import flipped
from smgjax._run.algorithm import BuiltIn
from smgjax._run.point import front_of_one
from smgjax._set.result import ParetoSet
from smgjax._set.training import Trainer


@programs.jit
def _as_one_program(method: Callable[..., Any], algorithm: "SetAlgorithm", *args: Any) -> Any:
    return method(algorithm, *args)


def _probed(evaluator: Evaluator, trainer: Trainer, x: Array) -> Array:
    return lax.map(lambda row: trainer.probe(evaluator, row).f, x)


@dataclass(frozen=True, eq=False, repr=False)
class SetAlgorithm(BuiltIn):
    trainer: Trainer
    footprint: int = field(metadata=STATIC)  # bytes
    unit, capacity = "step", 1

    @property
    def length(self) -> int:
        """The most steps that it may take."""
        raise NotImplementedError

    def advance(self, state: Any, until: Any) -> Any:
        raise NotImplementedError

    def warnings(self, state: Any, learned: ParetoSet) -> list[str]:
        raise NotImplementedError

    def execute(self, method: Callable[..., Any], *args: Any) -> Any:
        algorithm = replace(self, request=None)
        if not checks.is_tracing(algorithm, args):
            return algorithm.from_host(method, *args)
        return derivatives.refused(Partial(_as_one_program, Partial(method)), algorithm, *args)

    def from_host(self, method: Callable[..., Any], *args: Any) -> Any:
        with stages.on_host((self, args), self.evaluator.mesh, splits_rows=True):
            return method(self, *args)

    def on_mesh(self, mesh: Mesh | None) -> Self:
        """The devices share the rows or draws of each batch."""
        return super().on_mesh(devices.mesh_for((), mesh))

    def whole_run(self, key: Array) -> ParetoSet:
        return self.outcome(self.advance(self.first_state(key), self.length))

    def position(self, state: Any) -> Array:
        return state.step

    def is_spent(self, state: Any) -> bool:
        return True  # a checkpoint is for one number of steps

    @property
    def parts(self) -> Any:
        return self.trainer

    @property
    def batch_sizes(self) -> Array | None:
        """The rows or draws of a step, for each objective."""
        source, size = devices.unpadded(self.evaluator.source), self.trainer.batch_size
        if size is None:
            return None
        sizes = np.minimum(source.rows or size, size).astype(np.int32)
        return jax.device_put(np.broadcast_to(sizes, self.evaluator.space.m))

    @property
    def samples_of_step(self) -> Array:
        return count_samples(devices.unpadded(self.evaluator.source), self.batch_sizes)

    @property
    def evaluation_bytes(self) -> int:
        source, size = self.evaluator.source, self.trainer.batch_size
        return source.point_bytes if size is None else source.batch_bytes(size)  # type: ignore[union-attr]

    def bytes_needed(self) -> dict[str, int]:
        return {"Lower degree, or give a rank.": self.footprint}

    def values_at(self, x: Array) -> Array:
        return self.evaluator.as_stage(_probed, self.trainer, x)

    def as_front(self, learned: ParetoSet) -> Front:
        """What a checkpoint holds beside the set: its middle, valued on the probe batches."""
        x = variables.held(learned(np.ones(learned.bezier.m)))
        row = np.concatenate([np.ravel(leaf) for leaf in variables.leaves(x)])
        f = self.execute(type(self).values_at, jax.device_put(row[None]))
        maximize = self.evaluator.source.maximize
        f = flipped(np.asarray(f)[0], maximize)
        return front_of_one(x, f, learned.status, learned.steps, maximize)
