"""The compiled programs that a process keeps: how one is made or loaded, and when it is dropped.

`jax.jit` keeps thousands, each with memory mappings of its own, and the compiler crashes once those
run out. Nor can it compile in the background, or take a program from disk without tracing it.
"""

import functools
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.backend
from jax.tree_util import PyTreeDef, tree_flatten

from smgjax._host import backend
from smgjax._host.shelf import Shelf
from smgjax._maths import settings

T = TypeVar("T")

MOST_PROGRAMS = 128  # a sampler's run takes about 35, and each further objective two to five
MOST_THREADS = 4  # that compile: tracing does not feed more


class Kept:
    """The programs that were used last. `jax.clear_caches` empties it."""

    def __init__(self) -> None:
        self._programs, self._lock = OrderedDict[Hashable, Any](), threading.Lock()
        jax.extend.backend.register_backend_cache(self, "smgjax")

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (found := self._programs.get(key)) is None:
                return None
            self._programs.move_to_end(found[0])  # by the very key, which is quick to compare
            return found[1]

    def put(self, key: Hashable, program: Any) -> Any:
        with self._lock:
            self._programs[key] = key, program
            while len(self._programs) > MOST_PROGRAMS:
                self._programs.popitem(last=False)
        return program

    def cache_clear(self) -> None:
        with self._lock:
            self._programs.clear()


kept = Kept()


Type = tuple[tuple[int, ...], Any, bool, bool]  # shape and dtype; whether weak, and on a device


class Absent:
    """What stands for an array that has not been computed."""

    def __init__(self, type: Type) -> None:
        self.type, self.shape, self.dtype = type, type[0], type[1]

    def __len__(self) -> int:
        return self.shape[0]


def _type(leaf: Any) -> Type:
    """JAX's own type will not do as a key: that of a loaded program's result has another hash."""
    if (aval := getattr(leaf, "aval", None)) is not None:  # `jax.typeof` takes ten times as long
        return aval.shape, aval.dtype, aval.weak_type, True
    if isinstance(leaf, Absent):
        return leaf.type
    aval = jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type, False


def signature(args: Any) -> tuple[list[Any], PyTreeDef, tuple[Type, ...]]:
    leaves, structure = tree_flatten(args)
    return leaves, structure, tuple(map(_type, leaves))


def jitted(function: Callable[..., Any], key: Hashable, args: Any, **options: Any) -> Any:
    """`jax.jit` of the function for these arguments, as one of the kept programs."""
    key = key, *signature(args)[1:]
    if (program := kept.get(key)) is None:
        program = kept.put(key, settings.jit(function, **options))
    return program


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose arguments hold a problem, and which so compiles again for each."""
    return wraps(function)(lambda *args: jitted(function, function, args)(*args))


class Outputs(NamedTuple):
    """Each array that a program returns takes time, so one that it was given goes around it."""

    structure: PyTreeDef
    places: list[int]  # of each leaf, among the inputs and then the results
    types: list[Type]  # of the results


@dataclass
class Program:
    """A function of arrays that lie on the default device. It may be yet to compile."""

    outputs: Outputs
    compile: Callable[[], Any]
    begun: Future[Any] | None = None  # in the background

    @cached_property
    def compiled(self) -> Any:
        """What the background dropped, or failed at, is compiled here."""
        found = None
        with suppress(Exception):
            found = self.begun and self.begun.result()
        found = found or self.compile()
        self.compile = lambda: found  # which lets the lowered program go
        return found

    def assembled(self, arrays: list[Any]) -> Any:
        return self.outputs.structure.unflatten([arrays[i] for i in self.outputs.places])

    def run(self, leaves: list[Any]) -> Any:
        return self.assembled(leaves + self.compiled(*leaves))

    def absent_results(self) -> list[Absent]:
        return list(map(Absent, self.outputs.types))


def _lowered(function: Any, structure: PyTreeDef, types: tuple[Any, ...]) -> tuple[Any, Outputs]:
    found: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        returned, out = tree_flatten(function(*structure.unflatten(leaves)))
        places = {id(a): i for i, a in enumerate(leaves) if types[i][-1]}
        results = list({id(a): a for a in returned if id(a) not in places}.values())
        places |= {id(a): len(leaves) + i for i, a in enumerate(results)}
        found[:] = out, [places[id(a)] for a in returned]
        return results

    flat.__name__ = function.__name__
    shapes = [jax.ShapeDtypeStruct(*each[:2], weak_type=each[2]) for each in types]
    traced = settings.jit(flat).trace(*shapes)
    results = [(a.shape, a.dtype, a.weak_type, True) for a in traced.jaxpr.out_avals]
    return traced.lower(), Outputs(found[0], found[1], results)


@functools.cache
def _counts(setting: str) -> bool:
    """All of JAX's settings count as changing a program, but those of its logs and its cache, and
    the rules of promotion, which are the same for every stage."""
    return not {"cache", "log", "logging", "promotion"} & set(setting.split("_"))


@dataclass
class Maker:
    """Makes programs under JAX's present settings."""

    settings: str
    background: Executor | None = None

    @staticmethod
    def for_arrays(given: Any) -> "Maker | None":
        """`None` if some lie on another device than the default, or if JAX is being debugged."""
        here = {backend.device()}
        arrays = (a for a in jax.tree.leaves(given) if getattr(a, "committed", False))
        values = jax.config.values
        is_debugged = any(
            values[f"jax_{name}"] for name in ("debug_nans", "debug_infs", "disable_jit")
        )
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        if is_debugged or has_mesh or any(a.devices() != here for a in arrays):
            return None
        return Maker(sys.intern(repr([v for k, v in values.items() if _counts(k)])))

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        key = self.settings, key
        return kept.get(key) or kept.put(key, make())

    def is_first_for(self, work: Any, args: Any) -> bool:
        key = work, self.settings, *signature(args)[1:]
        return kept.get(key) is None and kept.put(key, True)

    @contextmanager
    def in_background(self) -> Iterator[None]:
        """No thread outlasts this, and what none has begun by then waits until it is needed."""
        self.background = ThreadPoolExecutor(min(backend.cores(), MOST_THREADS))
        try:
            yield
        finally:
            self.background.shutdown(cancel_futures=True)

    @cached_property
    def _shelf(self) -> Shelf:
        return Shelf(self.settings)

    def make(self, function: Any, structure: PyTreeDef, types: Any, options: Any) -> Program:
        entry = self._shelf.before_tracing(function, structure, (types, options))
        if entry is not None and (found := entry.load()) is not None:
            outputs, loaded = found
            return Program(outputs, lambda: loaded)
        lowered, outputs = _lowered(function, structure, types)
        notes: Outputs | None = outputs
        if entry is None:
            entry, notes = self._shelf.after_lowering(function, lowered, (types, options)), None
            if entry is not None and (found := entry.load()) is not None:
                loaded = found[1]
                return Program(outputs, lambda: loaded)
        if entry is None or "{" in str(notes):  # the keys of a dict are the user's names
            work = partial(lowered.compile, options)
        else:
            work = partial(entry.compile, lowered, options, notes)
        return Program(outputs, work, self.background.submit(work) if self.background else None)
