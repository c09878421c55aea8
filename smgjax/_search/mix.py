"""A round's proposals: each kind makes its share, from parents drawn where the front is sparse."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smgjax._maths import random
from smgjax._maths.fusion import once
from smgjax._maths.normalisation import Normalisation
from smgjax._problem.space import Space
from smgjax._search.sites import on_curve, on_surface
from smgjax._search.swaps import Runs
from smgjax.archives import Archive
from smgjax.proposals import Parents, restart

SWAP_EVERY = 4  # proposals. It is even, since a tour of choices takes the odd ones


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mix:
    kinds: tuple[Any, ...]
    counts: tuple[int, ...] = field(metadata={"static": True})  # the proposals of each
    runs: Runs | None = None  # of items, whose swaps take the place of some proposals

    def _positions(self, seed: Array, dtype: Any) -> Array:
        """From 0 to 1. Each kind has one in every equal part."""
        part = np.concatenate([np.arange(count) for count in self.counts]).astype(dtype)
        parts = np.repeat(self.counts, self.counts).astype(dtype)
        return (part + random.uniform(seed, part.shape, dtype)) / parts

    def propose(self, space: Space, archive: Archive, seed: Array) -> tuple[Array, Array, Array]:
        """Projected points in the order of their kinds, the objectives that each aims at, and its
        parent's row in the list."""
        position_seed, site_seed, *seeds = random.split(seed, 2 + len(self.kinds))
        position = self._positions(position_seed, space.dtype)
        f = Normalisation.of(archive.f, archive.size)(archive.f)
        sites = (on_curve if space.m == 2 else on_surface)(f, archive.size, position, site_seed)

        def made(kind: Any, start: int, stop: int, seed: Array) -> tuple[Array, Array]:
            columns = (column[start:stop] for column in (*sites, position))
            parents = Parents(archive, *columns, *space.box, space.x0)  # type: ignore[call-arg]
            found = kind(parents, random.as_key(seed))
            x, aim = found if isinstance(found, tuple) else (found, parents.f)
            return x.astype(space.dtype), aim.astype(space.dtype)

        def from_list() -> tuple[Array, ...]:
            edges = np.cumsum([0, *self.counts]).tolist()
            blocks = map(made, self.kinds, edges, edges[1:], seeds)
            x, aim = jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)
            if self.runs is None:
                return x, aim
            some, seed = slice(None, None, SWAP_EVERY), random.twin(site_seed)
            parent = sites[0][some]
            swapped, is_swap = self.runs.swapped(space, archive.x[parent], seed)
            pairs = (x, swapped), (aim, archive.f[parent])
            return tuple(a.at[some].set(jnp.where(is_swap[:, None], b, a[some])) for a, b in pairs)

        def from_nothing() -> tuple[Array, Array]:
            x, aim = made(restart, 0, len(position), seeds[0])
            return x.at[0].set(space.x0), aim

        x, aim = lax.cond(archive.size > 0, from_list, from_nothing)
        return once(jax.vmap(space.project)(x)), aim, sites[0]
