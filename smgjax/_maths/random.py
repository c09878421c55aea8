"""Counter-based random numbers for the inside of the solvers' loops.

Each `jax.random` call site adds 0.3 to 0.5 s of compilation on a CPU, and a solver has dozens.
A draw here is an integer hash of a counter, which XLA fuses into whatever uses it. The hash is
two rounds of MurmurHash3's 32-bit finaliser, each keyed by one word of the seed.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from smgjax._maths.fusion import once
from smgjax._types import Int, Seed


def _mix(h: Array) -> Array:
    """MurmurHash3's finaliser. It is in `lax`, which traces several times faster than operators."""

    def folded(h: Array, shift: int) -> Array:
        return lax.bitwise_xor(h, lax.shift_right_logical(h, np.uint32(shift)))

    h = lax.mul(folded(h, 16), np.uint32(0x85EBCA6B))
    h = lax.mul(folded(h, 13), np.uint32(0xC2B2AE35))
    return folded(h, 16)


def _hash(seed: Seed, counter: Array) -> Array:
    seed = words(seed)
    first, second = (lax.index_in_dim(seed, i, keepdims=False) for i in range(2))
    once_mixed = _mix(lax.add(lax.mul(counter, np.uint32(0x9E3779B9)), first))
    return _mix(lax.bitwise_xor(once_mixed, second))


def check_key(key: Any) -> None:
    """Raise unless `key` is a single JAX key, new-style or old."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (key.shape == () if typed else dtype == np.uint32 and key.shape in ((2,), (4,))):
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0), not {key!r}. "
            "For several keys, call the solver under jax.vmap."
        )


def words(key: Array) -> Array:
    """A JAX key as plain integers, which an old-style key already is."""
    return jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key


def seed(key: Array) -> Seed:
    """The two 32-bit words that stand for a JAX key."""
    return _hash(words(key), jnp.arange(2, dtype=jnp.uint32) + np.uint32(0x7F000000))


def fold(seed: Seed, index: Int) -> Seed:
    """An independent seed for each index. Its counters lie apart from those of `bits`."""
    counter = 2 * jnp.asarray(index).astype(jnp.uint32) + jnp.arange(2, dtype=jnp.uint32)
    return once(_hash(seed, ~counter))


def successor(seed: Seed) -> Seed:
    """The next seed of a chain, independent of this one's draws and of its folds for any row."""
    return fold(seed, 2**30 - 1)


def twin(seed: Seed) -> Seed:
    """The seed of another mini-batch, independent of this one's."""
    return fold(seed, 2**30)


class Draws(NamedTuple):
    """The random numbers of one step: those of a seed, with each of `indices` folded in."""

    seed: Seed
    indices: tuple[Int, ...] = ()

    def seed_for(self, row: Array | None) -> Seed:
        """The seed of the point in this `row` of a list, or with `None` one for all points."""
        return reduce(fold, self.indices if row is None else (row, *self.indices), self.seed)


def bits(seed: Seed, shape: tuple[int, ...], first: Array | None = None) -> Array:
    """Random 32-bit words. A shorter draw is the start of a longer one, whose rows from `first` on
    can be had alone."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    if first is not None:
        counter += (first * math.prod(shape[1:])).astype(jnp.uint32)
    return _hash(seed, counter)


def split(seed: Seed, count: int, first: Array | None = None) -> Array:
    """`count` independent seeds, shape (count, 2), in one kernel. `first` is as in `bits`."""
    return once(bits(seed, (count, 2), first))


def uniform(seed: Seed, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform on [0, 1), with 24 random bits."""
    return once((bits(seed, shape) >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24)


def integers(seed: Seed, shape: tuple[int, ...], limit: Int, first: Array | None = None) -> Array:
    """Uniform on 0 .. limit - 1."""
    return (bits(seed, shape, first) % jnp.asarray(limit).astype(jnp.uint32)).astype(jnp.int32)


def key_type() -> jax.ShapeDtypeStruct:
    """The shape and type of what `as_key` returns, for tracing a user's function."""
    return jax.eval_shape(as_key, jax.ShapeDtypeStruct((2,), jnp.uint32))


def as_key(raw: Seed) -> Array:
    """A JAX key for a user's function. The functions here take one as they do a seed."""
    return jax.random.wrap_key_data(raw, impl="threefry2x32")
