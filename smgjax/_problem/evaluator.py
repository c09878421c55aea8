"""The objectives and their gradients at one point: exact, or on a mini-batch.

A point `x` is the variables in one vector, shape (n,). Values have shape (m,), and a Jacobian has
a row for each objective, shape (m, n). `many.py` maps these methods over many points.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from smgjax._host import devices
from smgjax._host.stages import STATIC
from smgjax._maths.jacobian import with_jacobian
from smgjax._problem.constraints import Constraints
from smgjax._problem.sample import Sample
from smgjax._problem.sources import Groups, Rows, Source, differentiate
from smgjax._problem.space import Space
from smgjax._types import PyTree, Seed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Evaluator:
    """A problem's objectives as functions of a vector. All are minimised."""

    source: Source  # the user's functions, and any data
    space: Space
    constraints: Constraints | None = None
    sample: Sample | None = None  # for `pareto_front`: it stands in for all the rows or draws
    mesh: Mesh | None = field(default=None, metadata=STATIC)  # whose devices share the work
    looks_for_nans: bool = field(default=False, metadata=STATIC)  # under `jax_debug_nans`

    def on(self, sample: Sample | None) -> "Evaluator":
        """The same objectives as their means over a sample, or with `None` exact."""
        return replace(self, sample=sample)

    def on_mesh(self, mesh: Mesh | None) -> "Evaluator":
        """With any data split among the devices. By default the mesh is the one that holds it."""
        if not isinstance(self.source, Rows):
            return replace(self, mesh=mesh)
        if (mesh := devices.mesh_for(self.source.data, mesh)) is None:
            return self
        source = replace(self.source, data=devices.split_rows(self.source.data, mesh))
        return replace(self, source=source, mesh=mesh)

    def value(self, x: Array, batch: PyTree = None) -> Array:
        """F(x), with any penalty: on a mini-batch, or by default exact."""
        point = self.space.unravel(x)
        if batch is None and self.sample is not None:
            mean = self.sample.mean(self.source, partial(self.source.value, point))
            return self.penalised(mean, x)
        return self.penalised(self.source.value(point, batch), x)

    def differentiate(self, x: Array, batch: PyTree = None) -> tuple[Array, Array]:
        """F(x) and its Jacobian: on a mini-batch, or by default exact. The Jacobian is always
        finite, and leaves out any penalty."""
        if batch is None and self.sample is not None:
            return self.sample.mean(self.source, partial(self.differentiate, x))
        values, jacobian = self.differentiate_raw(x, batch)
        return self.penalised(values, x), repair(jacobian, keeps_nan=self.looks_for_nans)

    def differentiate_raw(self, x: Array, batch: PyTree = None) -> tuple[Array, Array]:
        """The user's functions, and their Jacobian just as JAX gives it."""
        if batch is None and self.sample is not None:
            return self.sample.mean(self.source, partial(self.differentiate_raw, x))
        return differentiate(devices.unpadded(self.source), self.space.unravel, x, batch)

    def weighted_gradient(self, x: Array, batch: PyTree, weights: Array) -> Array:
        """Σ weights[i] ∇fᵢ(x) on a mini-batch, in one backward pass: shape (n,)."""

        def weighted_sum(x: Array) -> Array:
            return jnp.sum(weights * self.source.value(self.space.unravel(x), batch))

        return repair(with_jacobian(weighted_sum, x)[1], keeps_nan=self.looks_for_nans)

    def penalised(self, values: Array, x: Array) -> Array:
        return (values + self.space.penalty(x)).astype(self.space.dtype)


def repair(jacobian: Array, keeps_nan: bool = False) -> Array:
    """Zero for each NaN, unless it `keeps_nan`; and for each infinity the largest finite entry of
    its row, or one."""
    finite = jnp.isfinite(jacobian)
    largest = jnp.max(jnp.where(finite, jnp.abs(jacobian), 0), axis=-1, keepdims=True)
    steep = jnp.sign(jacobian) * jnp.where(largest > 0, largest, 1)
    repaired = jnp.where(finite, jacobian, steep)
    return repaired if keeps_nan else jnp.where(jnp.isnan(jacobian), 0, repaired)


def is_undefined(jacobian: Array) -> Array:
    """Whether the whole Jacobian is NaN, so that its `repair` says nothing about the point."""
    return jnp.isnan(jacobian).all()


class Drawn(NamedTuple):
    """What one mini-batch gives."""

    value: Array  # the objectives on it,
    jacobian: Array  # and their gradients gᵢ
    sizes: Array | None  # that each objective's batch really had; `None` for exact gradients
    memory: PyTree  # of the rule for the sizes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedBatches:
    """Mini-batches of a fixed size for each objective, as by default. The other kinds, such as the
    growing ones of section 5.3, are in `_descent/` and have the same methods."""

    sizes: tuple[int, ...] | None = field(metadata=STATIC)  # `None` for exact gradients
    is_unbiased, varies = True, False

    def init(self, space: Space) -> None:
        """What it remembers at first."""

    def differentiate(
        self, evaluator: Evaluator, x: Array, k: Array, alpha: Array, memory: None, seed: Seed
    ) -> Drawn:
        """Draw the mini-batch of a `seed`, and differentiate the objectives on it at `x`. The
        step's number `k` and its size `alpha` matter only to the other kinds."""
        source, sizes = evaluator.source, self.sizes or ()
        if self.is_one_batch(source):
            value, jacobian = evaluator.differentiate(x, self.batch(source, seed))
        else:
            by_size = {
                b: evaluator.differentiate(x, source.draw(seed, b)) for b in sorted({*sizes})
            }
            value, jacobian = (
                jnp.stack([by_size[size][part][i] for i, size in enumerate(sizes)])
                for part in range(2)
            )
        return Drawn(value, jacobian, self.used(source), None)

    def is_one_batch(self, source: Source) -> bool:
        """If not, one function gives all the objectives, and is called for each size."""
        return self.sizes is None or len(set(self.sizes)) == 1 or isinstance(source, Groups)

    def batch(self, source: Source, seed: Seed) -> PyTree:
        """Rows drawn with replacement, or a sampler's keys."""
        if self.sizes is None:
            return None
        if isinstance(source, Groups):
            return source.draw(seed, self.sizes)
        return source.draw(seed, self.sizes[0])

    def used(self, source: Source) -> Array | None:
        """The sizes, shape (m,), where none is larger than its group of rows."""
        if self.sizes is None:
            return None
        return jnp.asarray(np.minimum(self.sizes, source.rows or self.sizes), jnp.int32)

    @property
    def at_once(self) -> int:
        """The most samples that are evaluated side by side."""
        return max(self.sizes or [1])
