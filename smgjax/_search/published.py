"""Liu and Vicente's Algorithm 2, PF-SMG or PF-MG."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smgjax._descent.step import step
from smgjax._maths import archive as archives
from smgjax._maths import random
from smgjax._maths.archive import Archive
from smgjax._maths.chunks import map_rows
from smgjax._maths.dominance import compact, sort
from smgjax._maths.status import Status
from smgjax._problem.evaluator import Ask, Batch, Evaluator
from smgjax._problem.space import Space
from smgjax._search.loop import (
    STATIC,
    Candidates,
    OnTrueValues,
    State,
    end_round,
    first_state,
    values,
)
from smgjax._search.runner import Runner

STARTS = 30  # the length of the paper's first list
STEPS = 2  # the paper's q
MERGES = {"weak": archives.merge, "strict": archives.merge_strictly}


def largest_hole(values: Array, size: Array) -> Array:
    """The indices of the two points on either side of the widest gap in the first `size` values."""
    ordered = sort(values)
    gaps = jnp.where(jnp.arange(1, len(values)) < size, jnp.diff(ordered), -1)
    ends = jnp.minimum(jnp.argmax(gaps) + jnp.arange(2), size - 1)
    return jnp.argmax(values == ordered[ends][:, None], axis=1)


def _random_starts(space: Space, key: Array) -> Array:
    low, high = space.box
    shares = random.uniform(random.fold(random.seed(key), 0), (STARTS, space.n), space.dtype)
    return jax.vmap(space.project)(low + (high - low) * shares)


class Chains(NamedTuple):
    """The SMG runs of one round."""

    starts: Array  # the perturbed points, then the list
    live: Array  # how many of those are points
    ends: Array  # shape (starts, repeats, n)
    step_sizes: Array
    seed: Array


def _step_each(space: Space, x: Array, jacobians: Array, count: Array, sizes: Array, k: Any) -> Any:
    def one(row: tuple[Array, Array]) -> Array:
        return step(space, *row, sizes[k])[0]

    return map_rows(one, (x, jacobians), count, space.widths.live_chunk)


def _record(ends: Array, repeat: Any, x: Array) -> Array:
    return ends.at[:, repeat].set(x)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Published(OnTrueValues):
    """Perturb the ends of the largest holes, then take `STEPS` steps from every point."""

    step_sizes: Array  # one per iteration
    radius: Any
    repeats: int = field(metadata=STATIC)  # the paper's p
    perturbed: int = field(metadata=STATIC)  # the paper's r
    batch_size: int | None = field(metadata=STATIC)  # None for exact gradients
    max_points: int = field(metadata=STATIC)
    capacity: int = field(metadata=STATIC)
    dominance: str = field(default="weak", metadata=STATIC)  # the kind that removes a point
    iterations_per_round = STEPS
    functions = None

    @property
    def rounds(self) -> int:
        return len(self.step_sizes) // STEPS

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        return (self.batch_size or 1,)

    def bytes_needed(self, space: Space) -> dict[str, int]:
        copies_of_x, sorting = 4, 64  # numbers that each row of the list takes, roughly
        numbers = self.capacity * (copies_of_x * space.n + sorting)
        numbers += self.max_points * space.m * space.n  # the Jacobians
        advice = f"Lower max_points from {self.max_points:,}, or capacity."
        return {advice: numbers * space.dtype.itemsize}

    def begin(self, run: Runner, evaluator: Evaluator, key: Array) -> State:
        x = run(_random_starts, evaluator.space, key)
        return run(Published._first_list, self, x, values(run, evaluator, x), key)

    def _first_list(self, x: Array, f: Array, key: Array) -> State:
        finite = jnp.isfinite(f).all(axis=1) & jnp.isfinite(x).all(axis=1)
        index = compact(finite, jnp.arange(STARTS))
        archive = archives.take(x, f, index, finite.sum(dtype=jnp.int32), self.capacity)
        return first_state(archive, memory=None, key=key, evaluations=STARTS)

    def advance(self, run: Runner, evaluator: Evaluator, state: State, most: Any) -> State:
        chains = run(Published._plan, self, evaluator.space, state)
        # On data all points share each batch, which turns their gradients into matrix products.
        shared = evaluator.source.rows is not None

        def one_repeat(repeat: Any, ends: Array) -> Array:
            def one_step(k: Any, x: Array) -> Array:
                batch = None
                if self.batch_size is not None:
                    batch = Batch(chains.seed, self.batch_size, shared, index=(repeat, k))
                ask = Ask(x, chains.live, jacobians=True, batch=batch)
                told = run(Evaluator.tell, evaluator, ask).jacobian
                return run(_step_each, evaluator.space, x, told, chains.live, chains.step_sizes, k)

            return run(_record, ends, repeat, run.repeat(STEPS, one_step, chains.starts))

        chains = chains._replace(ends=run.repeat(self.repeats, one_repeat, chains.ends))
        x, count, gradients = run(Published._new_points, self, chains)
        f = values(run, evaluator, x, count)
        found = Candidates(x=(x,), f=(f,), evaluations=count, gradients=gradients)
        return run(end_round, self, state, found)

    def _running(self, archive: Archive) -> Archive:
        """The rows that can be live in a run that has not stopped."""
        most = self.max_points - 1
        return Archive(archive.x[:most], archive.f[:most], archive.size)

    def _perturb(self, space: Space, archive: Archive, seed: Array) -> Array:
        """Points around both ends of the largest hole along each objective."""
        ends = jax.vmap(largest_hole, (1, None))(archive.f, archive.size).ravel()
        centres = jnp.repeat(archive.x[ends], self.perturbed, axis=0)
        low, high = space.box
        noise = 2 * random.uniform(seed, centres.shape, space.dtype) - 1
        offsets = (self.radius * (high - low) * noise).astype(space.dtype)
        return jax.vmap(space.project)(centres + offsets)

    def _plan(self, space: Space, state: State) -> Chains:
        archive, seed = self._running(state.archive), random.fold(state.seed, state.round)
        perturbed = self._perturb(space, archive, random.fold(seed, 0))
        starts = jnp.concatenate([perturbed, archive.x])
        return Chains(
            starts=starts,
            live=len(perturbed) + archive.size,
            ends=jnp.zeros((len(starts), self.repeats, space.n), space.dtype),
            step_sizes=self.step_sizes[STEPS * state.round + jnp.arange(STEPS)].astype(space.dtype),
            seed=random.fold(seed, 1),
        )

    def _new_points(self, chains: Chains) -> tuple[Array, Array, Array]:
        """The perturbed points and the chains' ends, their number, and the gradients spent."""
        perturbed = chains.starts[: 1 - self.max_points]
        x = jnp.concatenate([perturbed, chains.ends.reshape(-1, perturbed.shape[1])])
        ended = self.repeats * chains.live
        return x, len(perturbed) + ended, STEPS * ended

    def merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        return MERGES[self.dominance](self._running(archive), x, f, self.capacity)

    def review(self, state: State, f: Array) -> tuple[None, Array]:
        stops = (state.archive.size >= self.max_points) | (state.archive.size == 0)
        return None, jnp.where(stops, Status.LIST_FULL, Status.RUNNING)

    def lacks_gradient(self, space: Space, state: State) -> bool:
        return False  # it keeps no gradients, and makes no claim to have converged
