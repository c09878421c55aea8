"""One run at a time on a checkpoint.

A checkpoint is replaced whenever it is written, so the lock is on an empty file beside it. The
system drops the lock when its holder dies, and the next holder deletes that file.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from smgjax._host import processes, storage

# This process's own claims. They hold among threads even where there are no locks, or where a lock
# belongs to a whole process, as on NFS.
_claimed: set[str] = set()
_claiming = threading.Lock()


@contextmanager
def _among_threads(name: str) -> Iterator[None]:
    with _claiming:
        if name in _claimed:
            raise BlockingIOError
        _claimed.add(name)
    try:
        yield
    finally:
        _claimed.remove(name)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        raise OSError("Windows has no flock.")
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only what may be written
    except PermissionError:  # another user's
        return os.open(path, os.O_RDONLY)


def _locked(path: Path) -> int:
    """A descriptor that holds the lock. The last holder may delete the file just after it was
    opened here, and a lock on that one would exclude nobody."""
    while True:
        with ExitStack() as unless_held:
            descriptor = _open(path)
            unless_held.callback(os.close, descriptor)
            _lock(descriptor)
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    unless_held.pop_all()
                    return descriptor


@contextmanager
def _among_processes(path: Path) -> Iterator[None]:
    try:
        descriptor = _locked(path)
    except BlockingIOError:
        raise
    except OSError:  # no locks are offered here, which is no reason not to run
        descriptor = None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        if descriptor is not None:
            os.close(descriptor)


def _in_use(path: Any) -> str:
    return (
        f"The checkpoint {path} is in use by another run. Wait for that run to end, or give each "
        "run a file of its own."
    )


@contextmanager
def claimed(path: str | os.PathLike[str] | None, mesh: Mesh | None) -> Iterator[None]:
    """Keep other runs from this checkpoint, if there is one. The leader claims it for all."""
    if path is None:
        yield
        return
    file, is_taken = Path(os.path.realpath(Path(path))), False
    if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise ValueError(f"checkpoint must name a file in a writable folder, not {path}.")
    with ExitStack() as held:
        try:
            if processes.is_leader(mesh):
                held.enter_context(_among_threads(os.path.normcase(file)))
                held.enter_context(_among_processes(file.with_name(f".{file.name}.lock")))
        except BlockingIOError:
            is_taken = True
        if processes.on_any(mesh, is_taken)[0]:
            raise ValueError(_in_use(path))
        yield


def save(path: Path, name: str, version: int, tree: Any) -> None:
    """Write a checkpoint. Where there are no locks, a second run shows by deleting our draft."""
    storage.remove_drafts(path)
    try:
        storage.save(path, name, version, tree)
    except FileNotFoundError as error:
        if not storage.resolve(path).parent.is_dir():
            raise
        raise ValueError(_in_use(path)) from error
