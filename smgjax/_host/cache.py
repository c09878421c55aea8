"""Compiled stages on disk, so that a new process need neither trace nor compile them.

JAX's own cache needs a global setting, and knows a program only once it has been traced, which is a
third of the wait. An entry here is named beforehand, by a digest of our source files, the machine,
the settings and the arguments' types. A stage that holds a user's function has no such name, so it
is never written. docs/scale.md has the promises to users.

Whoever can write an entry can run code as its reader, so only what is the user's alone is read.
No fault of the disk is an error here: it costs a compilation and nothing else.
"""

import enum
import hashlib
import logging
import os
import pickle
import platform
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import platformdirs
from jax.experimental import serialize_executable
from jax.extend.mlir.passmanager import PassManager
from jax.tree_util import PyTreeDef

from smgjax._host import backend
from smgjax._host.programs import Signature
from smgjax._maths import settings

VARIABLE = "SMGJAX_CACHE"
MOST_BYTES = 2**28  # the stages of some hundred kinds and sizes of problem
SUFFIX = ".smgjax-program"  # nothing else in the folder is ever counted or removed
_DIGEST_BYTES = hashlib.sha256().digest_size
_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
_FLAGS = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE"

_objectives_are_ours: ContextVar[bool] = ContextVar("objectives are ours", default=False)
_thread = threading.local()


def prepared(
    of_leaves: Callable[..., Any], options: dict[str, Any], stage: Any, signature: Signature
) -> Callable[[], Any]:
    """Read the `stage` for a signature from disk, or else trace it as the function `of_leaves`.
    What is returned gives its program, compiling and writing that if need be, in any thread."""

    @cache
    def lowered() -> Any:
        types = (jax.ShapeDtypeStruct(*each[:2], weak_type=each[2]) for each in signature.types)
        return settings.jit(of_leaves).lower(*types)

    code, are_ours = _in_words((stage, signature.structure)), _objectives_are_ours.get()
    if code is None and are_ours:
        code = lowered().as_text()
    if code is None or (folder := opened()) is None or (surroundings := _surroundings()) is None:
        return partial(lowered().compile, options)
    text = repr((code, signature.types, options, surroundings))
    name = f"{stage.__name__.strip('_')}-{hashlib.sha256(text.encode()).hexdigest()}"
    if (content := read(folder, name)) is not None:
        with suppress(Exception):  # whatever JAX cannot load is compiled again
            device = backend.device()
            where: Any = {"backend": device.client, "execution_devices": [device]}
            program = serialize_executable.deserialize_and_load(*pickle.loads(content), **where)
            return lambda: program
    if "{" in str(lowered().out_tree) and not are_ours:  # the keys of a dict are the user's names
        return partial(lowered().compile, options)
    return partial(_compile_and_write, lowered(), options, folder, name)


def _compile_and_write(lowered: Any, options: dict[str, Any], folder: Path, name: str) -> Any:
    """It is written before it runs, since a program that has sorted cannot be. One that came from
    JAX's own cache would be written without its machine code."""
    _listen_to_jax()
    _thread.came_from_jax = False
    module = lowered.compiler_ir()
    # Each operation carries the calls that led to it, with the names of the user's files.
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
    program = lowered.compile(options)
    if not _thread.came_from_jax:
        with suppress(Exception):  # not every backend can write its programs
            write(folder, name, pickle.dumps(serialize_executable.serialize(program)))
    return program


@contextmanager
def our_objectives() -> Iterator[None]:
    """Around work whose objectives are the library's, and take any data as arguments. Their
    programs are kept too, under their lowered text."""
    token = _objectives_are_ours.set(True)
    try:
        yield
    finally:
        _objectives_are_ours.reset(token)


@cache
def _listen_to_jax() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _thread.came_from_jax = True

    jax.monitoring.register_event_listener(note)


# The name of an entry


def _in_words(item: Any) -> str | None:
    """A function, a pytree's structure or a static value, in words that mean the same in every
    process. `None` if it is or holds something of the user's."""
    if getattr(item, "is_private", None) is True:  # as the user's choices are
        return None
    if item is None or isinstance(item, bool | int | float | str | range | enum.Enum):
        return repr(item)
    if isinstance(item, PyTreeDef):
        return _in_words((item.node_data(), item.children()))
    if isinstance(item, tuple | list):
        words: Any = list(map(_in_words, item))
        return None if None in words else f"({','.join(words)})"
    if not isinstance(item, FunctionType | type) or "<" in item.__qualname__:  # as in <locals>
        return None
    found: Any = sys.modules.get(item.__module__)
    for name in item.__qualname__.split("."):
        found = getattr(found, name, None)
    # A user's wrapper may have copied the name of one of our functions.
    is_there = isinstance(item, type) or item in (found, getattr(found, "__wrapped__", None))
    is_versioned = item.__module__.partition(".")[0] in ("smgjax", "jax", "optax", "builtins")
    return f"{item.__module__}.{item.__qualname__}" if is_there and is_versioned else None


@cache
def _changes_programs(setting: str) -> bool:
    return not {"cache", "log", "logging", "promotion"} & set(setting.split("_"))


def jax_settings() -> str:
    """All of them but those of its logs and its cache, and the rules of promotion, which are the
    same for every stage."""
    values = [value for name, value in jax.config.values.items() if _changes_programs(name)]
    return sys.intern(repr(values))


@cache
def _source() -> tuple[list[Path], str]:
    paths = sorted(_PACKAGE.rglob("*.py"))
    return paths, hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


@cache
def _processor() -> str:
    """Code for one may not run on another that shares the user's home."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return f"{platform.node()} {platform.processor()}"
    wanted = "model", "cpu family", "flags", "Features", "CPU part"
    return " ".join(sorted({line for line in lines if line.startswith(wanted)}))


def _surroundings() -> tuple[Any, ...] | None:
    """All that a stage depends on but its arguments. `None` if a source file has changed since the
    import, and so may not be the code that runs."""
    try:
        paths, source = _source()
        if not paths or any(path.stat().st_ctime >= _IMPORTED_AT for path in paths):
            return None
    except OSError:
        return None
    device = backend.device()
    versions = sys.version, *(each.__version__ for each in (jax, jaxlib, np, optax))
    machine = platform.machine(), _processor(), backend.cores()
    devices = device.id, device.device_kind, device.client.platform_version
    return source, versions, machine, devices, list(map(os.environ.get, _FLAGS)), jax_settings()


# The folder


def location() -> Path | None:
    """`None` if the cache is turned off, or if the user has no home."""
    if chosen := os.environ.get(VARIABLE):
        return None if chosen == "0" else Path(os.path.abspath(os.path.expanduser(chosen)))
    with suppress(OSError, RuntimeError, KeyError):
        default = platformdirs.user_cache_path("smgjax")
        if default.is_absolute() and default.parent.parent.is_dir():
            return default
    return None


def _is_private(status: os.stat_result) -> bool:
    """Windows keeps a user's folders private by other means than these bits."""
    others_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return os.name != "posix" or (status.st_uid == os.getuid() and not others_write)


def fault(folder: Path) -> str | None:
    """Why this folder, which exists, is not used."""
    if not folder.is_dir():
        return f"it is not a folder. Set {VARIABLE} to one"
    if not _is_private(folder.stat()):
        return f"other users can write to it. Close it with chmod 700, or set {VARIABLE} to another"
    return None


@cache
def _say_once(message: str) -> None:
    logging.getLogger("smgjax").warning(message)


def opened() -> Path | None:
    """The folder, made if need be, unless it is turned off, or cannot be had or trusted."""
    is_on = os.environ.get(VARIABLE) or jax.config.values["jax_enable_compilation_cache"]
    if not is_on or (folder := location()) is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        why = fault(folder)
    except OSError:
        return None
    if why is not None:
        _say_once(f"smgjax keeps no compiled programs in {folder}: {why}.")
    return None if why else folder


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(folder: Path, name: str) -> bytes | None:
    """What was written under this very name, if it is whole."""
    path = folder / (name + SUFFIX)
    try:
        if not stat.S_ISREG(path.lstat().st_mode):
            return None
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read(MOST_BYTES)
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # which marks it as used
    return content if digest == _digest(name, content) else None


def write(folder: Path, name: str, content: bytes) -> None:
    """Other processes see the whole entry or none. Those unused for longest make room."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, folder / (name + SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
    with suppress(OSError):
        shrink(folder, MOST_BYTES)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob("*" + SUFFIX):
        with suppress(FileNotFoundError):  # another process has just removed it
            found[path] = path.lstat()
    return found


def shrink(folder: Path, most_bytes: int) -> None:
    """Keep only the latest entries that fit."""
    total = 0
    for path, status in sorted(entries(folder).items(), key=lambda entry: -entry[1].st_mtime):
        total += max(status.st_size, 1)
        if total > most_bytes:
            path.unlink(missing_ok=True)
