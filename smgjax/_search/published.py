"""The parts that make the loop Liu and Vicente's Algorithm 2, PF-SMG or PF-MG."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._descent.step import step
from smgjax._maths import archive as archives
from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.dominance import compact, sort
from smgjax._maths.status import Status
from smgjax._problem.flat import Flat
from smgjax._search.loop import STATIC, Candidates, State, evaluate

STARTS = 30
STEPS = 2  # the paper's q


def largest_hole(values: Array, size: Array) -> Array:
    """The indices of the two points on either side of the widest gap in the first `size` values."""
    ordered = sort(values)
    gaps = jnp.where(jnp.arange(1, len(values)) < size, jnp.diff(ordered), -1)
    ends = jnp.minimum(jnp.argmax(gaps) + jnp.arange(2), size - 1)
    return jnp.argmax(values == ordered[ends][:, None], axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Published:
    """Perturb the ends of the largest holes, then take `STEPS` steps from every point."""

    step_sizes: Array  # one per iteration
    radius: Any
    repeats: int = field(metadata=STATIC)  # the paper's p
    perturbed: int = field(metadata=STATIC)  # the paper's r
    batch_size: int | None = field(metadata=STATIC)  # None for exact gradients
    max_points: int = field(metadata=STATIC)
    capacity: int = field(metadata=STATIC)
    iterations_per_round = STEPS

    @property
    def rounds(self) -> int:
        return len(self.step_sizes) // STEPS

    def settings(self) -> dict[str, Any]:
        return {
            "solver or capacity": (self.capacity, self.max_points, self.repeats),
            "step_size or max_iterations": self.step_sizes,
            "radius": self.radius,
            "batch_size": self.batch_size,
        }

    def memory(self, flat: Flat) -> dict[str, int]:
        each = flat.dtype.itemsize * (4 * flat.n + 64)
        return {f"Lower max_points from {self.max_points:,}, or capacity.": self.capacity * each}

    def _running(self, archive: Archive) -> Archive:
        """The rows that can be live in a run that has not stopped."""
        most = self.max_points - 1
        return Archive(archive.x[:most], archive.f[:most], archive.size)

    def init(self, flat: Flat, seed: Array) -> tuple[Archive, None, int]:
        low, high = flat.box()
        x = low + (high - low) * random.uniform(seed, (STARTS, flat.n), flat.dtype)
        x = jax.vmap(flat.project)(x)
        f = evaluate(flat, x, STARTS)
        finite = jnp.isfinite(f).all(axis=1) & jnp.isfinite(x).all(axis=1)
        index = compact(finite, jnp.arange(STARTS))
        return archives.take(x, f, index, finite.sum(dtype=jnp.int32), self.capacity), None, STARTS

    def propose(self, flat: Flat, state: State, seed: Array) -> Array:
        x, f, size = self._running(state.archive)
        ends = jax.vmap(largest_hole, (1, None))(f, size).ravel()
        centres = jnp.repeat(x[ends], self.perturbed, axis=0)
        low, high = flat.box()
        noise = 2 * random.uniform(seed, centres.shape, flat.dtype) - 1
        return jax.vmap(flat.project)(
            centres + (self.radius * (high - low) * noise).astype(flat.dtype)
        )

    def descend(self, flat: Flat, state: State, proposals: Array, seed: Array) -> Candidates:
        sizes = lax.dynamic_slice_in_dim(self.step_sizes, STEPS * state.round, STEPS)

        def chain(x: Array, seed: Array) -> Array:
            def one(k: Array, x: Array) -> Array:
                batch = None
                if self.batch_size is not None:
                    batch = flat.source.draw(random.fold(seed, k), self.batch_size)
                return step(flat, x, flat.differentiate(x, batch)[1], sizes[k].astype(x.dtype))[0]

            return lax.fori_loop(0, STEPS, one, x)

        def from_point(row: tuple[Array, Array]) -> Array:
            # On data all points share each batch, which turns their gradients into matrix products.
            own = seed if flat.source.rows else random.fold(seed, row[1])
            return jax.vmap(lambda i: chain(row[0], random.fold(own, i)))(jnp.arange(self.repeats))

        starts = jnp.concatenate([proposals, self._running(state.archive).x])
        live = len(proposals) + state.archive.size
        ends = flat.map(from_point, (starts, jnp.arange(len(starts))), live, 64)
        x = jnp.concatenate([proposals, ends.reshape(-1, flat.n)])
        chains = self.repeats * live
        return Candidates(x, len(proposals) + chains, None, 0, STEPS * chains)

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return archives.merge(self._running(archive), x, f, self.capacity)

    def blind(self, state: State) -> bool:
        return False  # it keeps no gradients, and makes no claim to have converged

    def review(self, state: State, f: Array) -> tuple[None, Array]:
        size = state.archive.size
        return None, jnp.where(
            (size >= self.max_points) | (size == 0), Status.LIST_FULL, Status.RUNNING
        )
