"""Line 3 of Algorithm 1: draw a mini-batch, and let an estimator make a Jacobian of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._descent.batches import Drawn, Fixed, Varying, count_samples
from smgjax._descent.blocks import Blocks
from smgjax._descent.padded import PaddedBatch
from smgjax._maths import random, settings
from smgjax._maths.aggregate import MultiGradient
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.snapshot import Snapshot
from smgjax._problem.sources import Source
from smgjax.gradients import Oracle, mini_batch, passes_of_ours

_OWN_DRAWS = 2**30 - 2  # folded into a point's seed for the estimator's key: no batch folds it in


class Seeds(NamedTuple):
    batch: Array  # which decides wₖ, and which many points may share
    point: Array

    def twin(self) -> "Seeds":
        """For another, independent estimate."""
        return Seeds(*map(random.twin, self))


class Estimate(NamedTuple):
    jacobian: Array
    batch: Drawn  # the mini-batch that it was made from
    memory: tuple[Any, Any]  # of the batch size's rule, and of the estimator


class Direction(NamedTuple):
    """What lines 3 and 4 find."""

    g: MultiGradient
    batch_size: Array | None  # shape (m,); `None` for exact gradients
    samples: Array  # the rows or draws that it took
    memory: tuple[Any, Any]  # as in an `Estimate`
    value_at: Callable[[Array], Array] | None = None  # the objectives on the same mini-batch


@settings.own()  # a user's estimator calls these, under the user's settings
def _on_batch(batches: Any, evaluator: Evaluator, how: Any, x: Array) -> Array:
    return batches.draw(evaluator, x, *how).jacobian


@settings.own()
def _exact(evaluator: Evaluator, x: Array) -> Array:
    return evaluator.differentiate(x)[1]


class Estimator(NamedTuple):
    batches: Fixed | Blocks | PaddedBatch | Varying
    first_memory: Callable[[Oracle], Any] | None  # for an estimator that has a memory
    jacobian: Callable[[Oracle], Any]

    @property
    def is_unbiased(self) -> Any:
        """False if it averages single rows' gradients, of a loss that is no mean over its rows.
        Outside `jit` that is an error; under `jit` the status says so."""
        return self.batches.is_unbiased

    def init(self, evaluator: Evaluator, x: Array, seeds: Seeds) -> tuple[Any, Any]:
        memory = self.batches.init(evaluator.space), None
        if self.first_memory is None:
            return memory
        oracle = self.oracle(evaluator, x, 0, jnp.ones((), x.dtype), memory, seeds)[0]
        return memory[0], self.first_memory(oracle)

    def oracle(
        self, evaluator: Evaluator, x: Array, k: Any, step_size: Any, memory: Any, seeds: Seeds
    ) -> tuple[Oracle, Drawn]:
        k = jnp.asarray(k, jnp.int32)
        how = k, step_size, memory[0], seeds.batch
        drawn = self.batches.draw(evaluator, x, *how)
        oracle = Oracle(
            x=x,
            jacobian=drawn.jacobian,
            on_batch=Partial(_on_batch, self.batches, evaluator, how),
            exact=Partial(_exact, evaluator),
            step=k,
            key=random.as_key(random.fold(seeds.point, _OWN_DRAWS)),
            memory=memory[1],
        )
        return oracle, drawn

    def estimate(
        self, evaluator: Evaluator, x: Array, k: Any, step_size: Any, memory: Any, seeds: Seeds
    ) -> Estimate:
        oracle, drawn = self.oracle(evaluator, x, k, step_size, memory, seeds)
        found = self.jacobian(oracle)
        jacobian, own = (found, None) if self.first_memory is None else found
        return Estimate(jacobian.astype(x.dtype), drawn, (drawn.memory, own))

    def is_plain(self, source: Source) -> bool:
        """Whether the estimate is one mini-batch's Jacobian, whose losses can be summed first."""
        is_one_batch = isinstance(self.batches, Fixed) and self.batches.is_one_batch(source)
        return is_one_batch and getattr(self.jacobian, "func", None) is mini_batch

    def exact_samples(self, source: Source, memory: tuple[Any, Any], k: Any) -> Array:
        """What `oracle.exact` took to make this memory: in step k, or with `None` at first."""
        part, passes = self.first_memory if k is None else self.jacobian, 0
        if hasattr(memory[1], "passes"):
            passes = memory[1].passes
        elif isinstance(part, Snapshot):
            passes = _asks_for_exact(part)
        elif part is not None:
            passes = passes_of_ours(part, k)
        return jnp.float32(passes) * count_samples(source, None)


def _asks_for_exact(function: Snapshot) -> bool:
    paths = [path for path, _ in jax.tree.leaves_with_path(jax.tree.unflatten(*function.takes)[0])]
    return any(function.program.reads(i) for i, path in enumerate(paths) if path[0].name == "exact")
