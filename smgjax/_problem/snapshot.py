"""A user's function as it was at one moment, whatever happens later to the names that it reads."""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef
from jax.typing import ArrayLike

from smgjax._maths import settings
from smgjax._problem import variables
from smgjax._problem.program import Program, trace
from smgjax._types import PyTree

Signature = tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]  # a pytree's structure and leaves


def _signature(tree: PyTree) -> Signature:
    leaves, structure = jax.tree.flatten(tree)
    types = (a if isinstance(a, jax.ShapeDtypeStruct) else jax.typeof(a) for a in leaves)
    return structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types)


def _equal(first: list[Array], second: list[Array]) -> bool:
    """Whether these are known to be the same arrays. A tracer is known to equal only itself."""

    def equal(a: Array, b: Array) -> bool:
        try:
            return a is b or (a.dtype == b.dtype and np.array_equal(np.asarray(a), np.asarray(b)))
        except TypeError:
            return False

    return len(first) == len(second) and all(map(equal, first, second))


@dataclass(frozen=True)
class _Origin:
    """What is needed to trace the user's function again. It takes no part in comparisons, and so in
    none of `jit`'s lookups."""

    function: PyTreeDef = field(compare=False)  # of a `Partial`, without its bound arguments
    lift_numbers: bool = field(compare=False)
    named: bool = field(compare=False)
    precision: str = field(compare=False)  # of matrix products, which the operations record
    # By signature: a snapshot, and the constants from which its own derive, if they differ.
    retraced: dict[Signature, tuple["Snapshot", list[Array] | None]] = field(
        compare=False, default_factory=dict
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Snapshot:
    """A callable pytree: its leaves are the function's numbers, and its structure the operations.

    Two snapshots of functions that differ only in their numbers share all compiled code.
    """

    bound: list[Array]  # the arguments that a `jax.tree_util.Partial` had bound
    constants: list[Array]  # what the function closed over
    program: Program = field(metadata={"static": True})
    takes: Signature = field(metadata={"static": True})
    returns: Signature = field(metadata={"static": True})
    origin: _Origin = field(metadata={"static": True})
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})  # of its results

    @property
    def shapes(self) -> PyTree:
        """What it returns, with a shape and a type in place of each array."""
        return jax.tree.unflatten(*self.returns)

    def accepts(self, *args: PyTree) -> bool:
        """Whether `args` have the structure, shapes and dtypes for which it was traced."""
        return _signature(args) == self.takes

    def __call__(self, *args: PyTree) -> PyTree:
        if self.accepts(*args):
            leaves = self.program.run(*jax.tree.leaves(args), *self.bound, *self.constants)
            return jax.tree.unflatten(self.returns[0], leaves)
        if (adapted := self.for_shapes(*args)) is not None:
            return adapted(*args)
        wanted = jax.tree.unflatten(*self.takes)
        if jax.tree.map(jnp.shape, args) != jax.tree.map(lambda a: a.shape, wanted):
            raise ValueError(
                "The function has changed since the Problem was built, so it takes only the shapes "
                f"that it took then, {jax.tree.map(lambda a: a.shape, wanted)}. Build it again."
            )
        return self(*jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), args, wanted))

    @settings.own()
    def _retake(self, signature: Signature) -> "Snapshot":
        """Trace the user's function, as it is now, for arguments of this signature."""
        function = jax.tree.unflatten(self.origin.function, self.bound)
        args, origin = jax.tree.unflatten(*signature), self.origin
        with jax.default_matmul_precision(origin.precision):
            return snapshot(function, *args, lift_numbers=origin.lift_numbers, named=origin.named)

    def _unchanged(self) -> "Snapshot | None":
        """A new snapshot of the function, if its operations are still the same."""
        try:
            now = self._retake(self.takes)
        except Exception:  # it once ran on these shapes, so it has changed
            return None
        is_same = now.program.outline == self.program.outline and now.names == self.names
        return now if is_same else None

    def is_current(self) -> bool:
        """Whether the user's function still has these operations and numbers."""
        now = self._unchanged()
        return now is not None and _equal(now.constants, self.constants)

    def for_types(self, convert: Callable[[Any], Any]) -> "Snapshot":
        """The user's function as it is now, for arguments of other dtypes. `convert` maps an array,
        or its `jax.ShapeDtypeStruct`, to the new one."""
        (structure, types), bound = self.takes, list(map(convert, self.bound))
        return replace(self, bound=bound)._retake((structure, tuple(map(convert, types))))

    def for_shapes(self, *args: PyTree) -> "Snapshot | None":
        """The same function for arguments of other shapes, or `None` if it can no longer be had.

        It has to be traced again, so it must not have changed in any way that this snapshot's
        own constants do not undo.
        """
        signature, known = _signature(args), self.origin.retraced
        if signature not in known:
            if (now := self._unchanged()) is None:
                return None
            other = replace(self._retake(signature), bound=[])
            # Constants that follow the shapes, such as np.arange(len(batch)), cannot be swapped.
            same = _equal(other.constants, now.constants)
            known[signature] = other, None if same else now.constants
        other, derived_from = known[signature]
        if derived_from is None:
            return replace(other, bound=self.bound, constants=self.constants)
        return replace(other, bound=self.bound) if _equal(derived_from, self.constants) else None

    def __deepcopy__(self, memo: dict[int, object]) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the user's function with this snapshot's numbers, since a trace cannot be."""
        if self._unchanged() is None:
            raise pickle.PicklingError(
                "The function has changed since the Problem was built: build it again to pickle it."
            )
        function = jax.tree.unflatten(self.origin.function, self.bound)
        args = jax.tree.map(lambda a: _Type(a.shape, a.dtype), jax.tree.unflatten(*self.takes))
        origin = self.origin
        options = origin.named, origin.precision
        return _restore, (function, args, origin.lift_numbers, self.constants, *options)


def is_snapshot(node: object) -> bool:
    return isinstance(node, Snapshot)


def snapshots_in(tree: PyTree) -> list[Snapshot]:
    """The user's functions in a pytree, such as a problem, in the order of its leaves."""
    return list(filter(is_snapshot, jax.tree.leaves(tree, is_snapshot)))


@dataclass(frozen=True)
class _Type:
    """A shape and dtype for pickles: `jax.ShapeDtypeStruct` does not load in every JAX version."""

    shape: tuple[int, ...]
    dtype: np.dtype


@settings.own()
def _restore(
    function: Callable[..., PyTree],
    args: PyTree,
    lift_numbers: bool,
    constants: list[Array],
    named: bool = False,
    precision: str | None = None,
) -> Snapshot:
    """Unpickle a snapshot: trace the function again, and use the saved constants if they fit."""
    args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
    with jax.default_matmul_precision(precision or settings.precision()):
        fresh = snapshot(function, *args, lift_numbers=lift_numbers, named=named)
    fits = _signature(constants) == _signature(fresh.constants)
    return replace(fresh, constants=constants) if fits else fresh


def names_of(named: Mapping[Any, object]) -> tuple[str, ...]:
    """The keys of a dict as names of objectives. Raises unless all are strings."""
    if not all(isinstance(key, str) for key in named):
        raise ValueError(f"The keys of a dict are taken as names: give strings, not {list(named)}.")
    return tuple(map(str.__str__, named))


def _undecorated(function: Callable[..., Any]) -> Callable[..., Any]:
    if isinstance(function, partial):
        inner = getattr(function.func, "fun", function.func)  # `Partial` boxes a `partial` so
        return partial(_undecorated(inner), *function.args, **function.keywords)
    inner = inspect.unwrap(function, stop=lambda f: isinstance(f, partial))
    return _undecorated(inner) if isinstance(inner, partial) else inner


def _as_written(
    names: tuple[str, ...], function: Callable[..., PyTree], args: Sequence[PyTree]
) -> tuple[str, ...]:
    """The names in the order that the user wrote them. A decorator such as `jax.jit` sorts a dict's
    keys, so this asks the function that it wraps."""
    written: list[str] = []
    if list(names) == sorted(names):
        with suppress(Exception):  # the decorator may have changed the arguments or the result
            jax.eval_shape(lambda: written.extend(_undecorated(function)(*args).keys()))
    return tuple(written) if set(written) == set(names) else names


def snapshot(
    function: Callable[..., PyTree], *args: PyTree, lift_numbers: bool = True, named: bool = False
) -> Snapshot:
    """`function` as it is now, for arguments shaped like `args`. This traces, and compiles nothing.

    With `lift_numbers`, another Python float in the function is no reason to compile again.
    `named` is for objectives. They get a model just as the user gave it, and a dict that they
    return becomes a tuple in the order written, and gives `names`.
    """
    bound, structure = jax.tree.flatten(
        function if isinstance(function, Partial) else Partial(function)
    )
    takes, names = _signature(args), None

    def call(*given: PyTree) -> PyTree:
        nonlocal names
        living = jax.tree.unflatten(structure, given[-1])
        arguments = variables.as_given(given[:-1]) if named else given[:-1]
        result = living(*arguments)
        if not named or not isinstance(result, Mapping):
            return result
        names = _as_written(names_of(result), living, arguments)
        return tuple(result[name] for name in names)

    program, constants, returned = trace(
        call, *jax.tree.unflatten(*takes), bound, lift_numbers=lift_numbers
    )
    with jax.ensure_compile_time_eval():
        bound, constants = jax.tree.map(_on_device, (bound, constants))
    origin = _Origin(structure, lift_numbers, named, settings.precision())
    return Snapshot(bound, constants, program, takes, _signature(returned), origin, names)


def _on_device(leaf: ArrayLike) -> Array:
    if isinstance(leaf, Array):
        return leaf
    return jax.device_put(leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
