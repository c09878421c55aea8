"""One run at a time on a checkpoint.

A checkpoint is replaced whenever it is written, so the lock is on an empty file beside it. The
system drops the lock when its holder dies, and the next holder deletes that file.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jax.sharding import Mesh

from smgjax._host import processes, storage
from smgjax._types import PyTree


def _in_use(path: str | os.PathLike[str]) -> str:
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
    import filelock

    file, is_taken = Path(os.path.realpath(Path(path))), False
    if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise ValueError(f"checkpoint must name a file in a writable folder, not {path}.")
    beside = file.with_name(f".{file.name}.lock")
    with ExitStack() as held:
        if processes.is_leader(mesh):
            try:
                held.enter_context(filelock.FileLock(beside, timeout=0))
            except filelock.Timeout:
                is_taken = True
            except PermissionError:  # another user's
                is_taken = beside.exists()
            except OSError:
                pass  # no locks are offered here, which is no reason not to run
            if not is_taken:
                held.callback(_delete, beside)
        if processes.on_any(mesh, is_taken)[0]:
            raise ValueError(f"{_in_use(path)} If no run is left, delete {beside}.")
        yield


def _delete(path: Path) -> None:
    with suppress(OSError):  # on Windows, `filelock` itself deletes it
        path.unlink()


def save(path: Path, name: str, version: int, tree: PyTree) -> None:
    """Write a checkpoint. Where there are no locks, a second run shows by deleting our draft."""
    storage.remove_drafts(path)
    try:
        storage.save(path, name, version, tree)
    except FileNotFoundError as error:
        if not storage.resolve(path).parent.is_dir():
            raise
        raise ValueError(_in_use(path)) from error
