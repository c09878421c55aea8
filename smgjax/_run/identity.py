"""What tells one run from another, for its checkpoint."""

import re
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.typing import ArrayLike

from smgjax._host import programs
from smgjax._maths import random, settings
from smgjax._problem.constraints import Constraints
from smgjax._problem.evaluator import Evaluator
from smgjax._problem.problem import Problem
from smgjax._problem.snapshot import is_snapshot, snapshots_in
from smgjax._problem.sources import SharedRows
from smgjax._problem.space import Space
from smgjax._types import PyTree

PROBES = 8  # points at which the objectives, and the projections, are tried again
_REACHES = (0.1, 100)  # of the probes of a projection, in boxes: from inside a set to far outside
# Values agree to this share of the front's range, or to a long sum's rounding error in ulps.
_SHARE_OF_RANGE, _ULPS = 1e-4, 32


@settings.jit
def _hash_in_place(array: Array) -> Array:
    """Hash an array of which no process holds all: the sum of its words, weighted by position."""
    words = jax.lax.bitcast_convert_type(array.astype(jnp.float32), jnp.uint32)
    weights = random.bits(jnp.zeros(2, jnp.uint32), array.shape) | 1
    return jnp.sum((words ^ (words >> 16)) * weights, dtype=jnp.uint32)


def checksums(tree: PyTree) -> str:
    """A checksum of each array, in an order that does not depend on their containers."""

    def checksum(leaf: Any) -> str:
        if isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            return f"{int(_hash_in_place(leaf)):08x}"
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        return f"{zlib.crc32(array.reshape(-1).view(np.uint8).data):08x}"

    return " ".join(sorted(map(checksum, jax.tree.leaves(tree))))


def of_problem(problem: Problem) -> str:
    """A problem's fingerprint: its kind, and checksums of the user's x0, boxes and data."""
    name = "Dataset" if isinstance(problem.source, SharedRows) else type(problem.source).__name__
    kind = f"{name} {problem.num_objectives} {len(problem.projections)}"
    if problem.constraints is not None:
        kind += f" {len(problem.constraints.labels)} {problem.constraints.is_equality.sum()}"
    if problem.source.maximize or problem.choices is not None:
        # Stored checkpoints hold this text's checksum, so the `repr` of `Choices` must not change.
        kind += f" {zlib.crc32(repr((problem.source.maximize, problem.choices)).encode()):08x}"
    given = [a for a in jax.tree.leaves(problem, is_snapshot) if not is_snapshot(a)]
    return f"{kind} {checksums(given)}"


def of_arrays(problem: Problem) -> str:
    """Checksums of x0, the boxes and the data, in order. `of_problem` sorts its own, as stored
    files have them, so it misses arrays that change places."""
    data = getattr(problem.source, "data", None)
    arrays = problem.x0, problem.lower, problem.upper, problem.region, data
    return " ".join(map(checksums, jax.tree.leaves(arrays)))


def _unprinted(outline: object) -> Iterator[str]:
    """The arrays and primitives in a program's outline. Its text leaves out some of both: what a
    jitted function keeps inside a loop, and the rules of a custom derivative."""
    if isinstance(outline, tuple):
        for part in outline:
            yield from _unprinted(part)
    elif isinstance(outline, bytes):
        yield f"{zlib.crc32(outline):08x}"
    elif isinstance(outline, Primitive):
        yield outline.name


def of_code(problem: Problem | None, parts: PyTree) -> str:
    """Checksums of the functions of a problem and of an algorithm's parts, and of all their
    numbers. Unlike the user's inputs, these may change with the version of JAX or with a library's
    rounding."""
    tree = problem, parts
    traced = [function.program for function in snapshots_in(tree)]
    text = "".join(each.text + "".join(_unprinted(each.outline)) for each in traced)
    text += re.sub(r"0x[0-9a-f]+", "", str(jax.tree.structure(parts, is_snapshot)))  # names ours
    numbers = " ".join(map(checksums, jax.tree.leaves(tree)))  # in order: they may change places
    return f"{zlib.crc32(text.encode()):08x} {zlib.crc32(numbers.encode()):08x}"


@programs.jit
def projected_probes(space: Space) -> Array:
    """Where the projections send some fixed points, near and far: this tells sets apart."""
    offsets = random.uniform(jnp.zeros(2, jnp.uint32), (PROBES, space.n), space.dtype) - 0.5
    reach = np.geomspace(*_REACHES, PROBES, dtype=space.dtype)[:, None]
    return jax.vmap(space.project)(space.x0 + reach * space.scale * offsets) / space.scale / reach


def _points_in_box(space: Space) -> Array:
    low, high = space.box
    shares = random.uniform(jnp.zeros(2, jnp.uint32), (PROBES, space.n), space.dtype)
    return low + (high - low) * shares


@programs.jit
def constraint_probes(constraints: Constraints, space: Space) -> Array:
    """The constraints' values at some fixed points of the box."""
    return jax.vmap(lambda x: constraints.value(space.unravel(x)))(_points_in_box(space))


@programs.jit
def objective_probes(evaluator: Evaluator) -> Array:
    """The objectives at some fixed points of the feasible set, shape (PROBES, m)."""
    space = evaluator.space
    return jax.lax.map(lambda x: evaluator.value(space.project(x)), _points_in_box(space))


def same_option(stored: Any, given: Any) -> bool:
    """Whether two values of an option agree. Text must be equal; numbers, such as those of a
    schedule, may differ by rounding."""
    if any(value is None or isinstance(value, str) for value in (stored, given)):
        return type(stored) is type(given) and stored == given
    alike = np.shape(stored) == np.shape(given)
    return alike and np.allclose(stored, given, rtol=1e-5, atol=0, equal_nan=True)


def same_set(stored: ArrayLike, given: Any) -> bool:
    """Whether two results of `projected_probes` agree, as far as a projection is accurate."""
    return np.allclose(stored, given, rtol=1e-4, atol=1e-6, equal_nan=True)


def same_values(stored: ArrayLike, given: ArrayLike, front: np.ndarray) -> bool:
    """Whether two sets of values agree, on the scale of a front and whatever its offset."""
    rounding = _ULPS * np.finfo(front.dtype).eps
    slack = _SHARE_OF_RANGE * np.ptp(front, axis=0)
    return bool(np.isclose(given, stored, rtol=rounding, atol=slack, equal_nan=True).all())
