"""A name for a compiled stage that is alike in every process, and covers all that it depends on.

JAX's own cache names a program by its lowered text, and tracing and lowering are a third of the
wait. A name here is known beforehand: it is made of the source, the machine, the settings, and the
types of the arguments. A stage that holds a user's function has none, so it is never written.
"""

import enum
import hashlib
import os
import platform
import sys
from functools import cache, reduce
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax.tree_util import PyTreeDef

from smgjax._host import backend, imported

_PACKAGE = Path(__file__).parents[1]
_VERSIONED = {"smgjax", "jax", "jaxlib", "numpy", "optax", "chex", *sys.stdlib_module_names}
_FLAGS = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE"


class Nameless(Exception):
    """What no text can stand for in another process."""


def _package_of(item: Any) -> str:
    is_function = isinstance(item, FunctionType)  # whose `__module__` a decorator may have copied
    module = item.__globals__.get("__name__") if is_function else item.__module__
    return str(module).partition(".")[0]


def _path_to(item: Any) -> str:
    """Of a function or a class of the library or of those that it builds on."""
    module = sys.modules.get(item.__module__)
    found = reduce(lambda at, name: getattr(at, name, None), item.__qualname__.split("."), module)
    is_there = isinstance(item, type) or item in (found, getattr(found, "__wrapped__", None))
    if _package_of(item) not in _VERSIONED or not is_there:
        raise Nameless(item)
    return f"{item.__module__}.{item.__qualname__}"


def describe(item: Any) -> str:
    """A stage, the structure of its arguments, or a static value among them."""
    if item is None or isinstance(item, bool | int | float | str | range | enum.Enum):
        return repr(item)
    if isinstance(item, PyTreeDef):
        return describe((item.node_data(), item.children()))
    if isinstance(item, tuple | list):
        return f"({','.join(map(describe, item))})"
    if isinstance(item, FunctionType | type):
        return _path_to(item)
    raise Nameless(item)


@cache
def _source() -> tuple[list[Path], str]:
    paths = sorted(_PACKAGE.rglob("*.py"))
    return paths, hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def _files() -> str:
    """A file that has changed since the import may not be the code that runs."""
    try:
        paths, digest = _source()
        if paths and all(path.stat().st_ctime < imported.AT for path in paths):
            return digest
    except OSError:
        pass
    raise Nameless(_PACKAGE)


@cache
def _processor() -> str:
    """Code for one may not run on another that shares the user's home."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return f"{platform.node()} {platform.processor()}"
    wanted = "model", "cpu family", "flags", "Features", "CPU part"
    return " ".join(sorted({line for line in lines if line.startswith(wanted)}))


def surroundings(settings: str) -> str:
    """All that a stage depends on but its arguments. `settings` are JAX's."""
    device = backend.device()
    versions = [each.__version__ for each in (jax, jaxlib, np, optax)]
    machine = platform.machine(), _processor(), backend.cores()
    devices = device.id, device.device_kind, device.client.platform_version
    flags = [os.environ.get(name) for name in _FLAGS]
    found = _files(), sys.version, versions, machine, devices, flags, settings
    return hashlib.sha256(repr(found).encode()).hexdigest()


def name(function: Any, *texts: Any) -> str:
    return f"{function.__name__.strip('_')}-{hashlib.sha256(repr(texts).encode()).hexdigest()}"
