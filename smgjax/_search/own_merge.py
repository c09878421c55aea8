"""A user's rule for the list, made to keep the promises that the search relies on."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smgjax._maths.dominance import finite
from smgjax._types import PyTree
from smgjax.archives import Archive, are_equal, join, keep


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnMerge:
    rule: Any
    candidates: int = field(metadata={"static": True})  # of a round, for which it was traced

    def __call__(self, archive: Archive, rows: PyTree, f: Array) -> Archive:
        """The rule sees only the variables, the first leaf of `rows`. Whatever else travels with a
        point is found again afterwards, by those variables."""
        listed, (x, *others) = jax.tree.leaves(archive.x)[0], jax.tree.leaves(rows)
        merged = self._merge(archive._replace(x=listed), x, f)
        if others:
            is_live = jnp.concatenate([archive.mask, finite(f)])
            origin = (are_equal(merged.x, join(listed, x)) & is_live).argmax(axis=1)
            others = [a[origin] for a in jax.tree.leaves(join(archive.x, rows))[1:]]
        return merged._replace(x=jax.tree.unflatten(jax.tree.structure(rows), [merged.x, *others]))

    def _merge(self, archive: Archive, x: Array, f: Array) -> Archive:
        """Any number of points, in blocks of that many."""

        def in_blocks(rows: Array, filler: float) -> Array:
            rows = jnp.pad(rows, ((0, -len(f) % self.candidates), (0, 0)), constant_values=filler)
            return rows.reshape(-1, self.candidates, rows.shape[1])

        return lax.scan(self._merge_block, archive, (in_blocks(x, 0), in_blocks(f, jnp.inf)))[0]

    def _merge_block(self, archive: Archive, block: tuple[Array, Array]) -> tuple[Archive, None]:
        """The rule's list is sorted and rid of what is not finite, as ours are."""
        x, f, size = self.rule(archive, *block)
        x, f = x.astype(archive.x.dtype), f.astype(archive.f.dtype)
        is_point = (jnp.arange(len(f)) < size) & finite(f) & jnp.isfinite(x).all(axis=1)
        order = jnp.argsort(jnp.where(is_point, f[:, 0], jnp.inf))
        return keep(x[order], f[order], is_point[order]), None
