"""Line 3 of Algorithm 1 under `gradients=`: an estimator, such as SVRG, improves a mini-batch's
gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from smgjax._descent.batches import Batches, count_samples
from smgjax._maths import random, settings
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.snapshot import Snapshot
from smgjax._problem.sources import Source
from smgjax._types import PyTree, Seed
from smgjax.gradients import Oracle

_OWN_DRAWS = 2**30 - 2  # folded into a point's seed for the estimator's key: no batch folds it in


# What `Batches.differentiate` takes after x: the step's number and size, a memory and a seed.
BatchArguments = tuple[Array, Array, PyTree, Seed]


class Seeds(NamedTuple):
    batch: Seed  # decides the mini-batch wₖ; many points may share it
    point: Seed  # the point's own

    def twin(self) -> "Seeds":
        """The seeds of another, independent estimate."""
        return Seeds(*map(random.twin, self))


@settings.own()  # a user's estimator calls these, under the user's settings
def _on_batch(batches: Batches, evaluator: Evaluator, how: BatchArguments, x: Array) -> Array:
    return batches.differentiate(evaluator, x, *how).jacobian


@settings.own()
def _exact(evaluator: Evaluator, x: Array) -> Array:
    return evaluator.differentiate(x)[1]


def oracle(
    evaluator: Evaluator,
    batches: Batches,
    how: BatchArguments,
    x: Array,
    jacobian: Array,
    seed: Seed,
) -> Oracle:
    """What an estimator may ask at `x`, where `batches.differentiate(evaluator, x, *how)` gave
    `jacobian`. `how` begins with the step's number, and `seed` is the point's."""
    return Oracle(
        x=x,
        jacobian=jacobian,
        on_batch=Partial(_on_batch, batches, evaluator, how),
        exact=Partial(_exact, evaluator),
        step=jnp.asarray(how[0], jnp.int32),
        key=random.as_key(random.fold(seed, _OWN_DRAWS)),
        memory=None,
    )


def first_oracle(evaluator: Evaluator, batches: Batches, x: Array, seeds: Seeds) -> Oracle:
    """The `oracle` before the first step, from which an estimator makes its first memory."""
    how = jnp.int32(0), jnp.ones((), x.dtype), batches.init(evaluator.space), seeds.batch
    jacobian = batches.differentiate(evaluator, x, *how).jacobian
    return oracle(evaluator, batches, how, x, jacobian, seeds.point)


class GradientEstimator(NamedTuple):
    """The one or two functions of `gradients=`."""

    first_memory: Callable[[Oracle], PyTree] | None  # if it has a memory
    jacobian: Callable[[Oracle], Any]  # with a memory it returns a pair: see `estimate`

    def estimate(self, oracle: Oracle, memory: PyTree) -> tuple[Array, PyTree]:
        """The Jacobian, shape (m, n), and the next memory."""
        found = self.jacobian(oracle._replace(memory=memory))
        jacobian, memory = (found, None) if self.first_memory is None else found
        return jacobian.astype(oracle.x.dtype), memory

    def exact_samples(self, source: Source, memory: PyTree, is_first: bool) -> Array:
        """The rows or draws that `oracle.exact` took to make this memory. Unless the memory tells
        its `passes`, a function that calls `oracle.exact` at all is taken to do so once."""
        part = self.first_memory if is_first else self.jacobian
        if hasattr(memory, "passes"):
            passes = memory.passes
        else:
            passes = isinstance(part, Snapshot) and _asks_for_exact(part)
        return jnp.float32(passes) * count_samples(source, None)


def _asks_for_exact(function: Snapshot) -> bool:
    paths = [path for path, _ in jax.tree.leaves_with_path(jax.tree.unflatten(*function.takes)[0])]
    return any(function.program.reads(i) for i, path in enumerate(paths) if path[0].name == "exact")
