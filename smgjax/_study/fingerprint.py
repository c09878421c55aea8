"""A checksum of a Python function that JAX cannot trace, by which a checkpoint sees an edit.

It covers the function's code and all that the code reaches by name: defaults, closures, globals,
and the user's own helpers, classes and modules. An installed library counts by its names alone. The
checksum is alike in every process of one version of Python, wherever the code stands in its file.
"""

import dis
import numbers
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from scipy.spatial import cKDTree

from smgjax._problem.problem import Problem
from smgjax._problem.snapshot import Snapshot
from smgjax._run import identity

_PLAIN = str | bytes | numbers.Number | None  # whose `repr` says all
# Objects of these modules have another state in each process, so only their class counts.
_UNSTEADY = "numpy.random", "random", "matplotlib", "tqdm"
_READS_A_GLOBAL = "LOAD_GLOBAL", "LOAD_NAME"
_REDUCE_PROTOCOL = 4  # of pickle; fixed, since its default changes


def of(function: object) -> str:
    return _checksum(function, {})


def _checksum(item: object, seen: dict[int, tuple[object, str]]) -> str:
    """`seen` holds each object so far with its checksum, which is empty while it is under way."""
    if isinstance(item, _PLAIN):
        return repr(item)
    if id(item) not in seen:
        seen[id(item)] = item, ""
        parts = [_checksum(part, seen) for part in _parts(item)]
        text = repr(sorted(parts) if isinstance(item, set | frozenset) else parts)
        seen[id(item)] = item, f"{zlib.crc32(text.encode()):08x}"
    return seen[id(item)][1]


def _parts(item: Any) -> list[Any]:
    """What an object is made of."""
    if type(item) in (list, tuple, set, frozenset):
        return list(item)
    if type(item) is dict:
        return list(item.items())
    if isinstance(item, np.ndarray) and item.dtype.hasobject:
        return item.ravel().tolist()
    if isinstance(item, jax.Array) or type(item) is np.ndarray:
        return [item.shape, str(item.dtype), identity.checksums(item)]
    if isinstance(item, Problem | Snapshot):
        return [identity.of_code(None, item)]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names, item.co_varnames]
    if isinstance(item, FunctionType):
        return _of_function(item)
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, type):
        return [item.__qualname__, *(_of_class(item) if _is_users(item.__module__) else ())]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, cKDTree):  # whose pickle holds addresses
        return [item.data]
    if any(f"{type(item).__module__}.".startswith(f"{name}.") for name in _UNSTEADY):
        return [type(item)]
    with suppress(Exception):  # a library's decorator, such as `jax.jit` or `functools.cache`
        if not _is_users(type(item).__module__) and callable(item.__wrapped__):
            return [item.__wrapped__]
    with suppress(Exception):  # what a pickle would hold
        reduced = item.__reduce_ex__(_REDUCE_PROTOCOL)
        listed = (list(a) if isinstance(a, Iterator) else a for a in reduced)
        return [reduced] if isinstance(reduced, str) else list(listed)
    return [type(item)]  # such as an open file


def _is_users(module: str | None) -> bool:
    """Whether the module of this name is neither Python's, nor smgjax's, nor an installed one."""
    if str(module).partition(".")[0] in {"smgjax", *sys.stdlib_module_names}:
        return False
    path = Path(getattr(sys.modules.get(str(module)), "__file__", None) or "")
    return not {"site-packages", "dist-packages"} & {*path.parts}


def _of_class(kind: type) -> list[Any]:
    """Its bases, methods and constants, less the notes and caches that Python keeps on it."""
    own = [
        (name, member)
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) or not name.startswith("__")
    ]
    return [kind.__bases__, *own]


def _of_function(function: FunctionType) -> list[Any]:
    parts: list[Any] = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it has no value yet
            parts.append(cell.cell_contents)
    if not _is_users(function.__globals__.get("__name__")):
        return [function.__qualname__, *parts]
    parts += [function.__defaults__, function.__kwdefaults__]
    steps = list(_instructions(function.__code__))
    for step in steps:
        if step.opname in _READS_A_GLOBAL:
            parts.append(function.__globals__.get(step.argval))
        elif step.opname == "IMPORT_NAME" and step.argval in sys.modules and _is_users(step.argval):
            parts.append(sys.modules[step.argval])
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    for part in parts:  # which grows by what the code may read of the user's modules
        if isinstance(part, ModuleType) and _is_users(part.__name__):
            found = (vars(part)[name] for name in names if name in vars(part))
            parts += [a for a in found if not any(a is known for known in parts)]
    return [function.__code__, *parts]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of the functions and comprehensions within it too."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
